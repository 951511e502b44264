//! Validates the settings, and divides DRAM and flash among the shards.

use std::path::Path;

use slabtier_io::PAGE_BYTES;
use slabtier_shards::{
    CompactConfig, FlashRequest, PairRequest, PlanError, ShardConfig, Superblock,
};

use super::cores::{choose_cores, count_flushers, invalid};
use super::host::{self, HostLimits};
use crate::Builder;
use crate::error::Size;
use crate::runtime::Executor;
use crate::transport::endpoint::Request;
use crate::transport::lanes::Inbox;
use crate::transport::router::CompactSpec;
use crate::{Error, MIB, Result};

const MIN_DRAM_BYTES: u64 = MIB;
/// The total capacity of a core's lanes, so that their memory does not grow with their number.
const REQUESTS_PER_INBOX: usize = 8192;
const MIN_LANE_CAPACITY: usize = 16;
/// A shard gets one slot for direct readers per this much memory, and no more slots than lanes.
const BYTES_PER_READER_SLOT: usize = 512 << 10;
const MIN_READER_SLOTS: usize = 16;
/// The cache takes spare addresses only if the process may have this many for each byte of DRAM.
const ADDRESSES_PER_BYTE: u64 = 8;
const MAX_COMPACT_ENTRY_BYTES: usize = 1024;

/// The sizes of everything that the cache will allocate or start.
pub(super) struct Plan {
    pub dram_bytes: u64,
    pub allowed_cpus: Vec<usize>,
    address_bytes: u64,
    /// For each core, the CPU that it is pinned to, if it is. Shard `n` is on core `n % cpus.len()`.
    pub cpus: Vec<Option<usize>>,
    /// Why `dram_bytes` cannot all be had, if it cannot.
    pub memory_warning: Option<String>,
    pub shards: Vec<ShardConfig>,
    pub pairs: Vec<PairRequest>,
    /// The number of flush executors, which is 0 without flash. Shard `n` uses number
    /// `n % flushers`.
    pub flushers: usize,
    /// The number of lanes into each core.
    pub lanes: usize,
    pub hash_seed: u64,
    pub cache_id: u64,
}

impl Plan {
    pub fn new(builder: &Builder) -> Result<Self> {
        Self::for_host(builder, HostLimits::read(Path::new("/"))?)
    }

    pub fn for_host(builder: &Builder, limits: HostLimits) -> Result<Self> {
        let dram_bytes = builder
            .dram_bytes
            .ok_or_else(|| invalid("no memory budget is set; call `dram` on the builder"))?;
        if dram_bytes < MIN_DRAM_BYTES {
            let (given, least) = (Size(dram_bytes), Size(MIN_DRAM_BYTES));
            return Err(invalid(format!(
                "dram is {given}, and must be at least {least}"
            )));
        }
        let pairs = builder
            .flash
            .as_ref()
            .map(|flash| flash.engine_pairs.pairs());
        let pairs = pairs.transpose().map_err(invalid)?.unwrap_or_default();
        let (cpus, shards) = choose_cores(builder, dram_bytes, &limits)?;
        check_compact(builder, dram_bytes, shards)?;
        let mut plan = Self {
            flushers: count_flushers(builder, cpus.len(), shards)?,
            lanes: lanes_for(limits.allowed_cpus.len()),
            dram_bytes,
            memory_warning: (limits.memory.filter(|&(bytes, _)| dram_bytes > bytes)).map(
                |(bytes, source)| {
                    format!(
                        "dram is {}, and {source} only {} of memory",
                        Size(dram_bytes),
                        Size(bytes)
                    )
                },
            ),
            allowed_cpus: limits.allowed_cpus,
            address_bytes: limits.address_bytes,
            cpus,
            shards: Vec::new(),
            pairs,
            hash_seed: builder.hash_seed.map_or_else(host::random, Ok)?,
            cache_id: host::random()?,
        };
        plan.shards = (0..shards)
            .map(|shard| plan.shard_config(builder, dram_bytes, shard, shards))
            .collect::<Result<_, PlanError>>()
            .map_err(|error| plan.explain(error, builder, shards))?;
        Ok(plan)
    }

