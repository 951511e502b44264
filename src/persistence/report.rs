//! What `open` found.

use std::fmt;

use slabtier_shards::persistence::TierRecovery;

/// What a cache started with, and why not with more. It displays as one line.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Recovery {
    /// Whether it goes on from a run that did not finish closing.
    pub was_killed: bool,
    /// What DRAM started with.
    pub dram: TierRecovery,
    /// What flash did, if there is any.
    pub flash: Option<TierRecovery>,
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.was_killed {
            "after a kill, "
        } else {
            ""
        })?;
        for (name, tier) in [("DRAM", Some(&self.dram)), ("; flash", self.flash.as_ref())] {
            match tier.map(|tier| (tier.items, tier.cold)) {
                None => {}
                Some((0, Some(reason))) => write!(f, "{name} starts empty: {reason}")?,
                Some((items, Some(reason))) => {
                    write!(f, "{name} has kept only {items} items: {reason}")?
                }
                Some((items, None)) => write!(f, "{name} has kept {items} items")?,
            }
        }
        Ok(())
    }
}
