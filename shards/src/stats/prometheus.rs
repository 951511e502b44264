//! A snapshot in Prometheus's text format. The names are those of the structs' fields, with a
//! prefix for a tier or a loss turned into a label.

use std::collections::BTreeMap;

use super::histogram::MAX_VALUE;
use super::{ClassStats, EngineStats, Histogram, Metric, PoolStats, Snapshot, Stats};

/// The samples of one name, which must stand together.
#[derive(Default)]
struct Family {
    kind: &'static str,
    helps: Vec<String>,
    samples: String,
}

#[derive(Default)]
struct Families(BTreeMap<String, Family>);

impl Families {
    fn family(&mut self, name: &str, kind: &'static str, help: String) -> &mut String {
        let family = self.0.entry(name.to_owned()).or_default();
        family.kind = kind;
        if !family.helps.contains(&help) {
            family.helps.push(help);
        }
        &mut family.samples
    }

    fn add<T>(&mut self, prefix: &str, labels: &str, metrics: &[Metric<T>], numbers: &T) {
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
            let (name, kind) = match metric.is_level {
                true => (format!("slabtier_{prefix}{name}"), "gauge"),
                false => (format!("slabtier_{prefix}{name}_total"), "counter"),
            };
            let sample = format!("{name}{{{labels}{label}}} {}\n", (metric.read)(numbers));
            self.family(&name, kind, help).push_str(&sample);
        }
    }

    /// Its bins end just below each power of two. No sum is kept.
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
    /// The snapshot in Prometheus's text format, version 0.0.4. [`Stats`] are given for each shard.
    /// Pools, classes and engines are summed over the shards, to keep the series few.
    pub fn to_prometheus(&self) -> String {
        let mut families = Families::default();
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
        let text = |(name, family): (String, Family)| {
            let (help, kind) = (family.helps.join(" "), family.kind);
            format!(
                "# HELP {name} {help}\n# TYPE {name} {kind}\n{}",
                family.samples
            )
        };
        families.0.into_iter().map(text).collect()
    }
}
