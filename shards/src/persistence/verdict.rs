//! Whether what the state directory and flash hold can be trusted. Each is good only together with
//! the other half of its run: a run that wrote to one alone has made the other stale.

use std::fmt;

use super::Run;

/// Why a tier started without some or all of its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ColdReason {
    /// Nothing had been stored there.
    New,
    /// The settings do not keep this tier: DRAM without a state directory, or warm restarts are off.
    NotKept,
    /// The last run had no state directory, and did not finish closing.
    NotClosed,
    /// The last run did not finish closing, and since then the machine has restarted or the state
    /// directory has been copied.
    Crashed,
    /// The state directory and flash are not from the same run. One was deleted, replaced by
    /// another copy, or left out of a run.
    Mismatched,
    /// A size, the layout, the shards, the pools or the use of versions has changed.
    Changed,
    /// What was saved fails its checks.
    Damaged,
    /// When the last run ended, flash had been switched off or was being cleared.
    Abandoned,
}

impl fmt::Display for ColdReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::New => "nothing had been stored",
            Self::NotKept => "the settings do not keep it",
            Self::NotClosed => "the last run did not finish closing, and had no state directory",
            Self::Crashed => "the last run did not finish closing, and the machine has restarted or the state directory is a copy",
            Self::Mismatched => "the state directory and flash are not from the same run",
            Self::Changed => "the settings have changed",
            Self::Damaged => "what was saved is damaged",
            Self::Abandoned => "it had been switched off or was being cleared",
        })
    }
}

/// What the state directory, or flash, says of the last run that used it.
#[derive(Clone, Debug)]
pub enum Half {
    /// This run has none.
    Unused,
    /// It holds no record.
    Empty,
    /// Its record cannot be read.
    Damaged,
    /// Its record.
    Run(Run),
}

/// How a run starts.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// The run that it goes on from, if any.
    pub earlier: Option<Run>,
    /// Why DRAM starts cold, if that is known already.
    pub dram: Option<ColdReason>,
    /// And why flash does.
    pub flash: Option<ColdReason>,
}

/// The run that both halves agree on.
fn last_run<'a>(state: &'a Half, flash: &'a Half) -> Result<&'a Run, ColdReason> {
    let require = |holds: bool, run: &'a Run| holds.then_some(run).ok_or(ColdReason::Mismatched);
    match (state, flash) {
        (Half::Damaged, _) | (_, Half::Damaged) => Err(ColdReason::Damaged),
        (Half::Run(state), Half::Run(flash)) => {
            // Flash is the last to be marked as closed, and takes a new token between two writes
            // of the state's record. Attempts to open can share a token, but each has a higher serial.
            let is_same = state.trusted_tokens().contains(&flash.token)
                && flash.first_serial <= state.first_serial
                && (state.is_closed || !flash.is_closed);
            require(is_same && state.has_flash && flash.has_state_dir, state)
        }
        (Half::Run(state), _) => require(!state.has_flash, state),
        (_, Half::Run(flash)) => require(!flash.has_state_dir, flash),
        _ => Err(ColdReason::New),
    }
}

impl Verdict {
    /// Nothing is kept.
    pub fn cold(reason: ColdReason) -> Self {
        Self {
            earlier: None,
            dram: Some(reason),
            flash: Some(reason),
        }
    }

    /// For a run with the settings of `now`, that finds these halves.
    pub fn of(now: &Run, state: &Half, flash: &Half) -> Self {
        let usable = last_run(state, flash).and_then(|last| match last {
            Run {
                is_closed: false,
                has_state_dir: false,
                ..
            } => Err(ColdReason::NotClosed),
            _ if !last.is_closed && last.place != now.place => Err(ColdReason::Crashed),
            _ if (last.shards, last.has_versions) != (now.shards, now.has_versions) => {
                Err(ColdReason::Changed)
            }
            _ => Ok(last),
        });
        let tier = |was_there: bool, is_same: bool| match was_there {
            true => (!is_same).then_some(ColdReason::Changed),
            false => Some(ColdReason::New),
        };
        let mut verdict = usable.map_or_else(Self::cold, |last| Self {
            dram: tier(last.has_state_dir, last.slab_bytes == now.slab_bytes),
            flash: tier(last.has_flash, last.flash_layout == now.flash_layout),
            earlier: Some(last.clone()),
        });
        if !now.has_state_dir {
            verdict.dram = Some(ColdReason::NotKept);
        }
        verdict
    }
}
