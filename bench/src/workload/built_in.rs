//! The workload of `run` without a config: Zipf gets that insert after a miss, with a few
//! overwrites and removes.

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::choice::WeightedChoice;
use super::popularity::Popularity;
use super::stream::{KeyedRequest, Workload};
use super::synthetic::{self, Key, ZIPF_EXPONENT};
use crate::request::{Op, Request};

const PERCENTS: [(Op, f64); 3] = [
    (Op::GetOrInsert, 95.0),
    (Op::Insert, 4.0),
    (Op::Remove, 1.0),
];

/// Requests are drawn this many at a time, so that their table look-ups overlap in the processor.
const DRAWS: usize = 64;

pub struct BuiltInWorkload {
    rng: SmallRng,
    popularity: Popularity,
    ops: WeightedChoice<Op>,
    value_bytes: u32,
    drawn: [(Key, Request); DRAWS],
    used: usize,
}

impl BuiltInWorkload {
    pub fn new(keys: u64, value_bytes: u32, seed: u64) -> Result<Self> {
        Ok(Self {
            rng: SmallRng::seed_from_u64(seed),
            popularity: Popularity::zipf(keys, ZIPF_EXPONENT)?,
            ops: WeightedChoice::new(PERCENTS)?,
            value_bytes,
            drawn: [(Key::default(), Request::new(Op::Get, 0, 0)); DRAWS],
            used: DRAWS,
        })
    }

    #[inline(never)]
    fn draw(&mut self) {
        let mut rng = self.rng.clone();
        for drawn in &mut self.drawn {
            let id = self.popularity.sample(&mut rng);
            let op = self.ops.pick(rng.next_u64());
            *drawn = (synthetic::key(id), Request::new(op, id, self.value_bytes));
        }
        (self.rng, self.used) = (rng, 0);
    }
}

impl Workload for BuiltInWorkload {
    #[inline]
    fn next_request(&mut self) -> Result<Option<KeyedRequest<'_>>> {
        if self.used == DRAWS {
            self.draw();
        }
        let (key, request) = &self.drawn[self.used];
        self.used += 1;
        Ok(Some(KeyedRequest {
            key,
            request: *request,
            time_secs: 0,
        }))
    }
}
