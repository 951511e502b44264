//! Admission: which of the items that DRAM evicts are written to flash.
//!
//! For each evicted item, `controller.rs` asks the policy and then the write budget
//! (`write_limiter.rs`). To add a policy, give it a constructor and a `Rule` in `policy.rs`, and
//! a variant in `policy_state.rs`. If it allocates, add its memory to `memory_bytes` in
//! `controller.rs`.

mod config;
mod controller;
mod history;
mod learned;
mod policy;
mod policy_state;
mod request;
mod rng;
#[cfg(test)]
mod tests;
mod write_limiter;

pub use config::AdmissionConfig;
pub(crate) use controller::AdmissionController;
pub use policy::{Admission, AdmissionPolicy, Candidate};
pub(crate) use request::AdmissionRequest;
pub use write_limiter::WriteLimitConfig;
