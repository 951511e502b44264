//! The names of a shard's pools, for the removal listener, custom admission policies and
//! statistics.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::PoolId;

#[derive(Default)]
pub(crate) struct PoolNames(RefCell<BTreeMap<PoolId, Rc<str>>>);

impl PoolNames {
    /// `None` if the pool has been removed.
    pub fn name(&self, pool: PoolId) -> Option<Rc<str>> {
        self.0.borrow().get(&pool).cloned()
    }

    pub fn add(&self, pool: PoolId, name: &str) {
        self.0.borrow_mut().insert(pool, name.into());
    }

    pub fn remove(&self, pool: PoolId) {
        self.0.borrow_mut().remove(&pool);
    }
}
