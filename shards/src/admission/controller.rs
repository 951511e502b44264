//! One shard's admission decisions: first the policy, then the write budget.
//!
//! The policy is asked once per eviction, however often that eviction is retried, and once for all
//! parts of a chain.

use std::collections::VecDeque;
use std::io;

use super::config::AdmissionConfig;
use super::learned::ReuseModel;
use super::policy::Rule;
use super::policy_state::PolicyState;
use super::request::AdmissionRequest;
use super::rng::Rng;
use super::write_limiter::{MAX_PRIORITY, Priority, WriteLimiter};
use crate::events::{Loss, ShardEvents};
use crate::item::record::Record;
use crate::{Clock, Expiry, FlashConfig, KeyHash, ShardConfig};

/// How many retried evictions keep their policy decision. Each size class can have one. Beyond this
/// number the oldest decision is dropped, and the policy is asked again.
const MAX_WAITING: usize = 64;
/// The size of the table of chains' results. A chain whose result is displaced is evaluated again,
/// and a rejection then wastes the pieces already written.
const CHAIN_SLOTS: usize = 1021;

type AdmissionResult = Result<(), Loss>;

/// Identifies an evicted value by hash, size and expiry, to tell a retry from the eviction of a
/// newer value of the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
struct VictimId(KeyHash, usize, Option<Expiry>);

impl VictimId {
    fn of(request: &AdmissionRequest<'_>) -> Self {
        let victim = request.victim;
        Self(victim.hash, request.bytes(), victim.record.meta.expiry)
    }
}

struct AdmissionState {
    policy: PolicyState,
    limiter: Option<WriteLimiter>,
    /// The policy's decisions on evictions that will be retried, oldest first. `None` is a
    /// rejection.
    waiting: VecDeque<(VictimId, Option<Priority>)>,
    /// The policy's decision on the eviction in progress, if the policy was asked.
    current: Option<Option<Priority>>,
    /// The id and the result of each recently evicted chain, in the slot that its id picks.
    chain_results: Box<[Option<(u64, AdmissionResult)>]>,
    max_item_bytes: usize,
}

/// Decides whether an evicted item is written to flash. Without flash, or if everything is
/// admitted, it has no state and each call costs one branch.
pub(crate) struct AdmissionController(Option<Box<AdmissionState>>);

impl AdmissionController {
    /// The controller's own memory, without that of the policies.
    const BYTES: usize = MAX_WAITING * size_of::<(VictimId, Option<Priority>)>()
        + CHAIN_SLOTS * size_of::<Option<(u64, AdmissionResult)>>();

    pub fn new(config: &ShardConfig, seed: u64, now_millis: u64) -> io::Result<Self> {
        let admission = &config.admission;
        let Some(flash) = config.flash.as_ref().filter(|_| !admission.admits_all()) else {
            return Ok(Self(None));
        };
        // This is a little less than the budget passed to `memory_bytes`, so the histories fit in
        // the memory that was planned for them.
        let budget_bytes = config.dram.bytes + flash.memory_bytes();
        let history_bytes = admission.bytes_per_history(budget_bytes, flash);
        let mut rng = Rng(seed ^ flash.request.offset).split();
        let rule = &admission.policy.0;
        Ok(Self(Some(Box::new(AdmissionState {
            policy: PolicyState::new(rule, history_bytes, flash.request.bytes, &mut rng)?,
            limiter: admission
                .budget
                .map(|budget| WriteLimiter::new(budget, now_millis)),
            waiting: VecDeque::with_capacity(MAX_WAITING),
            current: None,
            chain_results: vec![None; CHAIN_SLOTS].into(),
            max_item_bytes: config.max_item_bytes(),
        }))))
    }

    /// Records a get of the key with `hash` that missed DRAM.
    #[inline]
    pub fn note_read(&mut self, hash: KeyHash) {
        if let Some(state) = &mut self.0 {
            state.policy.note_read(hash);
        }
    }

    /// Admits the item to flash, or returns the cause of its loss.
    #[inline]
    pub fn admit(&mut self, request: &AdmissionRequest<'_>) -> AdmissionResult {
        self.0.as_mut().map_or(Ok(()), |state| state.admit(request))
    }

