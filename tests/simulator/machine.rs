//! Shards and a flusher wired to a simulated disk. Nothing moves unless it is told to.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use slabtier_io::PAGE_BYTES;
use slabtier_io::sim::{SECTOR_BYTES, SimDisk};
use slabtier_shards::persistence::{RecoveryContext, TierRecovery};
use slabtier_shards::{
    Clock, Counters, FlashConfig, FlashRequest, Flusher, Job, KeyHasher, PairConfig,
    READS_PER_POLL, Reclaim, RegionsConfig, Reinsertion, Shard, ShardConfig, SmallConfig, Stats,
};

pub struct FakeClock(pub Cell<u64>);

impl FakeClock {
    pub fn advance(&self, millis: u64) {
        self.0.set(self.0.get() + millis);
    }
}

impl Clock for FakeClock {
    fn now_millis(&self) -> u64 {
        self.0.get()
    }
}

/// Three regions, and one bucket with no log in front of it.
pub fn tiny_pair() -> PairConfig {
    PairConfig {
        pools: Vec::new(),
        large_item_bytes: crate::ops::LARGE_BYTES,
        large: RegionsConfig {
            regions: 3,
            region_bytes: 16 << 10,
            index_lines: 8,
            buffers: 2,
            buffer_bytes: 8 << 10,
            reclaim: Reclaim::Fifo,
            reinsertion: Reinsertion::Off,
            clean_regions: 0,
        },
        small: SmallConfig {
            buckets: 1,
            bucket_bytes: PAGE_BYTES,
            filter_bytes: 24,
            expected_item_bytes: 124,
            staged_changes: 64,
            staged_bytes: 6 << 10,
            writes: 2,
            log: None,
        },
        extents: None,
    }
}

/// A shard so small that a few dozen items fill both its tiers.
pub fn tiny_config() -> ShardConfig {
    ShardConfig {
        dram: crate::workers::tiny_dram(),
        admission: Default::default(),
        flash: Some(FlashConfig {
            request: FlashRequest {
                dram_share_bytes: 0,
                offset: 0,
                bytes: 0,
                shard: 0,
                shards: 1,
                planned_bytes: None,
                sector_bytes: SECTOR_BYTES,
                wait_when_busy: false,
                has_listener: false,
                has_state_dir: false,
                cache_id: 7,
                selector: None,
            },
            pairs: vec![tiny_pair()],
            reads: 4,
            interleaved_shards: 1,
            index_memory: Default::default(),
        }),
        journal: true,
        versions: false,
        listener: None,
        compact: Vec::new(),
    }
}

/// A shard's part of the disk, which has room for the most extents that a resize can give it.
fn slice_bytes(flash: &FlashConfig) -> usize {
    let max_bytes = |pair: &PairConfig| {
        (pair.extents).map_or(pair.bytes(), |pool| {
            pool.max_extents * pair.large.region_bytes
        })
    };
    flash.pairs.iter().map(max_bytes).sum()
}

pub struct Machine {
    pub shards: Vec<Shard>,
    pub flusher: Flusher,
    write_depth: usize,
    /// The flusher gets no turn before this time.
    flusher_starved_until_millis: u64,
    pub disk: SimDisk,
    pub clock: Rc<FakeClock>,
    pub hasher: KeyHasher,
    counters: Vec<Arc<Counters>>,
    /// Jobs on their way to the flusher, and on their way back.
    pub outbound: VecDeque<Job>,
    pub inbound: VecDeque<Job>,
}

impl Machine {
    pub fn new(config: &ShardConfig, shards: usize, hasher: KeyHasher, seed: u64) -> Self {
        let mut machine = Self::stopped(config, shards, hasher, seed);
        machine.start(config, |_| RecoveryContext::default());
        machine
    }

    /// The same, with its shards yet to be started.
    pub fn stopped(config: &ShardConfig, shards: usize, hasher: KeyHasher, seed: u64) -> Self {
        let flash = config.flash.as_ref();
        let disk = SimDisk::new(PAGE_BYTES + shards * flash.map_or(0, slice_bytes), seed);
        let clock = Rc::new(FakeClock(Cell::new(1_700_000_000_000)));
        let write_depth = shards * flash.map_or(0, FlashConfig::write_depth);
        Self {
            shards: Vec::new(),
            flusher: Flusher::new(Box::new(disk.device(write_depth)), hasher, clock.clone()),
            write_depth,
            flusher_starved_until_millis: 0,
            disk,
            clock,
            hasher,
            counters: (0..shards).map(|_| Arc::default()).collect(),
            outbound: VecDeque::new(),
            inbound: VecDeque::new(),
        }
    }

    /// Starts each shard as `resume` says, and returns what their tiers start with.
    pub fn start<'a>(
        &mut self,
        config: &ShardConfig,
        resume: impl Fn(usize) -> RecoveryContext<'a>,
    ) -> Vec<[TierRecovery; 2]> {
        let new_shard = |(number, counters): (usize, &Arc<Counters>)| {
            let mut config = config.clone();
            let device = config.flash.as_mut().map(|flash| {
                flash.request.bytes = slice_bytes(flash) as u64;
                let mut stride_bytes = slice_bytes(flash);
                if let [
                    PairConfig {
                        extents: Some(_),
                        large,
                        ..
                    },
                ] = &flash.pairs[..]
                {
                    (flash.interleaved_shards, stride_bytes) =
                        (self.counters.len(), large.region_bytes);
                }
                flash.request.offset = (PAGE_BYTES + number * stride_bytes) as u64;
                Box::new(self.disk.device(flash.reads)) as _
            });
            Shard::resume(
                &config,
                self.hasher,
                self.clock.clone(),
                counters.clone(),
                device,
                &resume(number),
            )
            .unwrap()
        };
        let recovered;
        (self.shards, recovered) = self.counters.iter().enumerate().map(new_shard).unzip();
        if config.flash.is_some() {
            for (number, shard) in self.shards.iter_mut().enumerate() {
                shard.finish_job(self.flusher.start_notice(number));
            }
        }
        recovered
    }

    /// Ends the process. Of the transfers in flight, some have landed.
    pub fn stop(&mut self) {
        self.shards.clear();
        self.flusher.poll();
        self.flusher = Flusher::new(
            Box::new(self.disk.device(self.write_depth)),
            self.hasher,
            self.clock.clone(),
        );
        self.outbound.clear();
        self.inbound.clear();
        self.counters.fill_with(Arc::default);
    }

    pub fn stats(&self) -> Stats {
        Counters::sum(self.counters.iter().map(|counters| &**counters))
    }

    pub fn poll_shard(&mut self, number: usize) {
        let shard = &mut self.shards[number];
        shard.poll(READS_PER_POLL);
        self.outbound
            .extend(std::iter::from_fn(|| shard.next_job(number)));
    }

    /// Keeps the flusher from running for the next `millis`.
    pub fn starve_flusher(&mut self, millis: u64) {
        self.flusher_starved_until_millis = self.clock.now_millis() + millis;
    }

    pub fn poll_flusher(&mut self) {
        if self.clock.now_millis() < self.flusher_starved_until_millis {
            return;
        }
        self.outbound
            .drain(..)
            .for_each(|job| self.flusher.accept(job));
        self.flusher.poll();
        self.inbound
            .extend(std::iter::from_fn(|| self.flusher.next_done()));
    }

    /// Returns the oldest finished job to its shard, and says which that was.
    pub fn return_job(&mut self) -> Option<usize> {
        let job = self.inbound.pop_front()?;
        let number = job.shard;
        self.shards[number].finish_job(job);
        Some(number)
    }
}
