//! The report of several runs: the points of a sweep, or the configs of one file. The serialized
//! field names are part of the documented JSON output.

use std::fmt;

use maud::{Markup, html};
use serde::Serialize;

use super::html::{self, Axis, Bar, Line, LineChart};
use super::output::{HtmlPage, Report, Totals};
use super::page;
use super::run::RunReport;
use super::table::write_table;
use crate::stats::share;
use crate::system::{interrupt, terminal};
use crate::units::{format_brief, format_count, format_percent, format_size};

#[derive(Serialize)]
pub struct SeriesReport {
    #[serde(flatten)]
    totals: Totals,
    /// The miss-ratio curve of a sweep. It leaves out runs that were cut short.
    #[serde(skip_serializing_if = "Option::is_none")]
    curve: Option<Vec<CurvePoint>>,
    /// The report of each run. There is at least one.
    runs: Vec<RunReport>,
}

#[derive(Serialize)]
struct CurvePoint {
    policy: String,
    dram_bytes: u64,
    max_items: Option<u64>,
    flash_bytes: u64,
    miss_ratio: f64,
    ops_per_sec: f64,
    flash_bytes_written: u64,
}

/// One of the sizes that a sweep may vary.
#[derive(Clone, Copy, PartialEq)]
enum Dimension {
    Flash,
    Dram,
    Items,
}

impl Dimension {
    fn of(self, point: &CurvePoint) -> u64 {
        match self {
            Self::Flash => point.flash_bytes,
            Self::Dram => point.dram_bytes,
            Self::Items => point.max_items.unwrap_or(0),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Flash => "flash",
            Self::Dram => "DRAM",
            Self::Items => "items",
        }
    }

    fn format(self) -> fn(f64) -> String {
        match self {
            Self::Flash | Self::Dram => |bytes| format_size(bytes as u64).replace(".0 ", " "),
            Self::Items => format_brief,
        }
    }

    fn distinct(self, curve: &[CurvePoint]) -> Vec<u64> {
        let mut sizes: Vec<u64> = curve.iter().map(|point| self.of(point)).collect();
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }
}

impl SeriesReport {
    pub fn of(runs: Vec<RunReport>) -> Self {
        let sum = |field: fn(&Totals) -> u64| runs.iter().map(|run| field(&run.totals)).sum();
        let ops: u64 = runs.iter().map(RunReport::ops).sum();
        let totals = Totals {
            gets: sum(|run| run.gets),
            hits: sum(|run| run.hits),
            dram_hits: sum(|run| run.dram_hits),
            flash_hits: sum(|run| run.flash_hits),
            wrong_values: sum(|run| run.wrong_values),
            ops_per_sec: ops as f64 / runs.iter().map(|run| run.seconds).sum::<f64>(),
            flash_bytes_written: sum(|run| run.flash_bytes_written),
            interrupted: interrupt::is_requested(),
        };
        Self {
            totals,
            curve: None,
            runs,
        }
    }

    pub fn sweep(runs: Vec<RunReport>) -> Self {
        let is_all_warmup = |run: &RunReport| !run.totals.interrupted && run.measured.requests == 0;
        if runs.iter().any(is_all_warmup) {
            terminal::log(
                "warning: runs that ended during their warm-up are not on the curve: lower --warmup",
            );
        }
        let is_whole = |run: &&RunReport| !run.totals.interrupted && run.measured.requests > 0;
        let curve = runs.iter().filter(is_whole).map(|run| CurvePoint {
            policy: run.policy.clone(),
            dram_bytes: run.dram_bytes,
            max_items: run.max_items,
            flash_bytes: run.flash_bytes,
            miss_ratio: share(run.measured.gets - run.measured.hits, run.measured.gets),
            ops_per_sec: run.measured.ops_per_sec,
            flash_bytes_written: run.totals.flash_bytes_written,
        });
        Self {
            curve: Some(curve.collect()),
            ..Self::of(runs)
        }
    }
}

