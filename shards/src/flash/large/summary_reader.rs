//! Reading the summary pages that an earlier run left in the regions of one engine pair. A read that fails
//! costs only what it would have found.

use slabtier_io::PAGE_BYTES;

use super::summary::{self, SummaryLabel, SummaryLine};
use crate::KeyHasher;
use crate::flash::config::PairConfig;
use crate::flash::engine::ExtentMap;
use crate::flash::format;
use crate::persistence::Checkpoints;

const PAGES_PER_READ: usize = 16;
/// Enough for the longest key of an entry that starts anywhere in the first page.
const KEY_READ_BYTES: usize = 3 * PAGE_BYTES;

/// A region with summary pages, and the label of the first of those.
#[derive(Clone, Copy)]
pub(in crate::flash) struct SummarizedRegion {
    pub region: usize,
    pub label: SummaryLabel,
}

pub(in crate::flash) struct SummaryReader<'a> {
    checkpoints: &'a Checkpoints<'a>,
    map: ExtentMap,
    region_bytes: usize,
    hasher: KeyHasher,
    secret: u64,
    /// Oldest first.
    regions: Vec<SummarizedRegion>,
}

impl<'a> SummaryReader<'a> {
    /// Reads the last page of each region of `pair`.
    pub fn new(
        checkpoints: &'a Checkpoints<'a>,
        (pair, map): (&PairConfig, ExtentMap),
        hasher: KeyHasher,
        secret: u64,
    ) -> Self {
        let mut reader = Self {
            checkpoints,
            map,
            region_bytes: pair.large.region_bytes,
            hasher,
            secret,
            regions: Vec::new(),
        };
        let summarized = (0..pair.large.regions).filter_map(|region| {
            let offset = reader.region_bytes - PAGE_BYTES;
            let page = reader.read(region, offset, PAGE_BYTES)?;
            let (label, _) =
                summary::decode(&page, secret, map.address_of(region) + offset as u64)?;
            Some(SummarizedRegion { region, label })
        });
        reader.regions = summarized.collect();
        reader.regions.sort_by_key(|found| found.label.serial);
        reader
    }

    /// The regions that have summary pages, oldest first.
    pub fn regions(&self) -> &[SummarizedRegion] {
        &self.regions
    }

    fn read(&self, region: usize, offset: usize, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        (self.checkpoints.read)(self.map.address_of(region) + offset as u64, &mut bytes).ok()?;
        Some(bytes)
    }

    /// Passes `visit` the lines of `found` in the order in which they were written, without those of pools that
    /// have not been write-once ever since.
    pub(super) fn for_each_line(
        &self,
        found: SummarizedRegion,
        mut visit: impl FnMut(SummaryLine),
    ) {
        let (mut end, mut serial) = (self.region_bytes, found.label.serial);
        while end > 0 {
            let start = end.saturating_sub(PAGES_PER_READ * PAGE_BYTES);
            let Some(pages) = self.read(found.region, start, end - start) else {
                return;
            };
            for page in pages.rchunks(PAGE_BYTES) {
                end -= PAGE_BYTES;
                let address = self.map.address_of(found.region) + end as u64;
                // Behind the last page there may be one that an earlier generation wrote.
                let Some((label, lines)) =
                    summary::decode(page, self.secret, address).filter(|(label, _)| {
                        label.generation == found.label.generation && label.serial >= serial
                    })
                else {
                    return;
                };
                serial = label.serial;
                let is_valid = |line: &&SummaryLine| self.checkpoints.covers(line.pool(), serial);
                lines.iter().filter(is_valid).copied().for_each(&mut visit);
            }
        }
    }

    /// Whether `region` still has the key of `line` at `offset`. A region is written from its start, so its
    /// summary can outlast its entries, and the first of those tells.
    pub(super) fn has_key(&self, region: usize, offset: usize, line: SummaryLine) -> bool {
        let start = offset - offset % PAGE_BYTES;
        let key = (self.read(region, start, KEY_READ_BYTES.min(self.region_bytes - start)))
            .and_then(|bytes| format::decode_unverified_key(&bytes[offset - start..]));
        key.is_some_and(|key| self.hasher.key_in(key.pool, &key.bytes).hash == line.hash())
    }
}
