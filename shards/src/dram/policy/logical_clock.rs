//! A pool's logical clock, which ticks each time that an item is put at the head of a queue. Items
//! are stamped with logical time, which costs no read of the real clock.
//!
//! A list of marks converts logical time to real time. Marks are thinned as they age, so an age in
//! milliseconds is right to about a tenth of itself.

const MAX_MARKS: usize = 512;
/// Thinning keeps a mark if the gap to the next mark is more than its age divided by this.
const GAP_DIVISOR: u64 = 16;

#[derive(Clone, Copy)]
struct TimeMark {
    /// The logical clock had reached this by `millis`.
    logical: u64,
    millis: u64,
}

/// The clock has a cache line of its own, since every borrower of the shard writes it.
#[derive(Default)]
#[repr(align(64))]
pub struct LogicalClock {
    /// The logical time. Items store its low 32 bits.
    logical: u64,
    marked: u64,
    millis: u64,
    /// Oldest first.
    marks: Vec<TimeMark>,
}

impl LogicalClock {
    pub const BYTES: usize = MAX_MARKS * size_of::<TimeMark>();

    #[inline]
    pub fn now(&self) -> u32 {
        self.logical as u32
    }

    /// Moves logical time on, and returns it.
    #[inline]
    pub fn tick(&mut self) -> u32 {
        self.logical += 1;
        self.now()
    }

    /// Makes sure that `stamp`, of an item from an earlier run, is not in the future.
    pub fn advance_to(&mut self, stamp: u32) {
        match stamp.wrapping_sub(self.now()) {
            _ if self.logical == 0 => self.logical = 1 << 32 | u64::from(stamp),
            ahead @ ..0x8000_0000 => self.logical += u64::from(ahead),
            _ => {}
        }
    }

    /// The logical time since `stamp`.
    #[inline]
    pub fn age(&self, stamp: u32) -> u32 {
        self.now().wrapping_sub(stamp)
    }

    /// Records the real time.
    #[inline]
    pub fn mark(&mut self, millis: u64) {
        if self.millis != millis {
            self.millis = millis;
        }
        if self.marked != self.logical {
            self.marked = self.logical;
            self.add_mark();
        }
    }

    fn add_mark(&mut self) {
        let (logical, millis) = (self.logical, self.millis);
        match self.marks.last_mut() {
            Some(last) if last.millis == millis => last.logical = logical,
            _ => self.marks.push(TimeMark { logical, millis }),
        }
        if self.marks.len() == MAX_MARKS {
            let mut later = u64::MAX;
            self.marks.reverse();
            self.marks.retain(|mark| {
                let is_kept = later - mark.millis > (millis - mark.millis) / GAP_DIVISOR;
                later = if is_kept { mark.millis } else { later };
                is_kept
            });
            self.marks.reverse();
        }
    }

    /// The real time since `stamp`.
    pub fn age_millis(&self, stamp: u32) -> u64 {
        let logical = self.logical.saturating_sub(self.age(stamp).into());
        let at = self.marks.partition_point(|mark| mark.logical < logical);
        (self.marks.get(at)).map_or(0, |mark| self.millis.saturating_sub(mark.millis))
    }
}