    /// The number of requests that each lane holds.
    pub fn lane_capacity(&self) -> usize {
        lane_capacity(self.dram_bytes, self.cpus.len(), self.lanes)
    }

    /// The sizes of one shard if the cache had `dram_bytes`. [`Self::explain`] tries amounts other
    /// than the plan's own, so everything that depends on the amount is derived from the argument.
    fn shard_config(
        &self,
        builder: &Builder,
        dram_bytes: u64,
        shard: usize,
        shards: usize,
    ) -> Result<ShardConfig, PlanError> {
        let lane_capacity = lane_capacity(dram_bytes, self.cpus.len(), self.lanes);
        let core_bytes = Executor::BYTES + Inbox::<Request>::bytes(self.lanes, lane_capacity);
        let runtime_bytes = self.cpus.len() * core_bytes + self.flushers * Executor::BYTES;
        let compact: Vec<CompactConfig> = builder
            .compact
            .iter()
            .map(|spec| compact_share(spec, shards))
            .collect();
        let compact_bytes = compact.iter().map(|part| part.bytes).sum();
        let budget_bytes = ((dram_bytes as usize).saturating_sub(runtime_bytes) / shards)
            .saturating_sub(compact_bytes);
        let reader_slots = (budget_bytes / BYTES_PER_READER_SLOT).next_power_of_two();
        let mut dram = builder.dram_config(
            shard,
            shards,
            reader_slots.clamp(MIN_READER_SLOTS, self.lanes),
        );
        dram.has_spare_addresses = self.address_bytes / ADDRESSES_PER_BYTE >= dram_bytes;
        let admission = builder
            .flash
            .as_ref()
            .map(|flash| flash.admission_config(shards));
        let flash = builder.flash.as_ref().map(|flash| {
            let pages = flash
                .usable_bytes()
                .saturating_sub(Superblock::SLICES_OFFSET)
                / PAGE_BYTES as u64;
            let bytes = pages / shards as u64 * PAGE_BYTES as u64;
            let request = FlashRequest {
                dram_share_bytes: (dram_bytes as usize / shards).saturating_sub(compact_bytes),
                offset: Superblock::SLICES_OFFSET + shard as u64 * bytes,
                bytes,
                shard,
                shards,
                planned_bytes: flash
                    .earlier
                    .map_or(Some(bytes), |earlier| earlier.planned_bytes),
                sector_bytes: PAGE_BYTES,
                wait_when_busy: flash.wait_when_busy,
                has_listener: builder.listener.is_some(),
                has_state_dir: builder.state_dir.is_some(),
                cache_id: self.cache_id,
                selector: flash.engine_pairs.selector.clone(),
            };
            (request, &self.pairs[..])
        });
        Ok(ShardConfig {
            versions: builder.versions,
            listener: builder.listener.clone(),
            compact,
            ..ShardConfig::plan(budget_bytes, dram, flash, admission.unwrap_or_default())?
        })
    }

    /// Turns `error` into a message that suggests a setting that works.
    fn explain(&self, error: PlanError, builder: &Builder, shards: usize) -> Error {
        let dram_bytes = self.dram_bytes;
        let flash = Size(builder.flash.as_ref().map_or(0, |flash| flash.bytes));
        let (dram, count) = (Size(dram_bytes), shards as u64);
        let over = if shards == 1 {
            "1 shard".into()
        } else {
            format!("{shards} shards")
        };
        invalid(match error {
            PlanError::DramTooSmall => {
                let mut sizes =
                    std::iter::successors(Some(dram_bytes.next_multiple_of(MIB)), |bytes| {
                        bytes
                            .checked_add(bytes / 32 + 1)?
                            .checked_next_multiple_of(MIB)
                    });
                let plan = |bytes: u64| self.shard_config(builder, bytes, 0, shards).ok();
                let least = sizes.find_map(|bytes| Some((bytes / MIB, plan(bytes)?)));
                let Some((least_mib, config)) = least else {
                    return invalid(format!(
                        "no dram would do for {over} and {flash} of flash; use more shards, or fewer pairs of engines"
                    ));
                };
                let with = config.flash.map_or_else(String::new, |config| {
                    let index = Size(config.index_bytes() as u64 * count);
                    format!(" and {flash} of flash, whose index and buffers it must hold; the index takes {index}")
                });
                format!(
                    "dram is {dram}, too little for {over}{with}; give it at least {least_mib} MiB"
                )
            }
            PlanError::DramTooLarge { max_bytes } => {
                let most = Size(max_bytes);
                format!(
                    "dram is {dram}, too much for {over} of at most {most}; use less, or more shards"
                )
            }
            PlanError::FlashTooSmall { min_bytes } => {
                let least = Size(min_bytes * count + MIB);
                format!("flash is {flash}, too little for {over}; give it at least {least}")
            }
            PlanError::RegionTooLarge { max_bytes } => format!(
                "region_bytes leaves a shard fewer than two regions; set it to at most {}",
                Size(max_bytes)
            ),
            PlanError::TooManyCleanRegions { max } => format!(
                "clean_regions is more than half of a shard's regions; set it to at most {max}"
            ),
            PlanError::FlashTooLarge { max_bytes } => {
                let most = Size(max_bytes);
                format!(
                    "flash is {flash}, too much for {over} of at most {most}; use less, or more shards"
                )
            }
        })
    }

