//! One shard's part of a pool. It has its own index, history, time and classes, and pays for all
//! of them from its own limit, so nothing that another pool does can cost it an item.

use std::io;
use std::ops::RangeInclusive;

use super::classes::Sizes;
use super::config::HUGE_INDEX_FROM_BYTES;
use super::history::{History, Needs};
use super::index::{Index, SEGMENT_LINES};
use super::policy::{Context, EvictionPolicy};
use super::queues::Queues;
use super::release::Release;
use super::slabs::ClassSlabs;
use super::timeline::Timeline;
use super::view::PoolView;
use super::walk::ClearCursor;
use super::workers::{Demand, Tally};
use super::{DramConfig, PoolConfig, Rebalance};
use crate::item::record::Kind;
use crate::raw::{Arena, ChunkRef, HEADER_BYTES};
use crate::{KeyHasher, PoolId};

pub(super) struct Class {
    /// Gets of its items on the shard, ever, and their other uses.
    pub gets: u64,
    pub touches: u64,
    pub admitted: u64,
    pub evictions: u64,
    pub order: Box<dyn EvictionPolicy>,
    pub queues: Queues,
    pub shelf: ClassSlabs,
    pub tally: Tally,
    /// What its items have taken of larger classes while it has had no slab.
    pub borrowed_bytes: usize,
}

pub(super) struct Pool {
    pub id: PoolId,
    pub index: Index,
    /// If other threads read it directly.
    pub view: Option<PoolView>,
    pub classes: Vec<Class>,
    pub time: Timeline,
    pub history: History,
    pub sizes: Sizes,
    /// The classes that have ever had a slab.
    pub used_classes: Vec<usize>,
    pub slabs: usize,
    /// All that it has besides slabs, with any growth of the index that slabs must leave room for.
    pub table_bytes: usize,
    fixed_bytes: usize,
    pub limit_bytes: usize,
    /// The share that it was given, and the one that the optimizer has made of that.
    pub given_share: f64,
    pub share: f64,
    pub bounds: Option<RangeInclusive<f64>>,
    pub max_items: usize,
    /// Its policy moves no item for a hit, so the order of its queues is only rough.
    pub has_fifo_queues: bool,
    /// The pieces of chains in the index, which do not count as items.
    pub pieces: usize,
    pub item_bytes: usize,
    pub flash_hits: u64,
    pub misses: u64,
    pub release: Release,
    pub demand: Demand,
    /// Once it has been removed, how far its items have been.
    pub removal: Option<ClearCursor>,
}

impl Pool {
    /// A pool with `share` of `dram`, and no limit yet.
    pub fn new(
        config: &PoolConfig,
        share: f64,
        dram: &DramConfig,
        sizes: Sizes,
        arena: &Arena,
    ) -> io::Result<Self> {
        let is_default = config.id == PoolId::DEFAULT;
        let max_items = if is_default {
            dram.max_items
        } else {
            usize::MAX
        };
        let max_lines = Index::max_lines(max_items.min(dram.bytes / HEADER_BYTES));
        let bytes = (dram.bytes as f64 * share) as usize;
        let huge = bytes >= HUGE_INDEX_FROM_BYTES;
        let needs = config.policy.needs();
        let counts_returns = dram.rebalance == Rebalance::MarginalHits || config.bounds.is_some();
        let ghosts = needs.ghosts || counts_returns;
        let new_class = |chunk_bytes: usize| Class {
            touches: 0,
            gets: 0,
            admitted: 0,
            evictions: 0,
            order: config.policy.build(config),
            queues: Queues::default(),
            shelf: ClassSlabs::new(chunk_bytes),
            tally: Tally::default(),
            borrowed_bytes: 0,
        };
        let classes: Vec<Class> = sizes.all().map(new_class).collect();
        let index = Index::new(max_lines, huge)?;
        let view = arena.view().map(|arena| {
            let useful_hits = config.policy.useful_hits();
            PoolView::new(
                index.view().clone(),
                arena.clone(),
                classes.len(),
                useful_hits,
            )
        });
        let mut pool = Self {
            id: config.id,
            index,
            view: view.transpose()?,
            time: Timeline::default(),
            history: History::new(Needs { ghosts, ..needs }, max_lines, huge)?,
            sizes,
            used_classes: Vec::new(),
            slabs: 0,
            table_bytes: 0,
            // The default pool's are among the shard's own fixed costs.
            fixed_bytes: usize::from(!is_default) * (size_of_val(&classes[..]) + Timeline::BYTES),
            classes,
            limit_bytes: 0,
            given_share: share,
            share,
            bounds: config.bounds.clone(),
            max_items,
            has_fifo_queues: config.policy.useful_hits() != u32::MAX,
            pieces: 0,
            item_bytes: 0,
            flash_hits: 0,
            misses: 0,
            release: Release::default(),
            demand: Demand::default(),
            removal: None,
        };
        pool.table_bytes = pool.table_bytes_for(SEGMENT_LINES);
        Ok(pool)
    }

    /// What it would have besides slabs, with an index of `lines`.
    pub fn table_bytes_for(&self, lines: usize) -> usize {
        self.fixed_bytes + self.index.resident_bytes(lines) + self.history.resident_bytes(lines)
    }

    pub fn note_new_slab(&mut self, class: usize) {
        self.slabs += 1;
        if !self.used_classes.contains(&class) {
            self.used_classes.push(class);
        }
    }

    /// Whether `max_items` leaves no room for one more of `kind`.
    #[inline]
    pub fn is_at_limit(&self, kind: Kind) -> bool {
        kind != Kind::Piece && self.items() >= self.max_items
    }

    /// The gets in `class` that other threads have served themselves. Its own counts leave them out.
    pub fn direct_hits(&self, class: usize) -> u64 {
        self.view.as_ref().map_or(0, |view| view.hits_in(class))
    }

    pub fn items(&self) -> usize {
        self.index.len() - self.pieces
    }

    #[inline]
    pub fn order<'a>(
        &'a mut self,
        class: usize,
        arena: &'a Arena,
        hasher: &'a KeyHasher,
    ) -> (&'a mut dyn EvictionPolicy, Context<'a>) {
        let Class { queues, order, .. } = &mut self.classes[class];
        let cx = Context {
            arena,
            queues,
            time: &mut self.time,
            index: &self.index,
            sketch: self.history.sketch.as_mut(),
            hasher,
            pool: self.id,
        };
        (order.as_mut(), cx)
    }

    #[inline]
    pub fn age(&self, arena: &Arena, chunk: ChunkRef) -> u32 {
        self.time.age(arena.header(chunk).stamp.get())
    }

    /// The item of `class` that has gone longest without moving in its queue.
    pub fn tail_of(&self, arena: &Arena, class: usize) -> Option<ChunkRef> {
        let tails = self.classes[class].queues.tails();
        tails.max_by_key(|&tail| self.age(arena, tail))
    }

    /// The same, over all classes.
    pub fn oldest_tail(&self, arena: &Arena) -> Option<ChunkRef> {
        let classes = self.used_classes.iter();
        let tails = classes.filter_map(|&class| self.tail_of(arena, class));
        tails.max_by_key(|&tail| self.age(arena, tail))
    }
}
