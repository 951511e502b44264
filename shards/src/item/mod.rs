//! What an item is made of in both tiers: its key, its stored record and, for a value that is
//! split into pieces, its manifest.

pub mod key;
pub mod manifest;
pub mod record;
