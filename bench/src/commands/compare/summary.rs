//! The report of `compare`, which reduces each row's samples to a median, a range and ratios. The
//! serialized field names are part of the documented JSON output.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::fixture::VALUE_BYTES;
use super::row::{CacheName, Row, Unit, flag_name};
use super::trial::Sample;
use crate::driver::OpCounts;
use crate::report::{Report, Totals};
use crate::stats::{self, rate, share};
use crate::system::host::Machine;
use crate::system::interrupt;
use crate::units::{format_count, format_percent};
use crate::workload::synthetic::{KEY_BYTES, ZIPF_EXPONENT};

#[derive(Serialize)]
pub struct Comparison {
    /// The totals of slabtier's trials, without those of the peers.
    #[serde(flatten)]
    totals: Totals,
    pub(super) items: u64,
    pub(super) results: Vec<RowResult>,
    pub(super) machine: Machine,
}

/// The result of one cache in one row.
#[derive(Serialize)]
pub(super) struct RowResult {
    pub row: Row,
    pub cache: CacheName,
    pub unit: Unit,
    cores: usize,
    pub rounds: usize,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// slabtier's median divided by this peer's.
    slabtier_ratio: Option<f64>,
    /// For slabtier, the peer with the best median in this row, and that peer's `slabtier_ratio`.
    best_peer: Option<CacheName>,
    best_peer_ratio: Option<f64>,
    /// The row that this one is compared with, for the same cache, and the ratio of their medians.
    baseline: Option<Row>,
    baseline_ratio: Option<f64>,
    hit_ratio: Option<f64>,
    flash_share: Option<f64>,
    items_held: Option<u64>,
    wrong_values: u64,
}

impl Comparison {
    /// `trials` holds the samples of each trial that was run.
    pub fn new(
        items: u64,
        rows: &[Row],
        caches: &[CacheName],
        trials: &[(CacheName, Vec<Sample>)],
    ) -> Result<Self> {
        let samples_of = |cache: CacheName| {
            trials
                .iter()
                .filter(move |trial| trial.0 == cache)
                .flat_map(|trial| &trial.1)
        };
        let (mut results, machine) = (Vec::<RowResult>::new(), Machine::this()?);
        for &row in rows {
            let mut our_median = None;
            for &cache in caches {
                let Some(run_as) = row.as_run_by(cache) else {
                    continue;
                };
                let samples: Vec<&Sample> = samples_of(cache).filter(|s| s.row == run_as).collect();
                if samples.is_empty() {
                    continue;
                }
                let mut figure = RowResult::new(row, cache, &samples);
                // slabtier is declared first, so its median is known when the peers come.
                match cache {
                    CacheName::Slabtier => our_median = Some(figure.median),
                    _ => figure.slabtier_ratio = our_median.map(|ours| ours / figure.median),
                }
                figure.cores = figure.cores.min(machine.cores);
                let is_base =
                    |other: &&RowResult| other.cache == cache && Some(other.row) == figure.baseline;
                figure.baseline_ratio = results
                    .iter()
                    .find(is_base)
                    .map(|base| figure.median / base.median);
                results.push(figure);
            }
        }
        results
            .chunk_by_mut(|a, b| a.row == b.row)
            .for_each(set_best_peer);
        Ok(Self {
            totals: total(samples_of(CacheName::Slabtier)),
            items,
            results,
            machine,
        })
    }
}

/// Records the best peer of a row in slabtier's result, which is the row's first.
fn set_best_peer(row: &mut [RowResult]) {
    let score = |figure: &RowResult| {
        if figure.unit.is_rate() {
            figure.median
        } else {
            -figure.median
        }
    };
    let peers = row
        .iter()
        .filter(|figure| figure.cache.is_peer() && figure.slabtier_ratio.is_some());
    if let Some(best) = peers.max_by(|a, b| score(a).total_cmp(&score(b))) {
        (row[0].best_peer, row[0].best_peer_ratio) = (Some(best.cache), best.slabtier_ratio);
    }
}

fn total<'a>(samples: impl Iterator<Item = &'a Sample>) -> Totals {
    let (mut counts, mut elapsed) = (OpCounts::default(), Duration::ZERO);
    let (mut flash_hits, mut flash_bytes_written) = (0, 0);
    for sample in samples {
        counts.add(sample.counts);
        elapsed += sample.elapsed;
        flash_hits += sample.flash.hits;
        flash_bytes_written += sample.flash.bytes_written;
    }
    Totals {
        gets: counts.gets,
        hits: counts.hits,
        dram_hits: counts.hits.saturating_sub(flash_hits),
        flash_hits,
        wrong_values: counts.wrong_values,
        ops_per_sec: rate(counts.ops(), elapsed),
        flash_bytes_written,
        interrupted: interrupt::is_requested(),
    }
}

