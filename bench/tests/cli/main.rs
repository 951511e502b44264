//! Drives the `slabtier-bench` binary as a user would, on traces that the tests generate.

mod compare;
mod formats;
mod replay;
mod run;
mod support;