    /// Whether the write budget allows an item that the policy is not asked about.
    pub fn has_budget(&mut self, clock: &dyn Clock, events: &ShardEvents) -> bool {
        self.0.as_mut().is_none_or(|state| {
            state.refill_budget(clock, events);
            (state.check_budget(|limiter| limiter.allows(MAX_PRIORITY))).is_ok()
        })
    }

    /// Charges the write budget for an item that flash has accepted.
    #[inline]
    pub fn note_accepted(&mut self, record: &Record<'_>) {
        if let Some(limiter) = self.0.as_mut().and_then(|state| state.limiter.as_mut()) {
            limiter.prepay(record.encoded_bytes());
        }
    }

    /// Must end every attempt to evict. Unless `has_left`, the item stays in DRAM and its eviction
    /// will be retried.
    #[inline]
    pub fn conclude(&mut self, request: &AdmissionRequest<'_>, has_left: bool) {
        if let Some(state) = &mut self.0 {
            state.conclude(request, has_left);
        }
    }
}

impl AdmissionConfig {
    /// The most memory that admission can use in a shard of `budget_bytes` with `flash`.
    pub(crate) fn memory_bytes(&self, budget_bytes: usize, flash: &FlashConfig) -> usize {
        let history_bytes = self.bytes_per_history(budget_bytes, flash);
        let policies = self.policy.0.leaves().into_iter().map(|rule| match rule {
            Rule::RejectFirst => history_bytes,
            Rule::Learned { .. } => history_bytes + ReuseModel::BYTES,
            _ => 0,
        });
        policies.sum::<usize>() + usize::from(!self.admits_all()) * AdmissionController::BYTES
    }
}

impl AdmissionState {
    fn refill_budget(&mut self, clock: &dyn Clock, events: &ShardEvents) {
        if let Some(limiter) = &mut self.limiter {
            limiter.refill(
                clock.now_millis(),
                events.counters.flash_bytes_written.get(),
            );
        }
    }

    fn admit(&mut self, request: &AdmissionRequest<'_>) -> AdmissionResult {
        self.refill_budget(request.clock, request.events);
        let Some(chain) = request.chain_id() else {
            return self.decide(request);
        };
        let slot = chain as usize % CHAIN_SLOTS;
        let result = match self.chain_results[slot] {
            // The later parts of an admitted chain may overdraw the budget, but by no more than the
            // largest item. Otherwise a chain that is edited forever would bypass the budget.
            Some((id, result)) if id == chain => result.and_then(|()| {
                self.check_budget(|limiter| limiter.owes_less_than(self.max_item_bytes))
            }),
            _ => self.decide(request),
        };
        self.chain_results[slot] = Some((chain, result));
        result
    }

    fn decide(&mut self, request: &AdmissionRequest<'_>) -> AdmissionResult {
        let victim_id = VictimId::of(request);
        let earlier = self
            .waiting
            .iter()
            .position(|(other, _)| *other == victim_id);
        let priority = match earlier.and_then(|at| self.waiting.remove(at)) {
            Some((_, priority)) => priority,
            None => self.policy.evaluate(request),
        };
        self.current = Some(priority);
        let priority = priority.ok_or(Loss::Rejected)?;
        self.check_budget(|limiter| limiter.allows(priority))
    }

    fn check_budget(&self, is_enough: impl FnOnce(&WriteLimiter) -> bool) -> AdmissionResult {
        match self.limiter.as_ref().is_none_or(is_enough) {
            true => Ok(()),
            false => Err(Loss::OverBudget),
        }
    }

    fn conclude(&mut self, request: &AdmissionRequest<'_>, has_left: bool) {
        match self.current.take() {
            _ if has_left => self.policy.note_eviction(request),
            Some(priority) if request.chain_id().is_none() => {
                if self.waiting.len() == MAX_WAITING {
                    self.waiting.pop_front();
                }
                self.waiting.push_back((VictimId::of(request), priority));
            }
            _ => {}
        }
    }
}
