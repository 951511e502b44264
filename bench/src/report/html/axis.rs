//! The axes of a chart: where a value lies on one, and where its ticks go.

use crate::units::{format_brief, format_size};

const TICKS: f64 = 5.0;
const MAX_LABELS: usize = 8;

type LabelFormat = fn(f64) -> String;

#[derive(Clone)]
pub enum Axis {
    /// Linear, from 0.
    Linear(LabelFormat),
    /// Linear, from 0, with a step that is a power of two.
    Bytes,
    /// Logarithmic, with ticks at powers of ten.
    Decades(LabelFormat),
    /// Logarithmic, with ticks at these ascending sizes. A size of 0 is drawn left of the others.
    Sizes(Vec<u64>, LabelFormat),
    /// Each value is an index into this list of labels.
    Named(&'static [&'static str]),
}

/// An axis that has been fitted to its values.
pub struct Scale<'a> {
    axis: &'a Axis,
    /// The ticks in ascending order. The axis starts at the first.
    ticks: Vec<f64>,
    end: f64,
}

impl Axis {
    pub const SHARE: Self = Self::Linear(|share| format!("{}%", format_brief(share * 100.0)));

    pub fn format(&self, value: f64) -> String {
        match self {
            Self::Linear(format) | Self::Decades(format) | Self::Sizes(_, format) => format(value),
            Self::Bytes => format_size(value as u64).replace(".0 ", " "),
            Self::Named(names) => names[value as usize].to_owned(),
        }
    }

    /// Fits the axis to `values`. A linear axis ends at the largest value if `is_tight`, and
    /// otherwise at the next tick.
    pub fn fit(&self, values: impl Iterator<Item = f64>, is_tight: bool) -> Scale<'_> {
        let (least, most) = values.fold((f64::MAX, 0.0), |(least, most), value| {
            (value.min(least), value.max(most))
        });
        let most = if most > 0.0 { most } else { 1.0 };
        let steps = |step: f64| -> Vec<f64> {
            let count = if is_tight {
                (most / step).floor()
            } else {
                (most / step).ceil()
            };
            (0..=count as u32).map(|at| f64::from(at) * step).collect()
        };
        let ticks: Vec<f64> = match self {
            Self::Linear(_) => {
                let decade = 10f64.powf((most / TICKS).log10().floor());
                let mut round = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * decade);
                steps(
                    round
                        .find(|step| step * TICKS >= most)
                        .unwrap_or(10.0 * decade),
                )
            }
            Self::Bytes => steps((most / TICKS).log2().ceil().exp2().max(1.0)),
            Self::Decades(_) => {
                let first = least.min(most).max(1.0).log10().floor() as i32;
                let last = (most.log10().ceil() as i32).max(first + 1);
                (first..=last).map(|power| 10f64.powi(power)).collect()
            }
            Self::Sizes(sizes, _) => sizes.iter().map(|size| *size as f64).collect(),
            Self::Named(names) => (0..names.len()).map(|at| at as f64).collect(),
        };
        Scale {
            axis: self,
            end: ticks.iter().copied().fold(most, f64::max),
            ticks,
        }
    }
}

impl Scale<'_> {
    /// Where `value` lies, from 0 to 1.
    pub fn position(&self, value: f64) -> f64 {
        let stretch = |value: f64| match self.axis {
            Axis::Decades(_) => value.max(1.0).ln(),
            Axis::Sizes(..) if value == 0.0 => (self.ticks[1] / 4.0).ln(),
            Axis::Sizes(..) => value.ln(),
            _ => value,
        };
        let start = stretch(self.ticks[0]);
        (stretch(value) - start) / (stretch(self.end) - start)
    }

    /// The position and the label of each tick, except ticks too close to the previous label.
    pub fn labels(&self) -> Vec<(f64, String)> {
        let mut labels: Vec<(f64, String)> = Vec::new();
        for &tick in &self.ticks {
            let position = self.position(tick);
            if labels
                .last()
                .is_none_or(|last| position - last.0 > 0.95 / MAX_LABELS as f64)
            {
                labels.push((position, self.axis.format(tick)));
            }
        }
        labels
    }
}
