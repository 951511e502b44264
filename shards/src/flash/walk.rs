//! Flash's part in listing the keys of a range: where they are at one moment, and reading those
//! places. A read gives what its place held at that moment, or says that it has been rewritten.

use std::ops::RangeInclusive;

use super::pair::Pair;
use super::reads::ReadId;
use super::{Flash, Location, ReadPlan};
use crate::item::record::Record;
use crate::{Answer, Key, KeyHash, PoolId, Ticket};

/// A bucket, a page of the log or an entry, as it was when a step of a walk began.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pair: usize,
    plan: ReadPlan,
}

impl Flash {
    pub fn walk_steps(&self) -> usize {
        let steps = |pair: &Pair| pair.large.walk_steps().max(pair.small.walk_steps());
        self.pairs.iter().map(steps).fold(1, usize::max)
    }

    /// The places that may hold keys with `positions`; those still in memory go to `add_key`.
    /// `None` if one is being written.
    pub fn places(
        &self,
        positions: &RangeInclusive<u64>,
        mut add_key: impl FnMut(PoolId, &[u8]),
    ) -> Option<Vec<Place>> {
        // A read in flight can bring an item back from a place that has been given up.
        self.reads
            .wanted_keys()
            .for_each(|key| add_key(key.pool, key.bytes));
        let mut places = Vec::new();
        let locations = self.pairs.iter().enumerate().flat_map(|(number, pair)| {
            let near = (pair.large.locate_near(positions)).chain(pair.small.locate_near(positions));
            near.map(move |location| (number, location))
        });
        for (pair, location) in locations.filter(|_| self.is_serving()) {
            match location {
                Location::Absent => {}
                Location::Memory(record) => add_key(record.pool, record.key),
                Location::BeingWritten => return None,
                Location::Device(plan) => places.push(Place { pair, plan }),
            }
        }
        Some(places)
    }

    /// Has `ticket` answered with the keys in `place`. False if there is no room for a read now.
    pub fn read_keys(&mut self, place: Place, ticket: Ticket) -> bool {
        let hash = KeyHash::default();
        if self.reads.is_suspended {
            return false;
        } else if !self.is_serving() {
            self.answers.push_back((ticket, hash, Answer::Retry));
        } else if self.reads.can_start() && !self.is_stalled {
            let id = self.reads.start(
                Key {
                    hash,
                    pool: PoolId::DEFAULT,
                    bytes: &[],
                },
                place.pair,
                ticket,
            );
            self.submit(id, place.plan);
        } else {
            return false;
        }
        true
    }

    pub(super) fn answer_walk<'a>(
        &mut self,
        id: ReadId,
        records: impl Iterator<Item = Record<'a>>,
    ) {
        let mut keys: Vec<(PoolId, Vec<u8>)> = records
            .map(|record| (record.pool, record.key.to_vec()))
            .collect();
        let answers = &mut self.answers;
        self.reads.dismiss(id, |ticket| {
            answers.push_back((
                ticket,
                KeyHash::default(),
                Answer::Keys(std::mem::take(&mut keys)),
            ));
        });
    }
}
