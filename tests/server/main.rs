//! `slabtier-server` as its clients see it, on loopback. A test that needs another program says so
//! and passes where that is absent, unless `SLABTIER_REQUIRE_TOOLS` is set.

mod compared;
mod limits;
mod protocol;
mod running;
mod support;
mod tools;
