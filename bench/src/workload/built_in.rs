//! The workload of `run` without a config: Zipf gets that insert after a miss, with a few
//! overwrites and removes.

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{Choice, Next, Op, Popularity, Request, Workload};
use crate::synthetic::{self, Key, ZIPF_EXPONENT};

const PERCENTS: [(Op, f64); 3] = [
    (Op::GetOrInsert, 95.0),
    (Op::Insert, 4.0),
    (Op::Remove, 1.0),
];

/// Draws that are made together overlap their table look-ups.
const DRAWS: usize = 64;

pub struct BuiltIn {
    rng: SmallRng,
    popularity: Popularity,
    ops: Choice<Op>,
    value_bytes: u32,
    drawn: [(Key, Request); DRAWS],
    used: usize,
}

impl BuiltIn {
    pub fn new(keys: u64, value_bytes: u32, seed: u64) -> Result<Self> {
        Ok(Self {
            rng: SmallRng::seed_from_u64(seed),
            popularity: Popularity::zipf(keys, ZIPF_EXPONENT)?,
            ops: Choice::new(PERCENTS)?,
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

impl Workload for BuiltIn {
    #[inline]
    fn next_request(&mut self) -> Result<Option<Next<'_>>> {
        if self.used == DRAWS {
            self.draw();
        }
        let (key, request) = &self.drawn[self.used];
        self.used += 1;
        Ok(Some(Next {
            key,
            request: *request,
            time_secs: 0,
        }))
    }
}
