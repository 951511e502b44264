//! The definition of a scenario, and the flags that change it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Args;

use crate::driver::check::CheckLevel;
use crate::driver::{LoadArgs, LoadSpec, Pace};
use crate::input::trace;
use crate::request::MAX_VALUE_BYTES;
use crate::setup::{CacheArgs, CacheSpec, SweepSettings};
use crate::units::{self, parse_size};
use crate::workload::synthetic::ZIPF_EXPONENT;
use crate::workload::{MixSpec, ReplaySpec};

const BUILT_IN_VALUE_BYTES: u32 = 4000;

/// Where a scenario's requests come from.
#[derive(Clone)]
pub enum WorkloadSpec {
    BuiltIn {
        keys: u64,
        value_bytes: u32,
    },
    Mix {
        mix: Arc<MixSpec>,
        /// The usual sizes of a key with its value.
        item_bytes: Vec<usize>,
    },
    Trace(ReplaySpec),
}

/// Everything that defines one run.
#[derive(Clone)]
pub struct Scenario {
    pub title: String,
    pub workload: WorkloadSpec,
    pub cache: CacheSpec,
    pub load: LoadSpec,
    /// Whether the requests go to the null cache, so that the run measures the load generator
    /// alone.
    pub uses_null_cache: bool,
}

/// The flags that `run`, `replay` and `sweep` share.
#[derive(Args)]
pub struct ScenarioArgs {
    /// Bytes in each value [default: 4000 for the built-in workload; for a trace, its own sizes, or
    /// 100 if it has none]
    #[arg(long, value_name = "SIZE", value_parser = parse_value_size, help_heading = "Workload")]
    value_size: Option<u32>,

    #[command(flatten)]
    cache: CacheArgs,

    #[command(flatten)]
    pub load: LoadArgs,
}

fn parse_value_size(text: &str) -> Result<u32, String> {
    let bytes = u32::try_from(parse_size(text)?).ok();
    (bytes.filter(|bytes| *bytes <= MAX_VALUE_BYTES)).ok_or_else(|| {
        format!(
            "it must be at most {}",
            units::format_size(MAX_VALUE_BYTES.into())
        )
    })
}

impl Scenario {
    pub fn new(title: String, workload: WorkloadSpec, cache: CacheSpec, load: LoadSpec) -> Self {
        Self {
            title,
            workload,
            cache,
            load,
            uses_null_cache: false,
        }
    }

    pub fn built_in(keys: u64) -> Self {
        let title = format!(
            "Zipf {ZIPF_EXPONENT} over {} keys",
            units::format_count(keys)
        );
        let value_bytes = BUILT_IN_VALUE_BYTES;
        let workload = WorkloadSpec::BuiltIn { keys, value_bytes };
        Self::new(
            title,
            workload,
            CacheSpec::default(),
            LoadSpec::new(CheckLevel::History),
        )
    }

    pub fn replay(replay: ReplaySpec) -> Self {
        let names: Vec<String> = replay
            .files
            .iter()
            .map(|path| trace::name_of(path))
            .collect();
        let load = LoadSpec::new(CheckLevel::Bytes);
        Self::new(
            names.join(", "),
            WorkloadSpec::Trace(replay),
            CacheSpec::default(),
            load,
        )
    }

    /// Applies the flags, which override what a config says. Fails if they contradict the scenario.
    pub fn with_flags(mut self, args: &ScenarioArgs, point: SweepSettings) -> Result<Self> {
        args.cache.apply(point, &mut self.cache);
        let is_trace = self.is_trace();
        args.load.apply(&mut self.load, is_trace)?;
        match &mut self.workload {
            WorkloadSpec::BuiltIn { value_bytes, .. } => {
                *value_bytes = args.value_size.unwrap_or(*value_bytes)
            }
            WorkloadSpec::Mix { .. } => ensure!(
                args.value_size.is_none(),
                "--value-size does not go with a config, which has sizes of its own"
            ),
            WorkloadSpec::Trace(replay) => {
                replay.value_bytes = args.value_size;
                replay.is_uniform = self.cache.is_limited_by_items_alone();
                ensure!(
                    self.load.check != CheckLevel::History,
                    "--check history needs a generated workload: a trace's keys are not numbered"
                );
            }
        }
        let is_closed = matches!(self.load.pace, Pace::Closed);
        ensure!(
            self.load.generators.unwrap_or(1) == 1 || (is_closed && !is_trace),
            "a trace, or a run with a rate, has one generator: leave out --generators"
        );
        Ok(self)
    }

    pub fn is_trace(&self) -> bool {
        matches!(self.workload, WorkloadSpec::Trace(_))
    }

    /// The number of keys whose write history is tracked.
    pub fn history_keys(&self) -> u64 {
        match &self.workload {
            _ if self.load.check != CheckLevel::History => 0,
            WorkloadSpec::BuiltIn { keys, .. } => *keys,
            WorkloadSpec::Mix { mix, .. } => mix.keys,
            WorkloadSpec::Trace(_) => 0,
        }
    }
}
