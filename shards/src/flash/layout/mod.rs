//! How a shard's slice of the device and its memory are divided among the engines.

mod memory;
mod places;
mod plan;
mod pooled;
mod tables;

pub(super) use tables::TierHeader;
