//! Pins that the shard hands to other threads. The count in a header is not atomic, so a thread
//! that is done with a chunk does not touch the count. It pushes its pin's node on a stack, and the
//! shard unpins the chunk later. Nodes are reused, so in a steady state a pin allocates nothing.

use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::header::ChunkRef;
use super::mapping::Mapping;
use super::sync::{AtomicPtr, AtomicUsize};

const MAX_SPARE_NODES: usize = 256;
/// The top of the stack once the issuer has been dropped.
const CLOSED: *mut PinNode = ptr::dangling_mut();

/// Where dropped pins wait for the shard. Every node refers to it, so every pin keeps the arena
/// mapped.
#[repr(align(128))]
struct ReturnStack {
    returned: AtomicPtr<PinNode>,
    _mapping: Arc<Mapping>,
}

struct PinNode {
    holders: AtomicUsize,
    next: *mut PinNode,
    chunk: ChunkRef,
    stack: Arc<ReturnStack>,
}

/// One pin on a chunk, which keeps the arena mapped. Clones share it.
pub(super) struct RemotePin(NonNull<PinNode>);

// SAFETY: holders share only atomics, and fields that nobody writes while the node has a holder.
unsafe impl Send for RemotePin {}
// SAFETY: as above.
unsafe impl Sync for RemotePin {}

impl RemotePin {
    fn holders(&self) -> &AtomicUsize {
        // SAFETY: the node lives for as long as it has a holder.
        unsafe { &(*self.0.as_ptr()).holders }
    }
}

impl Clone for RemotePin {
    fn clone(&self) -> Self {
        self.holders().fetch_add(1, Relaxed);
        Self(self.0)
    }
}

impl Drop for RemotePin {
    fn drop(&mut self) {
        if self.holders().load(Acquire) != 1 && self.holders().fetch_sub(1, AcqRel) != 1 {
            return;
        }
        let node = self.0.as_ptr();
        // SAFETY: the last holder owns the node, and through it the stack, until the exchange
        // succeeds. Neither is used after that.
        unsafe {
            let returned = &raw const (*Arc::as_ptr(&(*node).stack)).returned;
            let mut top = (*returned).load(Relaxed);
            while top != CLOSED {
                (*node).next = top;
                // Release: our reads of the value come before the shard reuses its chunk.
                match (*returned).compare_exchange_weak(top, node, Release, Relaxed) {
                    Ok(_) => return,
                    Err(newer) => top = newer,
                }
            }
            drop(Box::from_raw(node));
        }
    }
}

/// The shard's side: issues remote pins, and collects those that have been dropped.
pub(super) struct RemotePinIssuer {
    stack: Arc<ReturnStack>,
    /// Nodes taken off the stack and not yet looked at.
    backlog: Cell<*mut PinNode>,
    issued: Cell<usize>,
    #[expect(clippy::vec_box, reason = "pins refer to their nodes by address")]
    spare: RefCell<Vec<Box<PinNode>>>,
}

impl RemotePinIssuer {
    pub fn new(mapping: Arc<Mapping>) -> Self {
        Self {
            stack: Arc::new(ReturnStack {
                returned: AtomicPtr::default(),
                _mapping: mapping,
            }),
            backlog: Cell::new(ptr::null_mut()),
            issued: Cell::new(0),
            spare: RefCell::default(),
        }
    }

    /// How many pins have been issued and not yet collected.
    #[inline(always)]
    pub fn issued(&self) -> usize {
        self.issued.get()
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.borrow().is_empty()
    }

    /// Wraps one existing pin on `chunk`. Once the result has been dropped, `collect` reports the
    /// pin.
    pub fn issue(&self, chunk: ChunkRef) -> RemotePin {
        let mut node = self.spare.borrow_mut().pop().unwrap_or_else(|| {
            Box::new(PinNode {
                holders: AtomicUsize::new(1),
                next: ptr::null_mut(),
                chunk,
                stack: self.stack.clone(),
            })
        });
        node.holders.store(1, Relaxed);
        node.chunk = chunk;
        self.issued.set(self.issued() + 1);
        RemotePin(NonNull::from(Box::leak(node)))
    }

    /// Passes up to `limit` returned pins to `unpin`. True if more may be left.
    pub fn collect(&self, limit: usize, mut unpin: impl FnMut(ChunkRef)) -> bool {
        for _ in 0..limit {
            if self.backlog.get().is_null() && !self.stack.returned.load(Relaxed).is_null() {
                self.backlog
                    .set(self.stack.returned.swap(ptr::null_mut(), Acquire));
            }
            let Some(node) = self.pop_backlog() else {
                return false;
            };
            unpin(self.recycle(node));
        }
        true
    }

    fn recycle(&self, node: Box<PinNode>) -> ChunkRef {
        let (chunk, mut spare) = (node.chunk, self.spare.borrow_mut());
        self.issued.set(self.issued() - 1);
        if spare.len() < MAX_SPARE_NODES {
            spare.push(node);
        }
        chunk
    }

    /// The chunk of `pin`. Panics if the pin is from another issuer.
    pub fn chunk_of(&self, pin: &RemotePin) -> ChunkRef {
        // SAFETY: the node lives for as long as it has a holder, and nobody writes it meanwhile.
        let node = unsafe { pin.0.as_ref() };
        assert!(Arc::ptr_eq(&node.stack, &self.stack));
        node.chunk
    }

    /// Unwraps a pin that has no clones, and returns its chunk.
    pub fn take_back(&self, pin: RemotePin) -> ChunkRef {
        self.chunk_of(&pin);
        assert_eq!(pin.holders().load(Acquire), 1);
        let node = std::mem::ManuallyDrop::new(pin).0;
        // SAFETY: the node came from `issue`'s box, and this was its only holder.
        self.recycle(unsafe { Box::from_raw(node.as_ptr()) })
    }

    fn pop_backlog(&self) -> Option<Box<PinNode>> {
        let top = NonNull::new(self.backlog.get())?;
        // SAFETY: the node came from `issue`'s box, and its last holder gave it up to the stack.
        let node = unsafe { Box::from_raw(top.as_ptr()) };
        self.backlog.set(node.next);
        Some(node)
    }
}

impl Drop for RemotePinIssuer {
    fn drop(&mut self) {
        while self.pop_backlog().is_some() {}
        self.backlog.set(self.stack.returned.swap(CLOSED, Acquire));
        while self.pop_backlog().is_some() {}
    }
}
