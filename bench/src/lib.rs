//! The code of `slabtier-bench`, slabtier's load generator. `docs/bench.md` is its manual.
//!
//! **This library is not a stable API.** It exists only so that the binary and the programs in
//! `benches/` can share code, and any release may change it.
//!
//! A module imports only from the rows below its own:
//!
//! | module | job |
//! |---|---|
//! | `commands`, `microbench` | the command line; the helpers of `benches/` |
//! | `scenario` | defines one run, from flags or a CacheBench config, and runs it |
//! | `report` | presents results as text, JSON and HTML |
//! | `driver` | sends requests to a cache, times the calls and checks the values |
//! | `setup`, `workload` | opens the cache; produces the requests |
//! | `input` | reads traces and other files |
//! | `system`, `request`, `stats`, `units` | the operating system, and small shared definitions |

#![doc(hidden)]
#![forbid(unsafe_code)]

mod commands;
mod driver;
mod input;
pub mod microbench;
mod report;
mod request;
mod scenario;
mod setup;
mod stats;
mod system;
mod units;
mod workload;

pub use self::commands::run_command_line;
