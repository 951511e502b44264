//! A scenario is one run: a workload, the settings of a cache, and the load to put on that cache.
//! The commands `run`, `replay` and `sweep` differ only in the scenarios that they build.
//!
//! `spec` defines a scenario, `cachebench` reads scenarios from CacheBench's configs, and `runner`
//! runs them.

pub mod cachebench;
mod runner;
mod spec;

pub use self::runner::run_all;
pub use self::spec::{Scenario, ScenarioArgs, WorkloadSpec};
