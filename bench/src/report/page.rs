//! The HTML page of one run.

use maud::{Markup, html};

use super::html::{self, Axis, Bar, Line, LineChart};
use super::latency::{self, PERCENTILE_NAMES};
use super::output::HtmlPage;
use super::run::RunReport;
use crate::driver::TimelinePoint;
use crate::stats::share;
use crate::units::{format_brief, format_count, format_duration, format_percent, format_size};

impl HtmlPage for RunReport {
    fn page(&self) -> Markup {
        html::document(&self.workload, &self.cache, body(self))
    }
}

/// The part of the page that a series also shows for each of its runs.
pub fn body(report: &RunReport) -> Markup {
    let has_flash = report.flash_bytes > 0;
    html! {
        (html::warnings(report.totals.wrong_values, report.totals.interrupted))
        (html::tiles(&headlines(report)))
        .charts {
            (hit_ratio(report))
            (throughput(report))
            (latencies(report))
            @if has_flash { (flash_writes(report)) }
            @if report.shards > 0 { (shard_load(report)) }
            section.card { h2 { "Results" } (html::facts(&report.results())) }
        }
        @if !report.latency.is_empty() {
            section.card { h2 { "Latency after the warm-up" } (html::table(&latency::table(&report.latency))) }
        }
        (html::settings_and_machine(&report.settings(), &report.machine))
    }
}

fn headlines(report: &RunReport) -> Vec<(String, String)> {
    let measured = &report.measured;
    let mut tiles = Vec::new();
    if measured.requests > 0 {
        let when = if measured.requests < report.requests {
            " after warm-up"
        } else {
            ""
        };
        tiles.push((
            format!("hit ratio{when}"),
            format_percent(measured.hit_ratio),
        ));
        tiles.push((
            "operations a second".to_owned(),
            format_brief(measured.ops_per_sec),
        ));
    }
    for (kind, latency) in report.latency.iter().take(2) {
        tiles.push((
            format!("p99 of {}", kind.label()),
            format_duration(latency.p99_ns as f64),
        ));
    }
    if report.flash_bytes > 0 {
        tiles.push((
            "written to flash".to_owned(),
            format_size(report.totals.flash_bytes_written),
        ));
    }
    tiles
}

/// Plots `figure` for each pair of consecutive timeline points, wherever it returns a value.
fn over_time(
    report: &RunReport,
    name: &str,
    figure: impl Fn(&TimelinePoint, &TimelinePoint) -> Option<f64>,
) -> Line {
    let befores = [TimelinePoint::default()]
        .into_iter()
        .chain(report.timeline.iter().copied());
    let steps = befores.zip(&report.timeline);
    let points = steps.filter_map(|(before, now)| Some((now.seconds, figure(&before, now)?)));
    Line {
        name: name.to_owned(),
        points: points.collect(),
    }
}

fn per_second(report: &RunReport, name: &str, total: fn(&TimelinePoint) -> u64) -> Line {
    over_time(report, name, |before, now| {
        let seconds = now.seconds - before.seconds;
        (seconds > 0.0).then(|| total(now).saturating_sub(total(before)) as f64 / seconds)
    })
}

fn time_chart(report: &RunReport, title: &str, note: &str, y: Axis, lines: Vec<Line>) -> Markup {
    let has_warmup = report.measured.requests < report.requests;
    let chart = LineChart {
        x: Axis::Linear(|seconds| format!("{} s", format_brief(seconds))),
        y,
        lines,
        warmup_until: has_warmup.then_some(report.seconds - report.measured.seconds),
    };
    chart.render(title, note)
}

fn hit_ratio(report: &RunReport) -> Markup {
    let of_gets = |name: &str, hits: fn(&TimelinePoint) -> u64| {
        over_time(report, name, |before, now| {
            let (hits, gets) = (
                hits(now).saturating_sub(hits(before)),
                now.gets - before.gets,
            );
            (gets > 0).then(|| share(hits, gets).min(1.0))
        })
    };
    let mut lines = vec![of_gets("all hits", |moment| moment.hits)];
    if report.flash_bytes > 0 {
        lines.push(of_gets("from flash", |moment| moment.flash_hits));
    }
    time_chart(
        report,
        "Hit ratio",
        "share of gets, over time",
        Axis::SHARE,
        lines,
    )
}

fn throughput(report: &RunReport) -> Markup {
    let lines = vec![
        per_second(report, "operations", |moment| moment.ops),
        per_second(report, "gets", |moment| moment.gets),
    ];
    time_chart(
        report,
        "Throughput",
        "calls a second",
        Axis::Linear(format_brief),
        lines,
    )
}

fn flash_writes(report: &RunReport) -> Markup {
    let lines = vec![per_second(report, "written", |moment| {
        moment.flash_bytes_written
    })];
    time_chart(report, "Flash writes", "bytes a second", Axis::Bytes, lines)
}

fn latencies(report: &RunReport) -> Markup {
    let lines = report.latency.iter().map(|(kind, latency)| Line {
        name: kind.label().to_owned(),
        points: (0..).map(f64::from).zip(latency.nanos()).collect(),
    });
    let chart = LineChart {
        x: Axis::Named(&PERCENTILE_NAMES),
        y: Axis::Decades(format_duration),
        lines: lines.collect(),
        warmup_until: None,
    };
    let note = match report.open_loop {
        true => "from when each request was due",
        false => "from when each call was made",
    };
    chart.render("Latency percentiles", note)
}

fn shard_load(report: &RunReport) -> Markup {
    let total = report.shard_ops.iter().sum();
    let bar = |(shard, &ops): (usize, &u64)| Bar {
        label: format!("shard {shard}"),
        value: ops as f64,
        text: format!(
            "{} ({})",
            format_count(ops),
            format_percent(share(ops, total))
        ),
        colour: 0,
    };
    let bars: Vec<Bar> = report.shard_ops.iter().enumerate().map(bar).collect();
    html::bar_chart("Load per shard", "gets, writes and removes", &bars)
}
