//! The handle for tasks on one of the cache's cores.

use std::rc::Rc;
use std::sync::Arc;

use crate::api::ops::pools::Scope;
use crate::api::port::CorePort;
use crate::runtime::Core;
use crate::transport::router::Router;

/// A handle for a task that runs on one of the cache's cores, from
/// [`Cache::spawn_on`](crate::Cache::spawn_on) or on an [attached](crate::attach) executor. It has
/// the calls of [`Cache`](crate::Cache), and cannot leave its thread.
///
/// A call for a key of [this core's shards](Self::own_shards) runs in place, on the task's own
/// thread. A DRAM hit of [`get`](Self::get) there takes no lock and copies no value. A call for any
/// other key is a message to that key's core.
///
/// While the core is idle, other threads may borrow its shards, unless
/// [`direct_calls`](crate::Builder::direct_calls) is off. The task's next call takes the shards
/// back, and waits for a borrower that is in the middle of a call.
///
/// A `Local` does not keep the cache open.
#[derive(Clone)]
pub struct Local {
    pub(crate) core: Rc<Core>,
    pub(crate) scope: Scope,
}

impl Local {
    pub(crate) fn new(core: Rc<Core>, scope: Scope) -> Self {
        Self { core, scope }
    }

    #[inline]
    pub(crate) fn router(&self) -> &Arc<Router> {
        &self.core.router
    }

    #[inline]
    pub(crate) fn port(&self) -> CorePort<'_> {
        CorePort(self)
    }

    pub(crate) fn scope_mut(&mut self) -> &mut Scope {
        &mut self.scope
    }

    /// Returns the numbers of the shards on this handle's core, whose keys it serves in place.
    /// [`shard_of`](Self::shard_of) gives a key's shard.
    pub fn own_shards(&self) -> Vec<usize> {
        let router = self.router();
        let is_own = |&shard: &usize| std::ptr::eq(router.core_of(shard), &*self.core.endpoint);
        (0..router.shards.len()).filter(is_own).collect()
    }
}
