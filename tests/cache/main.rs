//! The cache as its users see it: the public API, real threads and real files. A test that needs
//! loop devices, two processors or NUMA is skipped with a message where the host lacks them, unless
//! `SLABTIER_REQUIRE_TOOLS` is set.

mod admission;
mod allocations;
mod attach;
mod backends;
mod bad_disks;
mod basics;
mod borrowing;
mod cancellation;
mod clocks;
#[path = "../common/mod.rs"]
mod common;
mod devices;
mod direct_read_races;
mod direct_reads;
mod encryption;
mod engines;
mod file_systems;
mod flash_damage;
mod formats;
mod get_or_load;
mod held_items;
mod inline;
mod items;
mod key_walks;
mod killing;
mod large_values;
mod linearizability;
mod loop_device;
mod memory;
mod observability;
mod opening;
mod pools;
mod process;
mod removal_listener;
mod restart;
mod runtime;
mod size_classes;
mod soak;
mod state_mismatch;
mod state_space;
mod stress;
mod structured;
mod support;
mod tiers;
mod wakers;
mod write_once;
mod write_through;
