//! A distribution of sizes, drawn with a key's hash so that the key keeps its size.

use std::ops::Range;

use anyhow::{Result, bail, ensure};

use super::choice::WeightedChoice;
use super::hash::{mix_bits, scale_below};

#[derive(Clone, Copy)]
struct Span {
    least: u32,
    /// The number of consecutive sizes in the span.
    width: u32,
}

#[derive(Clone)]
pub struct SizeDistribution {
    spans: WeightedChoice<Span>,
    /// The middle of each span, and its weight.
    middles: Vec<(f64, f64)>,
}

impl SizeDistribution {
    /// If there are as many `bounds` as `weights`, each bound is a size. If there is one more, each
    /// weight applies to the sizes from one bound to just below the next, which are equally likely.
    pub fn new(bounds: &[f64], weights: &[f64], limit: u32) -> Result<Self> {
        let is_discrete = bounds.len() == weights.len();
        let ceiling = f64::from(limit) + if is_discrete { 0.0 } else { 1.0 };
        if let Some(size) = bounds.iter().find(|size| !(0.0..=ceiling).contains(*size)) {
            bail!("{size} is not between 0 and {limit}");
        }
        ensure!(
            is_discrete || bounds.len() == weights.len() + 1,
            "{} sizes do not go with {} weights: there must be as many, or one more",
            bounds.len(),
            weights.len()
        );
        ensure!(
            is_discrete || bounds.is_sorted(),
            "the bounds do not ascend"
        );
        let span = |at: usize| {
            let (least, end) = (bounds[at], bounds[at + usize::from(!is_discrete)]);
            Span {
                least: (least as u32).min(limit),
                width: (end as u32 - least as u32).max(1),
            }
        };
        let spans = || (0..weights.len()).map(span).zip(weights.iter().copied());
        let middle = |span: Span| f64::from(span.least) + f64::from(span.width - 1) / 2.0;
        Ok(Self {
            spans: WeightedChoice::new(spans())?,
            middles: spans()
                .map(|(span, weight)| (middle(span), weight))
                .collect(),
        })
    }

    #[inline]
    pub fn draw(&self, hash: u64) -> u32 {
        let span = self.spans.pick(hash);
        span.least + scale_below(span.width.into(), mix_bits(hash)) as u32
    }

    /// The mean of the sizes that are roughly within `range`, if there are any.
    pub fn mean(&self, range: Range<usize>) -> Option<usize> {
        let spans = self
            .middles
            .iter()
            .filter(|span| range.contains(&(span.0 as usize)));
        let (bytes, total) = spans.fold((0.0, 0.0), |(bytes, total), (middle, weight)| {
            (bytes + middle * weight, total + weight)
        });
        (total > 0.0).then(|| (bytes / total) as usize)
    }
}