fn table(curve: &[CurvePoint]) -> Vec<Vec<String>> {
    let header = [
        "policy",
        "DRAM",
        "items",
        "flash",
        "miss ratio",
        "operations/s",
        "flash written",
    ];
    let row = |point: &CurvePoint| {
        vec![
            point.policy.clone(),
            format_size(point.dram_bytes),
            point.max_items.map_or("-".to_owned(), format_count),
            format_size(point.flash_bytes),
            format_percent(point.miss_ratio),
            format_count(point.ops_per_sec as u64),
            format_size(point.flash_bytes_written),
        ]
    };
    let header = header.map(str::to_owned).to_vec();
    [header].into_iter().chain(curve.iter().map(row)).collect()
}

/// Plots `figure` against the size that has the most distinct values. If only the policy varies,
/// draws a bar for each policy.
fn chart(curve: &[CurvePoint], title: &str, y: Axis, figure: fn(&CurvePoint) -> f64) -> Markup {
    let values = |dimension: &Dimension| dimension.distinct(curve).len();
    let mut varied = vec![Dimension::Flash, Dimension::Dram, Dimension::Items];
    // If only items are limited, the DRAM budget is derived, and so is not a dimension.
    let is_budget_derived = curve.iter().all(|point| {
        let same_sizes = |other: &&CurvePoint| {
            (other.max_items, other.flash_bytes) == (point.max_items, point.flash_bytes)
        };
        curve
            .iter()
            .filter(same_sizes)
            .all(|other| other.dram_bytes == point.dram_bytes)
    });
    varied.retain(|dimension| {
        values(dimension) > 1 && !(*dimension == Dimension::Dram && is_budget_derived)
    });
    let Some(along) = varied.iter().copied().max_by_key(values) else {
        let bar = |(colour, point): (usize, &CurvePoint)| Bar {
            label: point.policy.clone(),
            value: figure(point),
            text: y.format(figure(point)),
            colour,
        };
        return html::bar_chart(
            title,
            "by policy",
            &Vec::from_iter(curve.iter().enumerate().map(bar)),
        );
    };

    let mut lines: Vec<Line> = Vec::new();
    for point in curve {
        let mut name = point.policy.clone();
        for other in varied.iter().filter(|other| **other != along) {
            name += &format!(
                ", {} {}",
                other.format()(other.of(point) as f64),
                other.name()
            );
        }
        let at = lines
            .iter()
            .position(|line| line.name == name)
            .unwrap_or(lines.len());
        if at == lines.len() {
            let points = Vec::new();
            lines.push(Line { name, points });
        }
        lines[at]
            .points
            .push((along.of(point) as f64, figure(point)));
    }
    let chart = LineChart {
        x: Axis::Sizes(along.distinct(curve), along.format()),
        y,
        lines,
        warmup_until: None,
    };
    chart.render(title, &format!("by {}", along.name()))
}

impl Report for SeriesReport {
    fn totals(&self) -> &Totals {
        &self.totals
    }
}

impl HtmlPage for SeriesReport {
    fn page(&self) -> Markup {
        let first = &self.runs[0];
        let body = html! {
            (html::warnings(self.totals.wrong_values, self.totals.interrupted))
            @if let Some(curve) = &self.curve {
                .charts {
                    (chart(curve, "Miss-ratio curve", Axis::SHARE, |point| point.miss_ratio))
                    (chart(curve, "Operations a second", Axis::Linear(format_brief), |point| point.ops_per_sec))
                    @if self.totals.flash_bytes_written > 0 {
                        (chart(curve, "Flash writes", Axis::Bytes, |point| point.flash_bytes_written as f64))
                    }
                }
                section.card { h2 { "Points" } (html::table(&table(curve))) }
            }
            @for run in &self.runs {
                details open[self.curve.is_none()] {
                    summary { @if self.curve.is_none() { (run.workload) ": " } (run.policy) ", " (run.cache) }
                    (page::body(run))
                }
            }
        };
        let kind = if self.curve.is_some() {
            "A sweep"
        } else {
            "The first"
        };
        html::document(
            &first.workload,
            &format!("{kind} of {} runs", self.runs.len()),
            body,
        )
    }
}

impl fmt::Display for SeriesReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(curve) = &self.curve else {
            let runs: Vec<String> = self.runs.iter().map(RunReport::to_string).collect();
            return f.write_str(&runs.join("\n"));
        };
        writeln!(f, "{}\n", self.runs[0].workload)?;
        write_table(f, &table(curve))?;
        writeln!(
            f,
            "\nwrong values: {}",
            format_count(self.totals.wrong_values)
        )
    }
}
