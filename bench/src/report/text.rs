//! A run's settings and results as lines of text, which both the terminal and the page show.

use std::fmt;

use super::engines::EnginePairReport;
use super::latency;
use super::run::RunReport;
use super::table::{LabeledLines, write_table};
use crate::driver::DriverKind;
use crate::driver::check::CheckLevel;
use crate::setup::FlashOptions;
use crate::stats::share;
use crate::units::{SECONDS_PER_DAY, format_count, format_percent, format_size};

/// An open loop that reaches less than this share of its rate has fallen behind.
const MIN_SHARE_OF_RATE: f64 = 0.95;

impl RunReport {
    pub(super) fn settings(&self) -> LabeledLines {
        let clients = match self.driver {
            DriverKind::Local => format!("a task on each shard, with {} in flight", self.in_flight),
            DriverKind::Threads if self.clients == 1 => "one thread".to_owned(),
            DriverKind::Threads => format!("{} threads", self.clients),
            DriverKind::Tokio if self.clients == 1 => {
                format!("one tokio task, with {} in flight", self.in_flight)
            }
            DriverKind::Tokio => format!("{} tokio tasks", self.clients),
        };
        let pace = match self.rate.map(|rate| format_count(rate as u64)) {
            Some(rate) if self.open_loop => format!("open loop at {rate} requests a second"),
            Some(rate) => format!("closed loop, held to {rate} requests a second"),
            None => "closed loop".to_owned(),
        };
        let check = match self.check {
            CheckLevel::None => "none",
            CheckLevel::Bytes => "every byte",
            CheckLevel::History => "every byte, against the history of writes",
        };
        let mut lines = vec![
            ("workload", self.workload.clone()),
            ("cache", self.cache.clone()),
        ];
        if self.shards > 0 {
            lines.extend([
                ("policy", self.policy.clone()),
                ("shards", self.shards.to_string()),
            ]);
        }
        let options = self.flash_options.as_ref().and_then(FlashOptions::describe);
        lines.extend(options.map(|options| ("flash options", options)));
        lines.extend([
            ("clients", clients),
            ("load", pace),
            ("check", check.to_owned()),
        ]);
        lines
    }

    pub(super) fn results(&self) -> LabeledLines {
        let totals = &self.totals;
        let of_gets = |hits: u64| {
            format!(
                "{} ({})",
                format_count(hits),
                format_percent(share(hits, totals.gets))
            )
        };
        let mut volume = format_size(self.inserted_bytes);
        if self.dram_bytes > 0 {
            let budgets = share(self.inserted_bytes, self.dram_bytes);
            volume += &format!(", {budgets:.1} times the DRAM budget");
        }
        let mut lines = vec![
            ("requests", format_count(self.requests)),
            ("gets", format_count(totals.gets)),
            ("hits", of_gets(totals.hits)),
            ("  from DRAM", of_gets(totals.dram_hits)),
            ("  from flash", of_gets(totals.flash_hits)),
            ("wrong values", format_count(totals.wrong_values)),
            (
                "inserts",
                format!("{} ({volume})", format_count(self.inserts)),
            ),
            ("removes", format_count(self.removes)),
        ];
        let rare = [
            ("appends", self.appends),
            ("probes", self.probes),
            ("failed writes", self.failed_writes),
            ("expired", self.lost_expired),
        ];
        lines.extend(
            rare.iter()
                .filter(|line| line.1 > 0)
                .map(|line| (line.0, format_count(line.1))),
        );
        self.add_speed(&mut lines);
        if self.flash_bytes > 0 {
            self.add_flash(&mut lines);
        }
        if self.dram_bytes > 0 {
            let growth = self.resident_growth_bytes;
            let of_budget = format_percent(share(growth, self.dram_bytes));
            let text = format!(
                "{} at its peak ({of_budget} of the DRAM budget)",
                format_size(growth)
            );
            lines.push(("resident growth", text));
        }
        lines
    }

    fn add_speed(&self, lines: &mut LabeledLines) {
        let speed = |ops_per_sec: f64, seconds: f64| {
            format!(
                "{} operations a second for {seconds:.2} s",
                format_count(ops_per_sec as u64)
            )
        };
        lines.push(("speed", speed(self.totals.ops_per_sec, self.seconds)));
        let measured = &self.measured;
        if measured.requests == 0 {
            lines.push((
                "after warm-up",
                "nothing: the run ended during it".to_owned(),
            ));
        } else if measured.requests < self.requests {
            let (hits, speed) = (
                format_percent(measured.hit_ratio),
                speed(measured.ops_per_sec, measured.seconds),
            );
            lines.push(("after warm-up", format!("{hits} hits, {speed}")));
        }
        let reached = self.requests as f64 / self.seconds;
        if self.open_loop
            && self
                .rate
                .is_some_and(|rate| reached < MIN_SHARE_OF_RATE * rate)
        {
            let text = format!(
                "only {} requests a second were served",
                format_count(reached as u64)
            );
            lines.push(("fell behind", text));
        }
        if let Some(share) = self.starved_share {
            let text = format!(
                "{} of their time, waiting for the generator",
                format_percent(share)
            );
            lines.push(("clients idle", text));
        }
    }

    fn add_flash(&self, lines: &mut LabeledLines) {
        let written = self.totals.flash_bytes_written;
        let ratio = share(written, self.inserted_bytes);
        let mut text = format!(
            "{} ({ratio:.2} for each byte inserted",
            format_size(written)
        );
        if let Some(per_day) = self.flash_bytes_per_day() {
            text += &format!(", {} in a day of the trace", format_size(per_day));
        }
        lines.push(("flash written", text + ")"));
        lines.extend(self.flash_pairs.iter().flat_map(EnginePairReport::lines));
        let losses = [
            (self.lost_flash_reclaimed, "reclaimed"),
            (self.lost_flash_index, "displaced from the index"),
            (self.lost_rejected, "not admitted"),
            (self.lost_over_budget, "over the budget"),
            (self.lost_flash_busy, "dropped while busy"),
        ];
        let losses = losses.iter().filter(|loss| loss.0 > 0);
        let words: Vec<String> = losses
            .map(|(items, cause)| format!("{} {cause}", format_count(*items)))
            .collect();
        lines.extend((!words.is_empty()).then(|| ("flash losses", words.join(", "))));
        lines.push(("flash errors", format_count(self.flash_errors)));
    }

    fn flash_bytes_per_day(&self) -> Option<u64> {
        let days =
            self.trace_seconds.filter(|seconds| *seconds > 0)? as f64 / SECONDS_PER_DAY as f64;
        Some((self.totals.flash_bytes_written as f64 / days) as u64)
    }
}

impl fmt::Display for RunReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, text) in self.settings().into_iter().chain(self.results()) {
            writeln!(f, "{label:<17}{text}")?;
        }
        if !self.latency.is_empty() {
            writeln!(f)?;
            write_table(f, &latency::table(&self.latency))?;
        }
        Ok(())
    }
}
