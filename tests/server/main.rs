//! `slabtier-server` as its clients see it, on loopback. A test that needs another program is
//! skipped with a message where that is missing, unless `SLABTIER_REQUIRE_TOOLS` is set.

mod clocks;
#[path = "../common/mod.rs"]
mod common;
mod differential;
mod lifecycle;
mod limits;
mod protocol;
mod support;
mod third_party;
