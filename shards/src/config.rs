//! Every size and limit of one shard, and how they follow from its share of DRAM and flash. All
//! that a shard allocates is charged here or grows inside [`DramConfig::bytes`].

use crate::flash::staging_journal_name;
use crate::item::manifest::MAX_PIECE_BYTES;
use crate::item::record::FIELD_BYTES;
use crate::plan_error::PlanError;
use crate::raw::{COMMIT_MARKER_BYTES, HEADER_BYTES};
use crate::{
    AdmissionConfig, CompactConfig, DramConfig, FlashConfig, FlashRequest, Listener, PairRequest,
};

const KIB: usize = 1 << 10;

/// Size classes, spare remote pins, the locks and pins of direct reads, and other small things that
/// do not depend on the budget.
const FIXED_BYTES: usize = 64 * KIB;
const MIN_DRAM_BYTES: usize = 512 * KIB;
const MAX_DRAM_BYTES: usize = 1 << 40;

/// One shard's sizes.
#[derive(Clone, Debug)]
pub struct ShardConfig {
    /// The DRAM tier.
    pub dram: DramConfig,
    /// The flash tier, if any.
    pub flash: Option<FlashConfig>,
    /// Which of the items that DRAM evicts are written to flash.
    pub admission: AdmissionConfig,
    /// Whether to keep a journal of [`Event`](crate::Event)s, which grows until it is taken.
    pub journal: bool,
    /// Whether every item has a version.
    pub versions: bool,
    /// Notified when an item leaves the cache.
    pub listener: Option<Listener>,
    /// This shard's part of each compact cache.
    pub compact: Vec<CompactConfig>,
}

impl ShardConfig {
    /// Divides `budget_bytes` of memory between the tiers, and sets the sizes in `dram`.
    ///
    /// # Errors
    ///
    /// Fails if the budget or the flash space is too small or too large, or the flash settings do
    /// not fit that space.
    pub fn plan(
        budget_bytes: usize,
        dram: DramConfig,
        flash: Option<(FlashRequest, &[PairRequest])>,
        admission: AdmissionConfig,
    ) -> Result<Self, PlanError> {
        let planned =
            Self::plan_exactly(budget_bytes, dram.clone(), flash.clone(), admission.clone());
        let (Err(PlanError::DramTooSmall), Some((request, pairs))) = (&planned, flash) else {
            return planned;
        };
        // A budget near its minimum does without the defaults that cost memory.
        let pairs: Vec<PairRequest> = pairs
            .iter()
            .map(PairRequest::without_auto_reinsertion)
            .collect();
        let request = FlashRequest {
            planned_bytes: None,
            ..request
        };
        Self::plan_exactly(budget_bytes, dram, Some((request, &pairs)), admission)
    }

    fn plan_exactly(
        budget_bytes: usize,
        dram: DramConfig,
        flash: Option<(FlashRequest, &[PairRequest])>,
        admission: AdmissionConfig,
    ) -> Result<Self, PlanError> {
        if budget_bytes > MAX_DRAM_BYTES {
            let max_bytes = MAX_DRAM_BYTES as u64;
            return Err(PlanError::DramTooLarge { max_bytes });
        }
        let slab_bytes = DramConfig::slab_bytes_for(budget_bytes);
        let flash = flash
            .map(|(request, pairs)| FlashConfig::plan(request, pairs, budget_bytes, slab_bytes))
            .transpose()?;
        let flash_bytes = flash.as_ref().map_or(0, |flash| {
            flash.memory_bytes() + admission.memory_bytes(budget_bytes, flash)
        });
        let bytes = budget_bytes.saturating_sub(FIXED_BYTES + flash_bytes);
        if bytes < MIN_DRAM_BYTES.max(budget_bytes / 8) {
            return Err(PlanError::DramTooSmall);
        }
        Ok(Self {
            dram: DramConfig {
                bytes,
                slab_bytes,
                ..dram
            },
            flash,
            admission,
            journal: false,
            versions: false,
            listener: None,
            compact: Vec::new(),
        })
    }

    /// The most bytes that a key and its value may have together, in a pool that has all the DRAM.
    pub fn max_item_bytes(&self) -> usize {
        self.dram
            .max_chain_bytes(1.0, 1.0, 1)
            .max(self.max_whole_bytes())
    }

    /// The most bytes that a key and its value may have together and still be stored in one chunk.
    pub fn max_whole_bytes(&self) -> usize {
        self.dram.slab_bytes - HEADER_BYTES - 2 * FIELD_BYTES - COMMIT_MARKER_BYTES
    }

    /// The most space that the shard's files take in a state directory.
    pub fn state_bytes(&self) -> u64 {
        let compact: usize = self.compact.iter().map(|part| part.bytes).sum();
        (self.dram.bytes + compact + self.flash.as_ref().map_or(0, FlashConfig::state_bytes)) as u64
    }

    /// Whether the shard has a file called `name` in its state directory.
    pub fn has_state_file(&self, name: &str) -> bool {
        match name {
            "slabs" | "table" => true,
            "flash" => self.flash.is_some(),
            _ => {
                let pairs = self.flash.as_ref().map_or(0, |flash| flash.pairs.len());
                let compact = self.compact.iter().map(CompactConfig::file_name);
                (0..pairs)
                    .map(staging_journal_name)
                    .chain(compact)
                    .any(|own| own == name)
            }
        }
    }

    /// The value's bytes in each piece of a chain. With its key, a piece fills a power of two.
    pub fn piece_bytes(&self) -> usize {
        (self.dram.slab_bytes / 4).min(MAX_PIECE_BYTES) - 64
    }

    /// The most bytes that one edit may write.
    pub fn max_edit_bytes(&self) -> usize {
        (64 * self.piece_bytes()).min(self.max_item_bytes() / 4)
    }
}