    /// Sets the alignment of reads, which is known only once flash is open.
    pub fn set_sector_bytes(&mut self, sector_bytes: usize) {
        for flash in self
            .shards
            .iter_mut()
            .filter_map(|shard| shard.flash.as_mut())
        {
            flash.request.sector_bytes = sector_bytes;
        }
    }

    pub fn superblock(&self) -> Option<Superblock> {
        let flash = self.shards[0].flash.as_ref()?;
        Some(Superblock::new(flash, self.shards.len(), self.hash_seed))
    }
}

/// The number of lanes into each core: enough for the threads of a runtime or two on each
/// processor. Any further threads share one lane.
fn lanes_for(cpus: usize) -> usize {
    (4 * cpus).next_power_of_two().clamp(64, 1024)
}

/// The number of requests that a lane holds. A cache with little DRAM per core gets short lanes.
fn lane_capacity(dram_bytes: u64, cores: usize, lanes: usize) -> usize {
    match dram_bytes < 16 * MIB * cores as u64 {
        true => MIN_LANE_CAPACITY,
        false => (REQUESTS_PER_INBOX / lanes).max(MIN_LANE_CAPACITY),
    }
}

fn compact_share(spec: &CompactSpec, shards: usize) -> CompactConfig {
    CompactConfig {
        id: CompactConfig::id_of(&spec.name),
        key_bytes: spec.key_bytes,
        value_bytes: spec.value_bytes,
        bytes: spec.bytes as usize / shards,
    }
}

fn check_compact(builder: &Builder, dram_bytes: u64, shards: usize) -> Result<()> {
    let mut left_bytes = dram_bytes;
    for (at, spec) in builder.compact.iter().enumerate() {
        let share = compact_share(spec, shards);
        let problem = if builder.compact[..at]
            .iter()
            .any(|other| other.name == spec.name)
        {
            "is named twice".into()
        } else if spec.key_bytes == 0 || spec.key_bytes + spec.value_bytes > MAX_COMPACT_ENTRY_BYTES
        {
            format!(
                "needs a key of at least 1 byte, and at most {MAX_COMPACT_ENTRY_BYTES} with its value"
            )
        } else if share.bytes < share.set_bytes() {
            format!(
                "needs at least {}",
                Size((share.set_bytes() * shards) as u64)
            )
        } else if spec.bytes >= left_bytes {
            "leaves nothing of `dram`, which it is paid from; raise that".into()
        } else {
            left_bytes -= spec.bytes;
            continue;
        };
        return Err(invalid(format!("compact cache {:?} {problem}", spec.name)));
    }
    Ok(())
}

#[cfg(test)]
#[test]
fn a_cores_lanes_take_little_memory_on_any_host() {
    let bytes = |cpus: usize| {
        let lanes = lanes_for(cpus);
        Inbox::<Request>::bytes(lanes, lane_capacity(1 << 40, cpus, lanes))
    };
    assert_eq!([2, 64, 1024].map(|cpus| bytes(cpus) >> 10), [140, 176, 448]);
}