impl RowResult {
    /// There must be at least one sample.
    fn new(row: Row, cache: CacheName, samples: &[&Sample]) -> Self {
        let figures = || samples.iter().map(|sample| sample.figure);
        let rounds = samples.len();
        let totals = total(samples.iter().copied());
        // A flash hit that was served from a write buffer or from another get's read cost no I/O.
        let from_device = samples
            .iter()
            .map(|s| s.flash.hits.min(s.flash.reads))
            .sum();
        let has_flash = row.fixture().gets_from_flash() && totals.gets > 0;
        Self {
            row,
            cache,
            unit: row.unit(),
            cores: row.cores(cache),
            baseline: row.baseline(),
            baseline_ratio: None,
            rounds,
            median: stats::median(figures()),
            min: figures().fold(f64::INFINITY, f64::min),
            max: figures().fold(f64::NEG_INFINITY, f64::max),
            slabtier_ratio: None,
            best_peer: None,
            best_peer_ratio: None,
            items_held: samples[rounds - 1].items_held,
            hit_ratio: (totals.gets > 0).then(|| share(totals.hits, totals.gets)),
            flash_share: has_flash.then(|| share(from_device, totals.gets)),
            wrong_values: totals.wrong_values,
        }
    }

    /// Describes the ratio to the best peer. `None` unless this is slabtier's result and it has a
    /// peer.
    pub fn best_peer_summary(&self) -> Option<String> {
        let (peer, ratio) = self.best_peer.zip(self.best_peer_ratio)?;
        Some(format!(
            "slabtier is {ratio:.2}x the best peer, {}",
            flag_name(peer)
        ))
    }
}

impl Report for Comparison {
    fn totals(&self) -> &Totals {
        &self.totals
    }

    /// Includes the peers' wrong values, which would make their figures meaningless.
    fn wrong_values(&self) -> u64 {
        self.results.iter().map(|figure| figure.wrong_values).sum()
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} items of {KEY_BYTES} + {VALUE_BYTES} bytes, Zipf {ZIPF_EXPONENT}. \
             Medians, with the range over the rounds.",
            format_count(self.items)
        )?;
        for figures in self.results.chunk_by(|a, b| a.row == b.row) {
            let row = figures[0].row;
            writeln!(f, "\n{}: {}", flag_name(row), row.describe())?;
            for figure in figures {
                writeln!(f, "  {figure}")?;
            }
            if let Some(verdict) = figures[0].best_peer_summary() {
                writeln!(f, "  {verdict}")?;
            }
        }
        writeln!(f, "\nwrong values: {}", format_count(self.wrong_values()))
    }
}

impl fmt::Display for RowResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, min, max] = [self.median, self.min, self.max].map(|n| self.unit.format(n));
        let range = if self.rounds > 1 {
            format!("({min} to {max})")
        } else {
            String::new()
        };
        let cores = if self.cores == 1 { "core " } else { "cores" };
        let mut line = format!(
            "{:<12}{median:>13}  {range:<31}{} {cores}",
            flag_name(self.cache),
            self.cores
        );
        if let Some(ratio) = self.hit_ratio {
            line += &format!("  hits {:>7}", format_percent(ratio));
        }
        if let Some(share) = self.flash_share {
            line += &format!("  read from flash {:>7}", format_percent(share));
        }
        if let Some(items) = self.items_held {
            line += &format!("  holds {}", format_count(items));
        }
        if let Some(ratio) = self.slabtier_ratio {
            line += &format!("  slabtier is {ratio:.2}x");
        }
        if let Some((row, ratio)) = self.baseline.zip(self.baseline_ratio) {
            line += &format!("  {ratio:.2}x its {}", flag_name(row));
        }
        f.write_str(line.trim_end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trial(cache: CacheName, row: Row, figure: f64, wrong: u64) -> (CacheName, Vec<Sample>) {
        let counts = OpCounts {
            gets: 10,
            hits: 8,
            wrong_values: wrong,
            ..OpCounts::default()
        };
        (
            cache,
            vec![Sample {
                counts,
                elapsed: Duration::from_secs(1),
                ..Sample::of(row, figure)
            }],
        )
    }

    #[test]
    fn the_best_peer_has_the_highest_rate_or_the_least_cost() {
        let caches = [CacheName::Slabtier, CacheName::QuickCache, CacheName::Foyer];
        for (row, peer, ratio) in [
            (Row::Tokio64, caches[2], 1.5),
            (Row::Memory, caches[1], 3.0),
        ] {
            let figures = caches.into_iter().zip([30.0, 10.0, 20.0]);
            let trials: Vec<_> = figures.map(|(cache, n)| trial(cache, row, n, 0)).collect();
            let comparison = Comparison::new(1000, &[row], &caches, &trials).unwrap();
            let ours = &comparison.results[0];
            assert!(ours.best_peer == Some(peer));
            assert_eq!(ours.best_peer_ratio, Some(ratio));
        }
    }

    #[test]
    fn a_routed_row_is_set_against_the_peers_plain_gets() {
        let caches = [CacheName::Slabtier, CacheName::Moka];
        let ours = [90.0, 10.0, 30.0].map(|n| trial(caches[0], Row::RoutedGet, n, 0));
        let theirs = [10.0, 20.0].map(|n| trial(caches[1], Row::Get, n, 1));
        let trials: Vec<_> = ours.into_iter().chain(theirs).collect();

        let comparison = Comparison::new(1000, &[Row::RoutedGet], &caches, &trials).unwrap();
        let [ours, theirs] = &comparison.results[..] else {
            panic!("expected two figures")
        };
        assert_eq!((ours.min, ours.median, ours.max), (10.0, 30.0, 90.0));
        assert_eq!((theirs.median, theirs.slabtier_ratio), (15.0, Some(2.0)));
        assert_eq!(
            (comparison.totals.gets, comparison.totals.wrong_values),
            (30, 0)
        );
        assert_eq!(comparison.wrong_values(), 2);
    }
}
