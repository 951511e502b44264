//! A weighted choice in constant time, by Walker's alias method. The random bits are an argument,
//! so that a caller can pass a key's hash and always get the same choice for that key.

use anyhow::{Result, ensure};

use super::hash::scale_below;

#[derive(Clone)]
pub struct WeightedChoice<T> {
    columns: Vec<Column<T>>,
}

/// All columns are equally likely, and each is shared by at most two options.
#[derive(Clone)]
struct Column<T> {
    /// The first option's share of the column, in units of 2⁻³².
    threshold: u32,
    options: [T; 2],
}

impl<T: Copy> WeightedChoice<T> {
    /// The weights need not sum to 1.
    pub fn new(options: impl IntoIterator<Item = (T, f64)>) -> Result<Self> {
        let mut options: Vec<(T, f64)> = options.into_iter().collect();
        ensure!(
            options.iter().all(|option| option.1 >= 0.0),
            "a weight is negative"
        );
        options.retain(|option| option.1 > 0.0);
        let total: f64 = options.iter().map(|option| option.1).sum();
        ensure!(total > 0.0, "no weight is above 0");
        ensure!(total.is_finite(), "the weights are too large");

        let count = options.len();
        let mut heights: Vec<f64> = (options.iter())
            .map(|option| option.1 / total * count as f64)
            .collect();
        let whole = |&(option, _): &(T, f64)| Column {
            threshold: u32::MAX,
            options: [option; 2],
        };
        let mut columns: Vec<Column<T>> = options.iter().map(whole).collect();
        let (mut short, mut tall): (Vec<usize>, Vec<usize>) =
            (0..count).partition(|at| heights[*at] < 1.0);
        while let (Some(low), Some(&high)) = (short.pop(), tall.last()) {
            columns[low].threshold = (heights[low] * 2f64.powi(32)) as u32;
            columns[low].options[1] = options[high].0;
            heights[high] -= 1.0 - heights[low];
            if heights[high] < 1.0 {
                short.extend(tall.pop());
            }
        }
        Ok(Self { columns })
    }

    #[inline]
    pub fn pick(&self, bits: u64) -> T {
        let column = &self.columns[scale_below(self.columns.len() as u64, bits) as usize];
        column.options[usize::from(bits as u32 >= column.threshold)]
    }
}
