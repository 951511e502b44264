//! The settings of a cache: the builder, the settings of flash, and their deserialization.

mod admission;
mod builder;
#[cfg(feature = "serde")]
mod deserialize;
mod engines;
mod flash;

pub use admission::{Admission, AdmissionPolicy, Candidate, WriteBudget};
pub use builder::Builder;
pub use engines::{Advice, EngineStats, Engines, Histogram, PairStats, Reclaim, Reinsertion};
#[cfg(feature = "aes")]
pub use flash::AesXts;
pub(crate) use flash::MemberKind;
pub use flash::{Cipher, Flash};
