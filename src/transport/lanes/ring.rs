//! A bounded ring buffer with one producer and one consumer.
//!
//! Each slot has its own sequence number, so a waiting consumer polls one cache line and gets the
//! value in that same line. The producer reads the consumer's position only when the ring seems to
//! be full.

use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::sync::{AtomicU32, UnsafeCell};

struct RingSlot<T> {
    /// One more than the position that was last written to this slot.
    sequence: AtomicU32,
    value: UnsafeCell<MaybeUninit<T>>,
}

#[repr(align(64))]
struct Producer {
    position: AtomicU32,
    /// The position at which the ring would be full, given the consumer's position as last read.
    limit: AtomicU32,
}

#[repr(align(64))]
struct Consumer {
    position: AtomicU32,
}

pub(super) struct Ring<T> {
    slots: Box<[RingSlot<T>]>,
    producer: Producer,
    consumer: Consumer,
}

// SAFETY: each value is written by the producer and then read once by the consumer. The slot's
// sequence number orders the read after the write.
unsafe impl<T: Send> Sync for Ring<T> {}

impl<T> Ring<T> {
    pub const fn bytes(capacity: usize) -> usize {
        size_of::<Self>() + capacity * size_of::<RingSlot<T>>()
    }

    pub fn new(capacity: usize) -> Self {
        assert!(capacity.is_power_of_two());
        let new_slot = |_| RingSlot {
            sequence: AtomicU32::new(0),
            value: UnsafeCell::new(MaybeUninit::uninit()),
        };
        Self {
            slots: (0..capacity).map(new_slot).collect(),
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
    fn slot(&self, position: u32) -> &RingSlot<T> {
        &self.slots[position as usize & (self.slots.len() - 1)]
    }

    /// Adds `value`, or returns it if the ring is full.
    ///
    /// # Safety
    /// Every other `push` must happen before or after this call, never concurrently.
    #[inline]
    pub unsafe fn push(&self, value: T) -> Result<(), T> {
        let position = self.producer.position.load(Relaxed);
        if position == self.producer.limit.load(Relaxed) {
            let consumed = self.consumer.position.load(Acquire);
            let limit = consumed.wrapping_add(self.slots.len() as u32);
            if position == limit {
                return Err(value);
            }
            self.producer.limit.store(limit, Relaxed);
        }
        let (slot, next) = (self.slot(position), position.wrapping_add(1));
        // SAFETY: the consumer has finished with this slot, and will not read its value again
        // before the sequence number changes.
        slot.value
            .with_mut(|cell| unsafe { cell.write(MaybeUninit::new(value)) });
        slot.sequence.store(next, Release);
        self.producer.position.store(next, Relaxed);
        Ok(())
    }

    /// Whether the consumer would find nothing.
    #[inline]
    pub fn is_empty(&self) -> bool {
        let position = self.consumer.position.load(Relaxed);
        self.slot(position).sequence.load(Acquire) != position.wrapping_add(1)
    }

    /// Takes the oldest value.
    ///
    /// # Safety
    /// Every other `pop` must happen before or after this call, never concurrently.
    #[inline]
    pub unsafe fn pop(&self) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let position = self.consumer.position.load(Relaxed);
        let slot = self.slot(position);
        // SAFETY: the sequence number shows that the slot has been written, and the value is read
        // only this once.
        let value = slot.value.with(|cell| unsafe { cell.read().assume_init() });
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
