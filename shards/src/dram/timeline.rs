//! From logical time to the clock's. Items carry only the former, which costs no look at a clock.
//! Marks are thinned as they age, so an age is right to about a tenth of itself.

const MAX_MARKS: usize = 512;
/// A mark is kept if it is this share of its age before the next.
const GAP_SHARE: u64 = 16;

#[derive(Clone, Copy)]
struct Mark {
    /// All that was stamped up to this had been by `millis`.
    logical: u64,
    millis: u64,
}

/// It has a cache line of its own, since every borrower of the shard writes it.
#[derive(Default)]
#[repr(align(64))]
pub struct Timeline {
    /// Logical time: how often an item has been put at the head of a queue. Items keep 32 bits.
    logical: u64,
    marked: u64,
    millis: u64,
    /// Oldest first.
    marks: Vec<Mark>,
}

impl Timeline {
    pub const BYTES: usize = MAX_MARKS * size_of::<Mark>();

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
    pub fn pass(&mut self, stamp: u32) {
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

    /// Notes the clock's time.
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
            _ => self.marks.push(Mark { logical, millis }),
        }
        if self.marks.len() == MAX_MARKS {
            let mut later = u64::MAX;
            self.marks.reverse();
            self.marks.retain(|mark| {
                let is_kept = later - mark.millis > (millis - mark.millis) / GAP_SHARE;
                later = if is_kept { mark.millis } else { later };
                is_kept
            });
            self.marks.reverse();
        }
    }

    /// The clock's time since `stamp`.
    pub fn age_millis(&self, stamp: u32) -> u64 {
        let logical = self.logical.saturating_sub(self.age(stamp).into());
        let at = self.marks.partition_point(|mark| mark.logical < logical);
        (self.marks.get(at)).map_or(0, |mark| self.millis.saturating_sub(mark.millis))
    }
}
