//! DRAM and flash as one store: the lookup and the write that every call is built on, and the moves of
//! items between the tiers.

mod awaited;
mod copies;
mod hybrid;
mod loads;
mod lower;
mod pieces;
mod restore;
mod turns;
mod write;

pub(crate) use copies::{DramCopy, ItemCopy};
pub(crate) use hybrid::Tiers;
pub use hybrid::first_serial_at;
pub use loads::Load;
pub(crate) use lower::{BackgroundSink, LowerTier, is_expired};
pub(crate) use pieces::PieceKey;
pub(crate) use restore::range_bits;
pub use turns::Turn;
pub(crate) use turns::TurnFor;
pub(crate) use write::{Change, OldItem};
