//! Which bucket a key belongs to, and where that bucket is.
//!
//! Each partition has a run of buckets, which divide its range of positions equally. With a fixed split all
//! runs are alike and lie side by side. With a pool of extents, [`BucketRuns`] has their sizes and places.
//!
//! A bucket's number is its run's number times a stride, plus its place in the run.

use std::ops::{Range, RangeInclusive};

use super::geometry::SmallGeometry;
use super::runs::BucketRuns;
use crate::events::EventScope;
use crate::flash::config::SmallConfig;
use crate::flash::format::ChecksumSeed;
use crate::item::key::scale;

/// The position within its own partition, out of `partitions`, of a hash that has `position`.
#[inline]
pub(super) fn partition_position(position: u64, partitions: usize) -> u64 {
    position.wrapping_mul(partitions as u64)
}

/// The bucket for `position` in `run`, which belongs to that position's partition.
#[inline]
pub(super) fn bucket_in_run(run: &Range<u32>, position: u64, partitions: usize) -> u32 {
    run.start + scale(partition_position(position, partitions), run.len()) as u32
}

/// The buckets of the run `to` that share keys with `buckets` of the run `from`, of the same partition.
pub(super) fn overlapping(buckets: Range<u32>, from: &Range<u32>, to: &Range<u32>) -> Range<u32> {
    let [start, end] =
        [buckets.start, buckets.end].map(|bucket| (bucket - from.start) as usize * to.len());
    to.start + (start / from.len()) as u32..to.start + end.div_ceil(from.len()) as u32
}

pub(super) struct BucketMap {
    partitions: usize,
    /// With `runs` it is a power of two.
    stride: u32,
    /// The page of bucket 0, with a fixed split.
    first_page: usize,
    pub runs: Option<BucketRuns>,
    pub geometry: SmallGeometry,
}

impl BucketMap {
    pub fn new(config: &SmallConfig, geometry: SmallGeometry, runs: Option<BucketRuns>) -> Self {
        let partitions = config.log.map_or(1, |log| log.partitions);
        assert!(config.buckets.is_multiple_of(partitions));
        Self {
            partitions,
            stride: match runs {
                Some(_) => 1 << (u32::MAX / (partitions as u32 + 1)).ilog2(),
                None => (config.buckets / partitions) as u32,
            },
            first_page: config.log.map_or(0, |log| log.pages()),
            runs,
            geometry,
        }
    }

    /// The most buckets that a run can have.
    pub fn max_run_buckets(&self) -> usize {
        self.stride as usize
    }

    /// How many buckets there are in all.
    pub fn count(&self) -> usize {
        (self.runs.as_ref()).map_or(self.partitions * self.stride as usize, |runs| {
            runs.pool.used_count() * runs.block_pages()
        })
    }

    /// The run of `bucket`, and the bucket's place in that run.
    #[inline]
    pub fn split(&self, bucket: u32) -> (usize, usize) {
        let run = match self.runs {
            Some(_) => bucket >> self.stride.trailing_zeros(),
            None => bucket / self.stride,
        };
        (run as usize, (bucket - run * self.stride) as usize)
    }

    /// The buckets of the run numbered `run`, which is a partition's number unless that run is new.
    #[inline]
    pub fn run(&self, run: usize) -> Range<u32> {
        let len = (self.runs.as_ref()).map_or(self.stride, |runs| runs.buckets(run) as u32);
        run as u32 * self.stride..run as u32 * self.stride + len
    }

    /// The partition that is moving to a new run, and the buckets of that run that have been written.
    #[inline]
    pub fn moving(&self) -> Option<(usize, Range<u32>)> {
        let (partition, moved) = self.runs.as_ref()?.moving()?;
        let first = self.partitions as u32 * self.stride;
        Some((partition, first..first + moved as u32))
    }

    /// The run that a merge of `partition` writes: its own, or the one that it is moving to.
    #[inline]
    pub fn merge_target(&self, partition: usize) -> Range<u32> {
        let is_moving = self.moving().is_some_and(|(moving, _)| moving == partition);
        self.run(if is_moving {
            self.partitions
        } else {
            partition
        })
    }

    /// The bucket of the keys whose hashes have `position`.
    #[inline]
    pub fn bucket_at(&self, position: u64) -> u32 {
        let partition = scale(position, self.partitions);
        let in_run = |run: usize| bucket_in_run(&self.run(run), position, self.partitions);
        match self.moving() {
            Some((moving, moved))
                if moving == partition && moved.contains(&in_run(self.partitions)) =>
            {
                in_run(self.partitions)
            }
            _ => in_run(partition),
        }
    }

