//! A bounded ring with one producer and one consumer.
//!
//! Each entry carries its own turn, so a waiting consumer watches one cache line and gets the
//! value with it. The producer looks at the consumer's position only when it seems to be full.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU32, UnsafeCell};

struct Entry<T> {
    /// One more than the position that was last written here.
    turn: AtomicU32,
    value: UnsafeCell<MaybeUninit<T>>,
}

#[repr(align(64))]
struct Producer {
    position: AtomicU32,
    /// The position at which the ring was last known to be full.
    limit: AtomicU32,
}

#[repr(align(64))]
struct Consumer {
    position: AtomicU32,
}

pub(super) struct Ring<T> {
    entries: Box<[Entry<T>]>,
    producer: Producer,
    consumer: Consumer,
}

// SAFETY: each value is written by the producer and then read once by the consumer, ordered by
// its entry's turn.
unsafe impl<T: Send> Sync for Ring<T> {}

impl<T> Ring<T> {
    pub const fn bytes(capacity: usize) -> usize {
        size_of::<Self>() + capacity * size_of::<Entry<T>>()
    }

    pub fn new(capacity: usize) -> Self {
        assert!(capacity.is_power_of_two());
        let new_entry = |_| Entry {
            turn: AtomicU32::new(0),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        };
        Self {
            entries: (0..capacity).map(new_entry).collect(),
            producer: Producer {
                position: AtomicU32::new(0),
                limit: AtomicU32::new(capacity as u32),
            },
            consumer: Consumer {
                position: AtomicU32::new(0),
            },
        }
    }

    #[inline]
    fn entry(&self, position: u32) -> &Entry<T> {
        &self.entries[position as usize & (self.entries.len() - 1)]
    }

    /// Adds `value`, or gives it back if the ring is full.
    ///
    /// # Safety
    /// Every other `push` happens before or after this one.
    #[inline]
    pub unsafe fn push(&self, value: T) -> Result<(), T> {
        let position = self.producer.position.load(Relaxed);
        if position == self.producer.limit.load(Relaxed) {
            let consumed = self.consumer.position.load(Acquire);
            let limit = consumed.wrapping_add(self.entries.len() as u32);
            if position == limit {
                return Err(value);
            }
            self.producer.limit.store(limit, Relaxed);
        }
        let (entry, next) = (self.entry(position), position.wrapping_add(1));
        // SAFETY: the consumer has left this entry, and will not return before the turn changes.
        entry
            .value
            .with_mut(|cell| unsafe { cell.write(MaybeUninit::new(value)) });
        entry.turn.store(next, Release);
        self.producer.position.store(next, Relaxed);
        Ok(())
    }

    /// Whether the consumer would find nothing.
    #[inline]
    pub fn is_empty(&self) -> bool {
        let position = self.consumer.position.load(Relaxed);
        self.entry(position).turn.load(Acquire) != position.wrapping_add(1)
    }

    /// Takes the oldest value.
    ///
    /// # Safety
    /// Every other `pop` happens before or after this one.
    #[inline]
    pub unsafe fn pop(&self) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let position = self.consumer.position.load(Relaxed);
        let entry = self.entry(position);
        // SAFETY: the turn says that the entry is written, and it is read only this once.
        let value = entry
            .value
            .with(|cell| unsafe { cell.read().assume_init() });
        self.consumer
            .position
            .store(position.wrapping_add(1), Release);
        Some(value)
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        // SAFETY: `&mut self` leaves no other consumer.
        while unsafe { self.pop() }.is_some() {}
    }
}
