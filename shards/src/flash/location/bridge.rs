//! Old names, until their callers have moved.

pub(in crate::flash) use super::read::ReadTarget as Engine;
