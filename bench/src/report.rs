//! The report of `run` and `replay`. Its serialized field names are promised to users.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use crate::driver::Outcome;
use crate::host;
use crate::output::{Report, Totals};
use crate::setup::Setup;
use crate::units::{count, percent, rate, share, size};

#[derive(Serialize)]
pub struct LoadReport {
    #[serde(skip)]
    workload: String,
    #[serde(skip)]
    cache: String,
    #[serde(flatten)]
    totals: Totals,
    hit_ratio: f64,
    inserts: u64,
    inserted_bytes: u64,
    removes: u64,
    seconds: f64,
    shards: usize,
    dram_bytes: u64,
    flash_bytes: u64,
    flash_errors: u64,
    resident_growth_bytes: u64,
}

impl LoadReport {
    /// `resident_before` is the process's resident memory just before the cache was opened.
    pub fn new(
        workload: &str,
        setup: &Setup,
        outcome: &Outcome,
        resident_before: u64,
    ) -> Result<Self> {
        let Outcome {
            tally,
            stats,
            elapsed,
        } = outcome;
        Ok(Self {
            workload: format!(
                "{workload}, values of {} B",
                count(setup.value_bytes as u64)
            ),
            cache: setup.description.clone(),
            totals: Totals {
                gets: tally.gets,
                hits: tally.hits,
                dram_hits: stats.dram_hits,
                flash_hits: stats.flash_hits,
                wrong_values: tally.wrong_values,
                ops_per_sec: rate(tally.ops(), *elapsed),
                flash_bytes_written: stats.flash_bytes_written,
            },
            hit_ratio: share(tally.hits, tally.gets),
            inserts: tally.inserts,
            inserted_bytes: tally.inserted_bytes,
            removes: tally.removes,
            seconds: elapsed.as_secs_f64(),
            shards: setup.cache.shard_count(),
            dram_bytes: setup.dram_bytes,
            flash_bytes: setup.flash_bytes,
            flash_errors: stats.flash_errors,
            resident_growth_bytes: host::peak_resident_bytes()?.saturating_sub(resident_before),
        })
    }
}

impl Report for LoadReport {
    fn wrong_values(&self) -> u64 {
        self.totals.wrong_values
    }
}

impl fmt::Display for LoadReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        let mut line = |label: &str, text: &str| writeln!(f, "{label:<17}{text}");
        let of_gets =
            |hits: u64| format!("{} ({})", count(hits), percent(share(hits, totals.gets)));

        line("workload", &self.workload)?;
        line("cache", &self.cache)?;
        line("shards", &self.shards.to_string())?;
        line("gets", &count(totals.gets))?;
        line("hits", &of_gets(totals.hits))?;
        line("  from DRAM", &of_gets(totals.dram_hits))?;
        line("  from flash", &of_gets(totals.flash_hits))?;
        line("wrong values", &count(totals.wrong_values))?;
        let (bytes, budgets) = (
            self.inserted_bytes,
            share(self.inserted_bytes, self.dram_bytes),
        );
        let volume = format!("{}, {budgets:.1} times the DRAM budget", size(bytes));
        line("inserts", &format!("{} ({volume})", count(self.inserts)))?;
        line("removes", &count(self.removes))?;
        let speed = count(totals.ops_per_sec as u64);
        line(
            "speed",
            &format!("{speed} operations a second for {:.2} s", self.seconds),
        )?;
        if self.flash_bytes > 0 {
            line("flash written", &size(totals.flash_bytes_written))?;
            line("flash errors", &count(self.flash_errors))?;
        }
        let growth = self.resident_growth_bytes;
        let of_budget = percent(share(growth, self.dram_bytes));
        line(
            "resident growth",
            &format!(
                "{} at its peak ({of_budget} of the DRAM budget)",
                size(growth)
            ),
        )
    }
}
