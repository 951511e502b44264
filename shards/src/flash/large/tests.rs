//! Properties of the index's references to entries.

use proptest::prelude::*;

use super::entry_ref::EntryRef;
use crate::KeyHasher;
use crate::testing::seeded;

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_slot_never_understates_its_entry(sectors in prop_oneof![1..300usize, 1..=8193usize], unit in any::<u32>()) {
        let entry = EntryRef::new(KeyHasher::new(1).key(b"k").hash, unit, sectors, 5);
        prop_assert!((sectors..=sectors + sectors / 16).contains(&entry.sectors()));
        prop_assert!(entry.unit() == unit as usize && entry.is_from(5) && !entry.is_from(6));
    }
}
