//! Workloads, each of which is a stream of requests: `built_in`, `mix` for a CacheBench config, and
//! `replay` for a trace. A workload knows nothing of caches or threads, and keeps no state per key.

mod built_in;
mod choice;
mod hash;
mod mix;
mod popularity;
mod replay;
mod sizes;
mod stream;
pub mod synthetic;

pub use self::built_in::BuiltInWorkload;
pub use self::choice::WeightedChoice;
pub use self::hash::{mix_bits, scale_below};
pub use self::mix::{Action, MixSpec, MixWorkload, PoolMix};
pub use self::popularity::Popularity;
pub use self::replay::{ReplaySpec, ReplayWorkload};
pub use self::sizes::SizeDistribution;
pub use self::stream::{KeyedRequest, Workload};
