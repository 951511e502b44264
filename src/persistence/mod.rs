//! The I/O of warm restarts: the state directory, the run records there and on flash, and the order
//! in which they are written. The rules and formats are in `slabtier_shards::persistence`.

mod flash;
mod inspect;
mod record_writer;
mod recovery;
mod state_dir;
mod syncer;

pub(crate) use flash::{read_run, read_superblock, slice_id};
pub use inspect::{Inspection, inspect};
pub(crate) use record_writer::RunRecordWriter;
pub use recovery::Recovery;
pub(crate) use state_dir::StateDir;
