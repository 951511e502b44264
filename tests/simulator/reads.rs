//! Checking the bytes that a read returns, and holding on to some of them.

use std::rc::Rc;
use std::sync::Arc;

use slabtier_shards::{Clock, LocalValue, Value, Version};

use crate::ops::LARGE_BYTES;
use crate::report::Path;
use crate::world::World;

impl World {
    pub fn is_in_dram(&self, key: usize) -> bool {
        let (shard, routed) = self.keys.route(key);
        self.machine.shards[shard].is_in_dram(routed)
    }

    /// Checks a hit or a miss, and returns what a hit holds.
    fn check_bytes(&mut self, key: usize, bytes: Option<&[u8]>) -> Option<Rc<[u8]>> {
        let now_millis = self.machine.clock.now_millis();
        let outcome = bytes.map_or(0, |bytes| bytes.len() as u64 + 1);
        self.report.digest = (self.report.digest ^ outcome).wrapping_mul(0x0100_0000_01b3);
        let Some(bytes) = bytes.filter(|_| !self.hides_hits) else {
            self.model.miss(key, now_millis);
            return None;
        };
        let stored = self.model.hit(key, now_millis, self.is_in_dram(key));
        assert!(
            *bytes == *stored.value,
            "key {key} has a stale or wrong value"
        );
        Some(stored.value)
    }

    pub fn check_read(&mut self, key: usize, found: Option<&(Value, Option<Version>)>) {
        if self.check_value(key, found.map(|(value, _)| value))
            && let Some(&(_, version)) = found
        {
            assert_eq!(version.is_some(), self.scenario.config.versions);
            (version.into_iter()).for_each(|version| self.model.saw_version(key, version));
        }
    }

    /// True if it counts as a hit.
    pub fn check_value(&mut self, key: usize, found: Option<&Value>) -> bool {
        let expected = self.check_bytes(key, found.map(Value::joined));
        let Some((expected, value)) = expected.zip(found) else {
            return false;
        };
        if let Value::Chain(pieces) = value {
            self.report.count(Path::ChainRead);
            if self.held.len() < self.scenario.max_held {
                self.held.push((
                    Box::new(FirstPiece(pieces.clone())),
                    expected[..pieces.run_at(0).len()].into(),
                ));
            }
        }
        true
    }

    pub fn check_flash_get(&mut self, key: usize, value: Option<LocalValue>) {
        if let Some(value) = &value {
            let is_large =
                self.keys.bytes[key].len() + value.len() >= LARGE_BYTES || self.is_write_once(key);
            self.report.count(if is_large {
                Path::RegionHit
            } else {
                Path::BucketHit
            });
        }
        self.check_get(key, value);
    }

    pub fn check_get(&mut self, key: usize, value: Option<LocalValue>) {
        if let (Some(expected), Some(value)) = (self.check_bytes(key, value.as_deref()), value)
            && self.held.len() < self.scenario.max_held
            && self.rng.bool()
        {
            match self.rng.bool() {
                true => self.held.push((Box::new(value), expected)),
                false => self.held.push((Box::new(value.into_shared()), expected)),
            }
        }
    }
}

/// Holds a whole chain, and shows the piece as it lies in the cache.
struct FirstPiece(Arc<slabtier_shards::Pieces>);

impl std::ops::Deref for FirstPiece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.run_at(0)
    }
}
