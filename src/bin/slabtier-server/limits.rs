//! The protocol's fixed limits on keys and command lines.

pub const MAX_KEY_BYTES: usize = 250;
pub const MAX_LINE_BYTES: usize = 4 << 10;
/// The limit for `get`, `gets`, `gat` and `gats`, which take any number of keys.
pub const MAX_GET_LINE_BYTES: usize = 1 << 20;
