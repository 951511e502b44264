//! What the flash engines for small and for large items did, and the cache's advice on their sizes.

use serde::Serialize;
use slabtier::{Advice, EngineStats, PairStats};

use super::table::LabeledLines;
use crate::stats::share;
use crate::units::format_size;

#[derive(Serialize)]
pub struct EnginePairReport {
    small: EngineReport,
    large: EngineReport,
    advice: Vec<String>,
}

#[derive(Serialize)]
struct EngineReport {
    capacity_bytes: u64,
    items_admitted: u64,
    items_reinserted: u64,
    bytes_admitted: u64,
    bytes_written: u64,
}

impl EnginePairReport {
    pub fn new(pair: &PairStats) -> Self {
        let engine = |stats: &EngineStats| EngineReport {
            capacity_bytes: stats.capacity_bytes,
            items_admitted: stats.items_admitted,
            items_reinserted: stats.items_reinserted,
            bytes_admitted: stats.bytes_admitted,
            bytes_written: stats.bytes_written,
        };
        Self {
            small: engine(&pair.small),
            large: engine(&pair.large),
            advice: pair.advice().iter().map(Advice::to_string).collect(),
        }
    }

    pub fn lines(&self) -> LabeledLines {
        let engines = [
            ("  small items", &self.small),
            ("  large items", &self.large),
        ];
        let used = engines
            .into_iter()
            .filter(|(_, engine)| engine.items_admitted > 0);
        let written = used.map(|(label, engine)| {
            let ratio = share(engine.bytes_written, engine.bytes_admitted);
            let (written, space) = (
                format_size(engine.bytes_written),
                format_size(engine.capacity_bytes),
            );
            (
                label,
                format!("{written} to {space} ({ratio:.2} for each byte admitted)"),
            )
        });
        written
            .chain(
                self.advice
                    .iter()
                    .map(|advice| ("  advice", advice.clone())),
            )
            .collect()
    }
}
