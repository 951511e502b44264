//! The handle for tasks on a shard's core.

use std::rc::Rc;

use crate::router::Router;
use crate::runtime::Core;

/// The cache, as a task from [`Cache::spawn_on`](crate::Cache::spawn_on) sees it. Keys of this
/// core's shards are served in place, with no message, lock or atomic operation. Others are
/// routed to their cores.
#[derive(Clone)]
pub struct Local {
    core: Rc<Core>,
    shard: usize,
}

impl Local {
    pub(super) fn new(core: Rc<Core>, shard: usize) -> Self {
        Self { core, shard }
    }

    #[inline]
    pub(super) fn router(&self) -> &Router {
        &self.core.router
    }

    #[inline]
    pub(super) fn port(&self) -> &Core {
        &self.core
    }

    /// The shard that the task was started on.
    pub fn shard(&self) -> usize {
        self.shard
    }
}
