//! The public report of what opening a cache recovered.

use std::fmt;

use slabtier_shards::persistence::TierRecovery;

/// What a cache recovered when it was opened, and why it did not recover more.
/// [`Cache::recovery`](crate::Cache::recovery) returns it. It displays as one line, for a log.
///
/// # Examples
/// ```
/// use slabtier::{Cache, ColdReason, MIB};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("state");
/// let open = || Cache::builder().dram(16 * MIB).state_dir(&path).open();
///
/// let cache = open()?;
/// assert_eq!(cache.recovery().dram.cold, Some(ColdReason::New));
/// cache.blocking().insert("user:1", "Ada")?;
/// cache.blocking().close()?;
///
/// let recovery = open()?.recovery();
/// assert_eq!((recovery.dram.items, recovery.dram.cold), (1, None));
/// println!("{recovery}"); // DRAM has kept 1 items
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Recovery {
    /// Whether the cache recovered from a run that did not finish closing, such as a killed
    /// process. This is `false` if nothing of that run could be used.
    pub was_killed: bool,
    /// What the DRAM tier recovered.
    pub dram: TierRecovery,
    /// What the flash tier recovered, or `None` if the cache has no flash.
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
