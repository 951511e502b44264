//! How much of an engine pair a closing cache may fill with the items that DRAM holds. Those are written
//! hottest first, so writing too many would push the hottest out again.

/// The share of the small-item and of the large-item engine that closing may fill. Buckets fill unevenly.
const FILLED_PERCENT: [usize; 2] = [60, 90];

/// The sizes that decide how much closing may write.
#[derive(Clone, Copy)]
pub(super) enum ClosingSpace {
    /// What the small-item and the large-item engine can hold.
    Fixed([usize; 2]),
    Pooled {
        /// What the engines can hold together.
        usable_bytes: usize,
        /// What the small-item engine has now, and what it takes for the fewest items.
        small_bytes: usize,
        min_small_bytes: usize,
    },
}

#[derive(Default)]
pub(super) struct ClosingBudget {
    /// The bytes of small and of large items that closing has written.
    written_bytes: [usize; 2],
    is_spent: [bool; 2],
    /// If closing may push old items out, the most bytes that it writes. It cannot then rely on every clean
    /// item's copy.
    pub displacing_bytes: Option<usize>,
    /// Nothing more will be inserted.
    pub is_finishing: bool,
    /// The most that the regions will hold at the end, which their index must grow for.
    pub final_region_bytes: usize,
}

impl ClosingBudget {
    pub fn new(displacing_bytes: Option<usize>, final_region_bytes: usize) -> Self {
        Self {
            displacing_bytes,
            final_region_bytes,
            ..Self::default()
        }
    }

    /// The space that the small and the large items need, if `bytes` more go to one of the engines.
    fn needed_bytes(&self, is_large: bool, bytes: usize) -> [usize; 2] {
        let mut written_bytes = self.written_bytes;
        written_bytes[usize::from(is_large)] += bytes;
        [0, 1].map(|engine| written_bytes[engine] * 100 / FILLED_PERCENT[engine])
    }

    /// The space that the small items written so far need, and the same for the large items.
    pub fn needs(&self) -> [usize; 2] {
        self.needed_bytes(false, 0)
    }

    /// Whether an item of `bytes` fits. After one has not, no colder item of its engine does.
    pub fn has_room_for(&mut self, is_large: bool, bytes: usize, space: ClosingSpace) -> bool {
        let (engine, needs @ [small, large]) =
            (usize::from(is_large), self.needed_bytes(is_large, bytes));
        self.is_spent[engine] |= match space {
            ClosingSpace::Fixed(capacities) => needs[engine] > capacities[engine],
            ClosingSpace::Pooled {
                usable_bytes,
                small_bytes,
                min_small_bytes,
            } => {
                let small = if small == 0 {
                    0
                } else {
                    small + min_small_bytes
                };
                // The small-item engine does not shrink while the cache closes.
                (is_large || small > small_bytes) && small.max(small_bytes) + large > usable_bytes
            }
        };
        !self.is_spent[engine]
    }

    pub fn record_write(&mut self, is_large: bool, bytes: usize) {
        self.written_bytes[usize::from(is_large)] += bytes;
    }

    pub fn has_room(&self) -> bool {
        self.is_spent != [true; 2]
    }
}
