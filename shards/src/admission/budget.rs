//! One shard's write budget: credit that grows with time, and is spent by bytes on the device.
//!
//! An item is paid for when it is admitted, since its write may be a buffer or a whole log away.
//! Whatever the device is then sent beyond those payments is charged too: padding, merges,
//! reinsertions and tombstones. That can leave a debt, and nothing is admitted until it is repaid.

use super::judge::Merit;

const MILLIS_PER_DAY: i128 = 24 * 60 * 60 * 1000;
/// Credit is kept for at least this long, or it would be lost between two looks at the clock.
const MIN_BURST_MILLIS: i128 = 10;
/// The last of the credit, this much time's worth, goes only to items of rising merit.
const RESERVE_MILLIS: i128 = 1000;

/// One shard's share of a write budget.
#[derive(Clone, Copy, Debug)]
pub struct WriteLimitConfig {
    /// The average that is allowed.
    pub bytes_per_day: u64,
    /// The most credit that can be saved up.
    pub burst_bytes: u64,
}

/// Credit is in units of which a byte is [`MILLIS_PER_DAY`], so that no rate is rounded.
pub(super) struct WriteLimiter {
    per_milli: i128,
    credit: i128,
    max_credit: i128,
    reserve: i128,
    /// Paid for, and not yet seen to be written.
    prepaid_bytes: u64,
    written_bytes: u64,
    now_millis: u64,
}

fn cost(bytes: u64) -> i128 {
    i128::from(bytes) * MILLIS_PER_DAY
}

impl WriteLimiter {
    /// It starts without credit, so that restarting is no way around it.
    pub fn new(config: WriteLimitConfig, now_millis: u64) -> Self {
        let per_milli = i128::from(config.bytes_per_day);
        let max_credit = cost(config.burst_bytes).max(per_milli * MIN_BURST_MILLIS);
        Self {
            per_milli,
            credit: 0,
            max_credit,
            reserve: (per_milli * RESERVE_MILLIS).min(max_credit / 2),
            prepaid_bytes: 0,
            written_bytes: 0,
            now_millis,
        }
    }

    /// Brings the credit up to date, given all that has been written so far.
    pub fn settle(&mut self, now_millis: u64, written_bytes: u64) {
        let new_bytes = written_bytes - self.written_bytes;
        let unpaid_bytes = new_bytes.saturating_sub(self.prepaid_bytes);
        self.prepaid_bytes -= new_bytes - unpaid_bytes;
        let earned = self.per_milli * i128::from(now_millis - self.now_millis);
        self.credit = (self.credit - cost(unpaid_bytes) + earned).min(self.max_credit);
        (self.now_millis, self.written_bytes) = (now_millis, written_bytes);
    }

    /// Whether there is credit for an item of `merit`. Size plays no part, or large items would
    /// never have their turn.
    pub fn allows(&self, merit: Merit) -> bool {
        self.credit > (self.reserve as f32 * (1.0 - merit)) as i128
    }

    /// Whether the debt, if any, is less than `bytes`.
    pub fn owes_less_than(&self, bytes: usize) -> bool {
        self.credit > -cost(bytes as u64)
    }

    pub fn prepay(&mut self, bytes: usize) {
        self.prepaid_bytes += bytes as u64;
        self.credit -= cost(bytes as u64);
    }
}
