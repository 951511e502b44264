//! Formats a snapshot as Prometheus text.
//!
//! A series is named after its field. A `dram_` or `flash_` prefix becomes the label `tier`, and a
//! `lost_` prefix becomes the label `cause`.

use std::collections::BTreeMap;

use super::engines::EngineStats;
use super::histogram::{Histogram, MAX_VALUE};
use super::metric::Metric;
use super::pools::{ClassStats, PoolStats};
use super::shard::Stats;
use super::snapshot::Snapshot;

/// The samples of one metric name, which the format requires to be adjacent.
#[derive(Default)]
struct MetricFamily {
    kind: &'static str,
    helps: Vec<String>,
    samples: String,
}

#[derive(Default)]
struct MetricFamilies(BTreeMap<String, MetricFamily>);

impl MetricFamilies {
    fn family(&mut self, name: &str, kind: &'static str, help: String) -> &mut String {
        let family = self.0.entry(name.to_owned()).or_default();
        family.kind = kind;
        if !family.helps.contains(&help) {
            family.helps.push(help);
        }
        &mut family.samples
    }

    fn add<T>(&mut self, prefix: &str, labels: &str, metrics: &[Metric<T>], stats: &T) {
        for metric in metrics {
            let (name, label, help) = match metric.name.split_once('_') {
                Some((tier @ ("dram" | "flash"), name)) => (
                    name,
                    format!(",tier=\"{tier}\""),
                    format!("{tier}:{}", metric.help),
                ),
                Some(("lost", cause)) => (
                    "lost",
                    format!(",cause=\"{cause}\""),
                    "Items that left without being removed or replaced.".into(),
                ),
                _ => (metric.name, String::new(), metric.help.trim().into()),
            };
            let (name, kind) = match metric.is_gauge {
                true => (format!("slabtier_{prefix}{name}"), "gauge"),
                false => (format!("slabtier_{prefix}{name}_total"), "counter"),
            };
            let sample = format!("{name}{{{labels}{label}}} {}\n", (metric.read)(stats));
            self.family(&name, kind, help).push_str(&sample);
        }
    }

    /// Adds a histogram whose buckets end just below each power of two. It has no `_sum` series.
    fn add_histogram(&mut self, labels: &str, (name, help, histogram): (&str, &str, &Histogram)) {
        // Prometheus counts time in seconds.
        let (name, per_unit) = match name.strip_suffix("_micros") {
            Some(name) => (format!("slabtier_engine_{name}_seconds"), 1e6),
            None => (format!("slabtier_engine_{name}"), 1.0),
        };
        let samples = self.family(&name, "histogram", help.trim().into());
        for bound in (3..=MAX_VALUE.ilog2()).map(|power| (1 << power) - 1) {
            let within = histogram
                .bins()
                .take_while(|&(greatest, _)| greatest <= bound);
            let count: u64 = within.map(|(_, count)| count).sum();
            let bound = bound as f64 / per_unit;
            *samples += &format!("{name}_bucket{{{labels},le=\"{bound}\"}} {count}\n");
        }
        let count = histogram.count();
        *samples += &format!("{name}_bucket{{{labels},le=\"+Inf\"}} {count}\n");
        *samples += &format!("{name}_count{{{labels}}} {count}\n");
    }
}

fn escaped(name: &str) -> String {
    name.replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
}

impl Snapshot {
    /// Formats the snapshot in Prometheus's text format, version 0.0.4.
    ///
    /// [`Stats`] are exported per shard. Pools, size classes and flash engines are summed over the
    /// shards, to limit the number of series.
    ///
    /// # Examples
    /// ```
    /// # use slabtier_shards as slabtier;
    /// /// The content type and the body of a response to `GET /metrics`.
    /// fn metrics_page(snapshot: &slabtier::Snapshot) -> (&'static str, String) {
    ///     ("text/plain; version=0.0.4", snapshot.to_prometheus())
    /// }
    /// ```
    pub fn to_prometheus(&self) -> String {
        let mut families = MetricFamilies::default();
        for (number, shard) in self.shards.iter().enumerate() {
            families.add(
                "",
                &format!("shard=\"{number}\""),
                Stats::METRICS,
                &shard.stats,
            );
        }
        for pool in &self.pools {
            let labels = format!("pool=\"{}\"", escaped(&pool.name));
            families.add("pool_", &labels, PoolStats::METRICS, pool);
            for class in &pool.classes {
                let labels = format!("{labels},class=\"{}\"", class.chunk_bytes);
                families.add("class_", &labels, ClassStats::METRICS, class);
            }
        }
        for (number, pair) in self.stats.flash_pairs.iter().enumerate() {
            for (name, engine) in [("small", &pair.small), ("large", &pair.large)] {
                let labels = format!("pair=\"{number}\",engine=\"{name}\"");
                families.add("engine_", &labels, EngineStats::METRICS, engine);
                (engine.histograms())
                    .for_each(|histogram| families.add_histogram(&labels, histogram));
            }
        }
        let text = |(name, family): (String, MetricFamily)| {
            let (help, kind) = (family.helps.join(" "), family.kind);
            format!(
                "# HELP {name} {help}\n# TYPE {name} {kind}\n{}",
                family.samples
            )
        };
        families.0.into_iter().map(text).collect()
    }
}
