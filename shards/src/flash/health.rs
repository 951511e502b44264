//! When to stop trusting the device. Reads, writes and checksums each have a history of their
//! own, so that a full disk is noticed though its reads succeed.

use std::fmt::Display;

/// Flash is switched off when this many of the last 64 of one kind have failed.
const MAX_FAILURES: u32 = 32;

#[derive(Clone, Copy, Debug)]
pub(super) enum Check {
    Read,
    Write,
    Checksum,
}

#[derive(Default)]
pub(super) struct Health {
    /// One bit for each of the last 64 outcomes, set for a failure.
    failures: [u64; 3],
    verdict: Option<String>,
}

impl Health {
    pub fn pass(&mut self, check: Check) {
        self.failures[check as usize] <<= 1;
    }

    pub fn fail(&mut self, check: Check, error: &dyn Display) {
        let history = &mut self.failures[check as usize];
        // The first of a run of errors is news. The rest are counted, and shown when debugging.
        if *history == 0 {
            tracing::warn!(?check, %error, "flash error");
        } else {
            tracing::debug!(?check, %error, "flash error");
        }
        *history = *history << 1 | 1;
        if history.count_ones() >= MAX_FAILURES {
            self.verdict = Some(format!("repeated errors, the last of them: {error}"));
        }
    }

    /// Why flash should be switched off, if it should.
    pub fn take_verdict(&mut self) -> Option<String> {
        self.verdict.take()
    }
}
