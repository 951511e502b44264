//! Pins lent to other threads. A pin count is not atomic, so a thread that is done with a chunk
//! does not touch it: it pushes its lease on a stack, and the shard unpins the chunk later.
//! Leases are reused, so lending allocates nothing once it is warm.

use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::ChunkRef;
use super::mapping::Mapping;
use super::sync::{AtomicPtr, AtomicUsize};

const MAX_SPARE_NODES: usize = 256;
/// The top of the stack once the lender is gone.
const CLOSED: *mut Node = ptr::dangling_mut();

#[repr(align(128))]
struct Home {
    returned: AtomicPtr<Node>,
    _mapping: Arc<Mapping>,
}

struct Node {
    holders: AtomicUsize,
    next: *mut Node,
    chunk: ChunkRef,
    home: Arc<Home>,
}

/// One pin on a chunk, which keeps the arena mapped. Clones share it.
pub(super) struct Lease(NonNull<Node>);

// SAFETY: holders share only atomics and fields that nobody writes while the node is lent.
unsafe impl Send for Lease {}
// SAFETY: as above.
unsafe impl Sync for Lease {}

impl Lease {
    fn holders(&self) -> &AtomicUsize {
        // SAFETY: the node lives for as long as it has a holder.
        unsafe { &(*self.0.as_ptr()).holders }
    }
}

impl Clone for Lease {
    fn clone(&self) -> Self {
        self.holders().fetch_add(1, Relaxed);
        Self(self.0)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.holders().load(Acquire) != 1 && self.holders().fetch_sub(1, AcqRel) != 1 {
            return;
        }
        let node = self.0.as_ptr();
        // SAFETY: the last holder owns the node, and through it the home, until the exchange
        // succeeds. Neither is used after that.
        unsafe {
            let returned = &raw const (*Arc::as_ptr(&(*node).home)).returned;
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

/// The shard's end.
pub(super) struct Lender {
    home: Arc<Home>,
    /// Nodes taken off the stack and not yet looked at.
    backlog: Cell<*mut Node>,
    #[expect(clippy::vec_box, reason = "nodes are lent by address")]
    spare: RefCell<Vec<Box<Node>>>,
}

impl Lender {
    pub fn new(mapping: Arc<Mapping>) -> Self {
        Self {
            home: Arc::new(Home {
                returned: AtomicPtr::default(),
                _mapping: mapping,
            }),
            backlog: Cell::new(ptr::null_mut()),
            spare: RefCell::default(),
        }
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.borrow().is_empty()
    }

    /// Takes over one pin on `chunk`, until `collect` gives it back.
    pub fn lend(&self, chunk: ChunkRef) -> Lease {
        let mut node = self.spare.borrow_mut().pop().unwrap_or_else(|| {
            Box::new(Node {
                holders: AtomicUsize::new(1),
                next: ptr::null_mut(),
                chunk,
                home: self.home.clone(),
            })
        });
        node.holders.store(1, Relaxed);
        node.chunk = chunk;
        Lease(NonNull::from(Box::leak(node)))
    }

    /// Passes up to `limit` returned pins to `unpin`. True if more may be left.
    pub fn collect(&self, limit: usize, mut unpin: impl FnMut(ChunkRef)) -> bool {
        for _ in 0..limit {
            if self.backlog.get().is_null() && !self.home.returned.load(Relaxed).is_null() {
                self.backlog
                    .set(self.home.returned.swap(ptr::null_mut(), Acquire));
            }
            let Some(node) = self.pop_backlog() else {
                return false;
            };
            unpin(self.recycle(node));
        }
        true
    }

    fn recycle(&self, node: Box<Node>) -> ChunkRef {
        let (chunk, mut spare) = (node.chunk, self.spare.borrow_mut());
        if spare.len() < MAX_SPARE_NODES {
            spare.push(node);
        }
        chunk
    }

    /// The chunk that `lease` pins. Panics if it is another lender's.
    pub fn chunk_of(&self, lease: &Lease) -> ChunkRef {
        // SAFETY: the node lives for as long as it has a holder, and nobody writes it meanwhile.
        let node = unsafe { lease.0.as_ref() };
        assert!(Arc::ptr_eq(&node.home, &self.home));
        node.chunk
    }

    /// Takes back the pin of a lease that has no clones.
    pub fn take_back(&self, lease: Lease) -> ChunkRef {
        self.chunk_of(&lease);
        assert_eq!(lease.holders().load(Acquire), 1);
        let node = std::mem::ManuallyDrop::new(lease).0;
        // SAFETY: the node came from `lend`'s box, and this was its only holder.
        self.recycle(unsafe { Box::from_raw(node.as_ptr()) })
    }

    fn pop_backlog(&self) -> Option<Box<Node>> {
        let top = NonNull::new(self.backlog.get())?;
        // SAFETY: the node came from `lend`'s box, and its last holder gave it up to the stack.
        let node = unsafe { Box::from_raw(top.as_ptr()) };
        self.backlog.set(node.next);
        Some(node)
    }
}

impl Drop for Lender {
    fn drop(&mut self) {
        while self.pop_backlog().is_some() {}
        self.backlog.set(self.home.returned.swap(CLOSED, Acquire));
        while self.pop_backlog().is_some() {}
    }
}
