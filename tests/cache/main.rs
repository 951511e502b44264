//! The cache as its users see it: the public API, real threads and real files.

mod admission;
mod basics;
mod damage;
mod devices;
mod dropping;
mod encryption;
mod engines;
mod history;
mod items;
mod killing;
mod large;
mod listening;
mod loading;
mod memory;
mod mismatch;
mod opening;
mod pools;
mod process;
mod recorded;
mod restart;
mod runtime;
mod stress;
mod structured;
mod support;
mod tiers;
