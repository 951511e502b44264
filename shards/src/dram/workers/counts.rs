//! Counts of recent events. They decay from period to period, so that they follow the traffic.

/// The share of a count that is kept at the end of each period.
pub const DECAY: f32 = 15.0 / 16.0;
/// A count below this becomes zero. Left alone it would end up subnormal, which is slow.
pub const NEGLIGIBLE: f32 = 0.001;

#[derive(Clone, Copy, Default)]
pub struct DecayingCount {
    in_period: u32,
    level: f32,
}

impl DecayingCount {
    #[inline]
    pub fn count(&mut self) {
        self.in_period = self.in_period.saturating_add(1);
    }

    /// Ends a period, and returns the decayed count.
    pub fn end_period(&mut self) -> f32 {
        self.level = self.level * DECAY + std::mem::take(&mut self.in_period) as f32;
        if self.level < NEGLIGIBLE {
            self.level = 0.0;
        }
        self.level
    }
}

/// Counts inserts of new keys, and among them the *returns*: keys that were evicted a short time
/// before, and so would have been hits with a little more memory.
#[derive(Default)]
pub struct InsertCounts {
    inserts: DecayingCount,
    returns: DecayingCount,
}

impl InsertCounts {
    #[inline]
    pub fn count(&mut self, is_return: bool) {
        self.inserts.count();
        if is_return {
            self.returns.count();
        }
    }

    /// Ends a period. Returns the inserts, and the returns less the false positives that the
    /// ghosts' short fingerprints are expected to give.
    pub fn end_period(&mut self) -> (f32, f32) {
        let (inserts, returns) = (self.inserts.end_period(), self.returns.end_period());
        (inserts, (returns - inserts / 256.0).max(0.0))
    }
}
