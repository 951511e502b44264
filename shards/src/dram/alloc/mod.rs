//! The memory that items live in: an arena of slabs, each cut into the chunks of one size class.
//! Nothing here knows of keys, indexes or eviction policies.

pub mod allocator;
pub mod layout;
pub mod persistent;
pub mod releaser;
pub mod sizes;
pub mod slab;
pub mod space;
