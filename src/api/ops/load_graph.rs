//! Which load waits for which, in all the caches of the process, so that loaders that would wait for
//! each other in a circle fail instead. A load waits for another while its loader leads or follows that
//! other load. A load that no loader has asked for is not recorded.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::transport::lanes::Latch;
use crate::{Error, ErrorKind, Item, Result};

/// The outcome of a load, which is `None` if its leader was dropped. Its address names the load.
pub(super) type LoadOutcome = Latch<Option<Result<Item>>>;

thread_local! {
    /// The load whose loader this thread is running.
    static CURRENT: RefCell<Option<Arc<LoadOutcome>>> = const { RefCell::new(None) };
}

/// For each load, those that it waits for.
fn waits() -> MutexGuard<'static, BTreeMap<usize, Vec<usize>>> {
    static WAITS: Mutex<BTreeMap<usize, Vec<usize>>> = Mutex::new(BTreeMap::new());
    WAITS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `loader`, which must not panic, as the loader of `load`.
pub(super) async fn run_as<T>(load: &Arc<LoadOutcome>, loader: impl Future<Output = T>) -> T {
    let (mut loader, mut load) = (pin!(loader), Some(load.clone()));
    poll_fn(|cx| {
        swap_current(&mut load);
        let poll = loader.as_mut().poll(cx);
        swap_current(&mut load);
        poll
    })
    .await
}

fn swap_current(load: &mut Option<Arc<LoadOutcome>>) {
    // This fails only while the thread ends, and then for both swaps.
    let _ = CURRENT.try_with(|current| std::mem::swap(&mut *current.borrow_mut(), load));
}

/// Records that the first load waits for the second, until it is dropped.
pub(super) struct Wait([Arc<LoadOutcome>; 2]);

impl Wait {
    /// Records that the caller is about to wait for `load`, if the caller is a loader.
    pub fn for_load(load: &Arc<LoadOutcome>) -> Result<Option<Self>> {
        let Ok(Some(current)) = CURRENT.try_with(|current| current.borrow().clone()) else {
            return Ok(None);
        };
        let [from, to] = [&current, load].map(|load| Arc::as_ptr(load).addr());
        let mut waits = waits();
        let (mut unvisited, mut seen) = (vec![to], BTreeSet::new());
        while let Some(next) = unvisited.pop() {
            if next == from {
                return Err(Error::new(
                    ErrorKind::WouldDeadlock,
                    "loaders wait for each other in a circle: this key's load waits for the loader that asks for it",
                ));
            }
            if seen.insert(next) {
                unvisited.extend(waits.get(&next).into_iter().flatten());
            }
        }
        waits.entry(from).or_default().push(to);
        Ok(Some(Self([current, load.clone()])))
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let [from, to] = self.0.each_ref().map(|load| Arc::as_ptr(load).addr());
        let mut waits = waits();
        let targets = waits.entry(from).or_default();
        if let Some(at) = targets.iter().position(|&other| other == to) {
            targets.swap_remove(at);
        }
        if targets.is_empty() {
            waits.remove(&from);
        }
    }
}
