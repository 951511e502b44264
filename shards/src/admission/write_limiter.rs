//! Enforces one shard's write budget: a token bucket whose credit grows with time and is spent on
//! bytes written to the device.
//!
//! An item is charged when it is admitted, because its write may come a buffer or a whole log
//! later. Bytes that the device receives beyond those charges are charged too: padding, merges,
//! reinsertions and tombstones. The credit can therefore go negative, and no new item is admitted
//! until it has recovered.

/// How much a policy wants an admitted item on flash, from 0 to 1. It matters only when the write
/// budget is nearly spent.
pub(super) type Priority = f32;
/// The priority given by policies that only answer yes or no.
pub(super) const MAX_PRIORITY: Priority = 1.0;

const MILLIS_PER_DAY: i128 = 24 * 60 * 60 * 1000;
/// The bucket holds at least this much time's credit. A smaller one would overflow between two
/// readings of the clock.
const MIN_BURST_MILLIS: i128 = 10;
/// The last second's worth of credit is a reserve: the less of it is left, the higher the priority
/// that an item needs.
const RESERVE_MILLIS: i128 = 1000;

/// One shard's share of a write budget.
#[derive(Clone, Copy, Debug)]
pub struct WriteLimitConfig {
    /// The average write rate allowed.
    pub bytes_per_day: u64,
    /// The most credit that can be saved up.
    pub burst_bytes: u64,
}

/// One byte costs [`MILLIS_PER_DAY`] units of credit, so that any daily rate is a whole number of
/// units per millisecond.
pub(super) struct WriteLimiter {
    per_milli: i128,
    credit: i128,
    max_credit: i128,
    reserve: i128,
    /// Bytes that were charged at admission and have not been written yet.
    prepaid_bytes: u64,
    written_bytes: u64,
    now_millis: u64,
}

fn cost(bytes: u64) -> i128 {
    i128::from(bytes) * MILLIS_PER_DAY
}

impl WriteLimiter {
    /// Starts with no credit, so that restarting the cache cannot get around the budget.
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

    /// Adds the credit earned since the last call, and charges for writes that were not prepaid.
    /// `written_bytes` is the shard's total so far.
    pub fn refill(&mut self, now_millis: u64, written_bytes: u64) {
        let new_bytes = written_bytes - self.written_bytes;
        let unpaid_bytes = new_bytes.saturating_sub(self.prepaid_bytes);
        self.prepaid_bytes -= new_bytes - unpaid_bytes;
        let earned = self.per_milli * i128::from(now_millis - self.now_millis);
        self.credit = (self.credit - cost(unpaid_bytes) + earned).min(self.max_credit);
        (self.now_millis, self.written_bytes) = (now_millis, written_bytes);
    }

    /// Whether there is credit for an item of `priority`. The item's size is ignored, or small
    /// items would starve large ones.
    pub fn allows(&self, priority: Priority) -> bool {
        self.credit > (self.reserve as f32 * (1.0 - priority)) as i128
    }

    /// Whether the debt, if any, is less than `bytes`.
    pub fn owes_less_than(&self, bytes: usize) -> bool {
        self.credit > -cost(bytes as u64)
    }

    /// Charges for an admitted item before it is written.
    pub fn prepay(&mut self, bytes: usize) {
        self.prepaid_bytes += bytes as u64;
        self.credit -= cost(bytes as u64);
    }
}
