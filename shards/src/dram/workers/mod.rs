//! The workers, which decide what DRAM should do by itself. A worker returns a decision and changes
//! no pool. `maintenance.rs` applies the decisions.
//!
//! The rebalancer and the optimizer run each time that a set amount has been evicted, so they keep
//! pace with any load and cost an idle cache nothing. The time between two runs is a *period*. The
//! reaper runs by the clock.

mod counts;
pub mod optimizer;
pub mod reaper;
pub mod rebalancer;
#[cfg(test)]
mod tests;
