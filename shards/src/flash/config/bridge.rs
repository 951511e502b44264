//! Settings that are still defined above the engines, until they have moved here.

pub(in crate::flash) use crate::flash::reads::BYTES_PER_READ;
pub(super) use crate::flash::select::Selector;
