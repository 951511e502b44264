//! Stopping and starting warm: the state directory, the records that tie it to flash, and the
//! order in which they are written.

mod dir;
mod flash;
mod inspect;
mod report;
mod run_records;

pub(crate) use dir::StateDir;
pub(crate) use flash::{read_run, slice_id};
pub use inspect::{Inspection, inspect};
pub use report::Recovery;
pub(crate) use run_records::RunRecordWriter;
