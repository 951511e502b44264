//! How often each key is requested. Every distribution is stored as a few thousand groups of
//! equally popular keys, so a draw takes two table look-ups however many keys there are.

use anyhow::{Result, ensure};
use rand::Rng;
use rand::rngs::SmallRng;

use super::choice::WeightedChoice;
use super::hash::scale_below;

/// A Zipf group has one key for this many ranks before it, so no key's popularity is off by more
/// than 0.8%.
const ZIPF_RANKS_PER_KEY: u64 = 64;
const NORMAL_GROUPS: u64 = 1024;

#[derive(Clone, Copy)]
struct Group {
    first: u64,
    keys: u64,
}

/// A distribution over the ids from 0 to below the number of keys, which must be at least 1.
#[derive(Clone)]
pub struct Popularity(WeightedChoice<Group>);

impl Popularity {
    /// A Zipf distribution, in which id 0 is the most popular.
    pub fn zipf(keys: u64, exponent: f64) -> Result<Self> {
        let (mut groups, mut first) = (Vec::new(), 0);
        while first < keys {
            let keys = (first / ZIPF_RANKS_PER_KEY).clamp(1, keys - first);
            let middle_rank = first as f64 + (keys as f64 + 1.0) / 2.0;
            groups.push((
                Group { first, keys },
                keys as f64 / middle_rank.powf(exponent),
            ));
            first += keys;
        }
        WeightedChoice::new(groups).map(Self)
    }

    /// A normal distribution over the ids, cut off two standard deviations from the middle.
    pub fn normal(keys: u64) -> Result<Self> {
        let count = NORMAL_GROUPS.min(keys);
        let bound = |at: u64| (u128::from(at) * u128::from(keys) / u128::from(count)) as u64;
        let group = |at: u64| {
            let (first, len) = (bound(at), bound(at + 1) - bound(at));
            let deviations = 4.0 * ((first as f64 + len as f64 / 2.0) / keys as f64 - 0.5);
            let weight = len as f64 * (-deviations * deviations / 2.0).exp();
            (Group { first, keys: len }, weight)
        };
        WeightedChoice::new((0..count).map(group)).map(Self)
    }

    /// A distribution in which the group of `objects[i]` keys gets the weight `weights[i]`. The
    /// groups are scaled to total `keys`, and groups that shrink to less than a key share one.
    pub fn grouped(keys: u64, objects: &[f64], weights: &[f64]) -> Result<Self> {
        ensure!(
            objects.len() == weights.len(),
            "there are {} groups and {} weights",
            objects.len(),
            weights.len()
        );
        let total: f64 = objects.iter().sum();
        ensure!(total > 0.0 && total.is_finite(), "no group has an object");
        let bound = |objects: f64| ((objects / total * keys as f64).round() as u64).min(keys);
        let mut before = 0.0;
        let groups = objects.iter().zip(weights).filter(|group| *group.0 > 0.0);
        WeightedChoice::new(groups.map(|(objects, weight)| {
            let first = bound(before).min(keys - 1);
            before += objects;
            let keys = bound(before).saturating_sub(first).max(1);
            (Group { first, keys }, *weight)
        }))
        .map(Self)
    }

    #[inline]
    pub fn sample(&self, rng: &mut SmallRng) -> u64 {
        let group = self.0.pick(rng.next_u64());
        group.first + scale_below(group.keys, rng.next_u64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::assert_follows;
    use crate::workload::synthetic::seeded_rng;

    #[test]
    fn zipf_holds_for_single_keys_and_through_the_tail() {
        const KEYS: u64 = 100_000;
        // One bin for each of the first keys, and then one for each doubling of the rank.
        let bin = |id: u64| if id < 32 { id } else { 27 + u64::from(id.ilog2()) } as usize;
        let (popularity, mut rng) = (Popularity::zipf(KEYS, 0.99).unwrap(), seeded_rng());
        let (mut counts, mut weights) = ([0; 44], [0.0; 44]);
        (0..KEYS).for_each(|id| weights[bin(id)] += (id as f64 + 1.0).powf(-0.99));
        (0..1_000_000).for_each(|_| counts[bin(popularity.sample(&mut rng))] += 1);
        assert_follows(&counts, &weights);
    }

    #[test]
    fn no_shape_draws_a_key_that_is_not_there() {
        for keys in [1, 2, 3, 1025, u64::MAX] {
            for popularity in [
                Popularity::zipf(keys, 0.99),
                Popularity::normal(keys),
                Popularity::grouped(keys, &[1.0, 1e6, 0.0, 1.0], &[5.0; 4]),
            ] {
                let (popularity, mut rng) = (popularity.unwrap(), seeded_rng());
                assert!((0..10_000).all(|_| popularity.sample(&mut rng) < keys));
            }
        }
    }
}
