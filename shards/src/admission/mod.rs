//! Which of the items that DRAM evicts are worth a write to flash, and whether the write budget
//! has room for them. This file has the settings and their memory.

mod budget;
mod controller;
mod history;
mod judge;
mod learned;
mod offer;
mod policy;
mod rng;
#[cfg(test)]
mod tests;

pub use budget::WriteLimitConfig;
pub(crate) use controller::AdmissionController;
pub(crate) use offer::AdmissionRequest;
pub use policy::{Admission, AdmissionPolicy, Candidate};

use crate::FlashConfig;
use history::History;
use learned::Learned;
use policy::Rule;

/// A history recalls keys for several times as long as flash holds items, at 4 bytes each. This
/// gives that to items of 128 bytes, so more is never needed.
const FLASH_BYTES_PER_HISTORY_BYTE: u64 = 8;

/// The settings of one shard's admission. By default all is admitted.
#[derive(Clone, Debug, Default)]
pub struct AdmissionConfig {
    /// What is worth writing.
    pub policy: Admission,
    /// How much may be written.
    pub budget: Option<WriteLimitConfig>,
    /// The most memory for recalling keys, which the policies that do so share. By default it
    /// is a sixteenth of the shard's.
    pub history_bytes: Option<usize>,
}

impl AdmissionConfig {
    /// Says what is wrong with `policy`, if anything.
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

    /// All the memory that admission can come to hold, in a shard with `flash`.
    pub(crate) fn memory_bytes(&self, budget_bytes: usize, flash: &FlashConfig) -> usize {
        let history_bytes = self.bytes_per_history(budget_bytes, flash);
        let policies = self.policy.0.leaves().into_iter().map(|rule| match rule {
            Rule::RejectFirst => history_bytes,
            Rule::Learned { .. } => history_bytes + Learned::BYTES,
            _ => 0,
        });
        policies.sum::<usize>() + usize::from(!self.admits_all()) * AdmissionController::BYTES
    }

    /// Whether any part of the policy is the user's own.
    pub fn has_custom_policy(&self) -> bool {
        (self.policy.0.leaves().iter()).any(|rule| matches!(rule, Rule::Custom(_)))
    }

    fn admits_all(&self) -> bool {
        matches!(self.policy.0, Rule::All) && self.budget.is_none()
    }

    fn bytes_per_history(&self, budget_bytes: usize, flash: &FlashConfig) -> usize {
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
        History::bytes_within(useful_bytes.min(shared_bytes / histories.max(1)))
    }
}

impl Rule {
    /// The policies that it is made of.
    fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::And(rules) | Self::Or(rules) => rules.iter().flat_map(Self::leaves).collect(),
            rule => vec![rule],
        }
    }
}
