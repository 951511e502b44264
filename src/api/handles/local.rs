//! The handle for tasks on a shard's core.

use std::rc::Rc;
use std::sync::Arc;

use crate::api::ops::pools::Scope;
use crate::api::port::CorePort;
use crate::runtime::Core;
use crate::transport::router::Router;

/// The cache, as a task from [`Cache::spawn_on`](crate::Cache::spawn_on) or on an
/// [attached](crate::attach) executor sees it. Keys of this core's shards are served in place, with
/// no lock or atomic operation for each call. Others are routed to their cores.
///
/// Unless [`direct_calls`](crate::Builder::direct_calls) is off, the first call after the core has been
/// idle takes its shards back from other threads, and waits if one is in the middle of a call.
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

    /// The numbers of the shards that it serves in place.
    pub fn own_shards(&self) -> Vec<usize> {
        let router = self.router();
        let is_own = |&shard: &usize| std::ptr::eq(router.core_of(shard), &*self.core.endpoint);
        (0..router.shards.len()).filter(is_own).collect()
    }
}
