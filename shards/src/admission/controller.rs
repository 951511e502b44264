//! One shard's admission: first its policies, then its budget. It sees to it that a policy is asked
//! once for each eviction however often that has to wait, and once for all parts of a chain.

use std::collections::VecDeque;
use std::io;

use super::AdmissionRequest;
use super::budget::WriteLimiter;
use super::judge::{Merit, PolicyState};
use super::rng::Rng;
use crate::events::Loss;
use crate::{Expiry, KeyHash, ShardConfig};

/// Each class can have an eviction that waits. Beyond this many, the oldest is asked about again.
const MAX_WAITING: usize = 64;
/// A chain whose verdict has been displaced is judged again, which can cost it its written pieces.
const CHAIN_SLOTS: usize = 1021;

type Verdict = Result<(), Loss>;

/// Tells an eviction that is offered again from one of a newer value.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Identity(KeyHash, usize, Option<Expiry>);

impl Identity {
    fn of(offer: &AdmissionRequest<'_>) -> Self {
        let victim = offer.victim;
        Self(victim.hash, offer.bytes(), victim.record.meta.expiry)
    }
}

struct AdmissionState {
    judge: PolicyState,
    budget: Option<WriteLimiter>,
    /// What the policies said of evictions that wait, oldest first.
    waiting: VecDeque<(Identity, Option<Merit>)>,
    /// What they said of the one in hand, if they were asked.
    last: Option<Option<Merit>>,
    /// By id, what became of the first part of each chain that was evicted lately.
    chains: Box<[Option<(u64, Verdict)>]>,
    max_item_bytes: usize,
}

/// It is empty where all is admitted, which then costs one branch.
pub(crate) struct AdmissionController(Option<Box<AdmissionState>>);

impl AdmissionController {
    /// Its memory besides that of the policies.
    pub(super) const BYTES: usize = MAX_WAITING * size_of::<(Identity, Option<Merit>)>()
        + CHAIN_SLOTS * size_of::<Option<(u64, Verdict)>>();

    pub fn new(config: &ShardConfig, seed: u64, now_millis: u64) -> io::Result<Self> {
        let admission = &config.admission;
        let Some(flash) = config.flash.as_ref().filter(|_| !admission.admits_all()) else {
            return Ok(Self(None));
        };
        // A little less than the budget that admission's memory was reckoned from.
        let budget_bytes = config.dram.bytes + flash.memory_bytes();
        let history_bytes = admission.bytes_per_history(budget_bytes, flash);
        let mut rng = Rng(seed ^ flash.request.offset).split();
        let rule = &admission.policy.0;
        Ok(Self(Some(Box::new(AdmissionState {
            judge: PolicyState::new(rule, history_bytes, flash.request.bytes, &mut rng)?,
            budget: admission
                .budget
                .map(|budget| WriteLimiter::new(budget, now_millis)),
            waiting: VecDeque::with_capacity(MAX_WAITING),
            last: None,
            chains: vec![None; CHAIN_SLOTS].into(),
            max_item_bytes: config.max_item_bytes(),
        }))))
    }

    /// Notes a get of the key with `hash` that DRAM could not serve.
    #[inline]
    pub fn note_read(&mut self, hash: KeyHash) {
        if let Some(gate) = &mut self.0 {
            gate.judge.note_read(hash);
        }
    }

    /// Lets `offer` through to flash, or says why not.
    #[inline]
    pub fn admit(&mut self, offer: &AdmissionRequest<'_>) -> Verdict {
        self.0.as_mut().map_or(Ok(()), |gate| gate.admit(offer))
    }

    /// Notes that flash has taken `offer`, and will write it.
    #[inline]
    pub fn note_taken(&mut self, offer: &AdmissionRequest<'_>) {
        if let Some(budget) = self.0.as_mut().and_then(|gate| gate.budget.as_mut()) {
            budget.prepay(offer.victim.record.encoded_bytes());
        }
    }

    /// Ends every attempt to evict: `offer` has left DRAM, or it stays and will be offered again.
    #[inline]
    pub fn conclude(&mut self, offer: &AdmissionRequest<'_>, has_left: bool) {
        if let Some(gate) = &mut self.0 {
            gate.conclude(offer, has_left);
        }
    }
}

impl AdmissionState {
    fn admit(&mut self, offer: &AdmissionRequest<'_>) -> Verdict {
        if let Some(budget) = &mut self.budget {
            let written_bytes = offer.events.counters.flash_bytes_written.get();
            budget.settle(offer.clock.now_millis(), written_bytes);
        }
        let Some(chain) = offer.chain() else {
            return self.decide(offer);
        };
        let slot = chain as usize % CHAIN_SLOTS;
        let verdict = match self.chains[slot] {
            // The rest of a chain may run up a debt, but one that is edited for ever may not.
            Some((id, verdict)) if id == chain => verdict.and_then(|()| {
                self.check_budget(|budget| budget.owes_less_than(self.max_item_bytes))
            }),
            _ => self.decide(offer),
        };
        self.chains[slot] = Some((chain, verdict));
        verdict
    }

    fn decide(&mut self, offer: &AdmissionRequest<'_>) -> Verdict {
        let identity = Identity::of(offer);
        let earlier = self
            .waiting
            .iter()
            .position(|(other, _)| *other == identity);
        let merit = match earlier.and_then(|at| self.waiting.remove(at)) {
            Some((_, merit)) => merit,
            None => self.judge.judge(offer),
        };
        self.last = Some(merit);
        let merit = merit.ok_or(Loss::Rejected)?;
        self.check_budget(|budget| budget.allows(merit))
    }

    fn check_budget(&self, is_enough: impl FnOnce(&WriteLimiter) -> bool) -> Verdict {
        match self.budget.as_ref().is_none_or(is_enough) {
            true => Ok(()),
            false => Err(Loss::OverBudget),
        }
    }

    fn conclude(&mut self, offer: &AdmissionRequest<'_>, has_left: bool) {
        match self.last.take() {
            _ if has_left => self.judge.note_eviction(offer),
            Some(merit) if offer.chain().is_none() => {
                if self.waiting.len() == MAX_WAITING {
                    self.waiting.pop_front();
                }
                self.waiting.push_back((Identity::of(offer), merit));
            }
            _ => {}
        }
    }
}