    /// The buckets that may have keys with `positions`.
    pub fn buckets_in(&self, positions: &RangeInclusive<u64>) -> Vec<Range<u32>> {
        let ends = [*positions.start(), *positions.end()];
        let [first, last] = ends.map(|position| scale(position, self.partitions));
        let part_of = |partition: usize, run: Range<u32>| {
            let [start, end] = ends.map(|position| bucket_in_run(&run, position, self.partitions));
            (if partition == first { start } else { run.start })..(if partition == last {
                end + 1
            } else {
                run.end
            })
        };
        let moving = self
            .moving()
            .filter(|(partition, _)| (first..=last).contains(partition));
        let in_new_run = moving.map(|(partition, moved)| {
            let part = part_of(partition, self.run(self.partitions));
            part.start..part.end.min(moved.end)
        });
        let in_own_runs = (first..=last).map(|partition| part_of(partition, self.run(partition)));
        in_own_runs.chain(in_new_run).collect()
    }

    /// The first bucket that has the number `from` or a higher one, and that can hold items.
    pub fn next_bucket(&self, from: u32) -> Option<u32> {
        let (run, _) = self.split(from);
        let own_runs = (run..self.partitions).map(|run| self.run(run));
        let mut runs = own_runs.chain(self.moving().map(|(_, moved)| moved));
        runs.find_map(|run| Some(run.start.max(from)).filter(|&bucket| bucket < run.end))
    }

    /// Every bucket that can hold items.
    pub fn all_buckets(&self) -> impl Iterator<Item = u32> {
        std::iter::successors(self.next_bucket(0), |bucket| self.next_bucket(bucket + 1))
    }

    pub fn partition_of(&self, bucket: u32) -> usize {
        match self.split(bucket) {
            (run, _) if run < self.partitions => run,
            _ => self.moving().expect("the bucket is in a new run").0,
        }
    }

    /// The page of `bucket`, unless its run has no block for it.
    #[inline]
    pub fn page_of(&self, bucket: u32) -> Option<usize> {
        let Some(runs) = &self.runs else {
            return Some(self.first_page + bucket as usize);
        };
        let (run, nth) = self.split(bucket);
        runs.page_of(run, nth)
    }

    /// Where the tables have what they keep about `bucket`. With a pool of extents, the first slots are
    /// one for each partition, which all its buckets without a page share. The others follow the pages.
    #[inline]
    pub fn slot_of(&self, bucket: u32) -> usize {
        match self.runs {
            Some(_) => (self.page_of(bucket))
                .map_or_else(|| self.split(bucket).0, |page| self.partitions + page),
            None => bucket as usize,
        }
    }

    /// The slots of the buckets that can be in `pages` of a pool of extents.
    pub fn slots_of_pages(&self, pages: Range<usize>) -> Range<usize> {
        self.partitions + pages.start..self.partitions + pages.end
    }

    /// The checksum seed of `bucket` in `generation`. A bucket without a page is never read or written.
    #[inline]
    pub fn seed(&self, bucket: u32, generation: u16) -> ChecksumSeed {
        let tenant = (self.runs.as_ref()).map_or(0, |runs| runs.tenant(self.split(bucket).0));
        (self.geometry).seed(self.page_of(bucket).unwrap_or(0), tenant, generation.into())
    }

    /// Whether `bucket` is still in the run that `seed` was made for. A move gives its number to another.
    pub fn is_in_place(&self, bucket: u32, seed: ChecksumSeed) -> bool {
        (self.runs.as_ref()).is_none_or(|runs| runs.tenant(self.split(bucket).0) == seed.tenant)
    }

    /// As many of `buckets`, from the first, as lie side by side on the device.
    pub fn adjacent(&self, buckets: Range<u32>) -> Range<u32> {
        let is_apart = |&bucket: &u32| match (self.page_of(bucket - 1), self.page_of(bucket)) {
            (Some(before), Some(page)) => page != before + 1 || self.geometry.starts_extent(page),
            _ => true,
        };
        buckets.start
            ..buckets
                .clone()
                .skip(1)
                .find(is_apart)
                .unwrap_or(buckets.end)
    }

    pub fn partition_scope(&self, partition: usize) -> EventScope {
        self.geometry
            .scope_of(partition..partition + 1, self.partitions)
    }

    /// The scope of an event about the items that hash to `bucket`, even those still in the log.
    pub fn scope(&self, bucket: u32) -> EventScope {
        let (run, nth) = self.split(bucket);
        // Buckets without a page share their state, and so their fate.
        let (len, nth) = self
            .page_of(bucket)
            .map_or((1, 0), |_| (self.run(run).len(), nth));
        let part = self.partition_of(bucket) * len + nth;
        self.geometry
            .scope_of(part..part + 1, self.partitions * len)
    }
}
