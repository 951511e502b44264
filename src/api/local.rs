//! The handle for tasks on a shard's core.

use std::rc::Rc;
use std::sync::Arc;

use super::pools::Scope;
use super::port::OnCore;
use crate::router::Router;
use crate::runtime::Core;

/// The cache, as a task from [`Cache::spawn_on`](crate::Cache::spawn_on) or on an
/// [attached](crate::attach) executor sees it. Keys of this core's shards are served in place, with
/// no lock or atomic operation for each call. Others are routed to their cores.
///
/// Unless [`direct_calls`](crate::Builder::direct_calls) is off, the first call after the core has been
/// idle takes its shards back from other threads, and waits if one is in the middle of a call.
#[derive(Clone)]
pub struct Local {
    pub(super) core: Rc<Core>,
    pub(super) scope: Scope,
}

impl Local {
    pub(super) fn new(core: Rc<Core>, scope: Scope) -> Self {
        Self { core, scope }
    }

    #[inline]
    pub(super) fn router(&self) -> &Arc<Router> {
        &self.core.router
    }

    #[inline]
    pub(super) fn port(&self) -> OnCore<'_> {
        OnCore(self)
    }

    pub(super) fn scope_mut(&mut self) -> &mut Scope {
        &mut self.scope
    }

    /// The numbers of the shards that it serves in place.
    pub fn own_shards(&self) -> Vec<usize> {
        let router = self.router();
        let is_own = |&shard: &usize| std::ptr::eq(router.core_of(shard), &*self.core.post);
        (0..router.shards.len()).filter(is_own).collect()
    }
}
