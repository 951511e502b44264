//! The admission settings of one shard, and their validation.

use super::history::AccessHistory;
use super::policy::{Admission, Rule};
use super::write_limiter::WriteLimitConfig;
use crate::FlashConfig;

/// Caps the size of a history. A history spends 4 bytes on a key, and remembers keys for several
/// times as long as flash holds items. This ratio is enough for that even with 128-byte items.
const FLASH_BYTES_PER_HISTORY_BYTE: u64 = 8;

/// One shard's admission settings. The default admits everything.
#[derive(Clone, Debug, Default)]
pub struct AdmissionConfig {
    /// Decides which evicted items are worth a write.
    pub policy: Admission,
    /// Limits the write rate. `None` is no limit.
    pub budget: Option<WriteLimitConfig>,
    /// The most memory for access histories, shared by the policies that keep one. The default is a
    /// sixteenth of the shard's memory.
    pub history_bytes: Option<usize>,
}

impl AdmissionConfig {
    /// Validates `policy`.
    ///
    /// # Errors
    /// Returns a message for the user if a probability is not between 0 and 1.
    pub fn check(policy: &Admission) -> Result<(), String> {
        policy.0.leaves().into_iter().try_for_each(|rule| {
            let (name, chance) = match rule {
                Rule::Probability(probability) => ("probability", probability),
                Rule::Learned { min_chance } => ("learned", min_chance),
                _ => return Ok(()),
            };
            match (0.0..=1.0).contains(chance) {
                true => Ok(()),
                false => Err(format!(
                    "`Admission::{name}` is given {chance}, and takes from 0 to 1"
                )),
            }
        })
    }

    /// Whether any part of the policy is an [`Admission::custom`].
    pub fn has_custom_policy(&self) -> bool {
        (self.policy.0.leaves().iter()).any(|rule| matches!(rule, Rule::Custom(_)))
    }

    pub(super) fn admits_all(&self) -> bool {
        matches!(self.policy.0, Rule::All) && self.budget.is_none()
    }

    /// The memory that each policy with a history gets, in a shard of `budget_bytes`.
    pub(super) fn bytes_per_history(&self, budget_bytes: usize, flash: &FlashConfig) -> usize {
        let has_history = |rule: &&Rule| matches!(rule, Rule::RejectFirst | Rule::Learned { .. });
        let histories = self
            .policy
            .0
            .leaves()
            .into_iter()
            .filter(has_history)
            .count();
        let useful_bytes = (flash.request.bytes / FLASH_BYTES_PER_HISTORY_BYTE) as usize;
        let shared_bytes = self.history_bytes.unwrap_or(budget_bytes / 16);
        AccessHistory::bytes_within(useful_bytes.min(shared_bytes / histories.max(1)))
    }
}
