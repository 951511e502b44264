//! The moves between DRAM and flash: what becomes of an evicted item, and how one comes back.

use super::chain::OrphanedChains;
use super::{Blocked, Failure, Found, Shard, Stop};
use crate::admission::{AdmissionController, AdmissionRequest};
use crate::dram::{Dram, EvictionSink, NoRoom, Victim};
use crate::events::{EventScope, Loss, ShardEvents};
use crate::flash::{Flash, Loaded, Refusal};
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Record};
use crate::raw::Flag;
use crate::{Clock, Expiry, KeyHash, LocalValue};

/// How many finished reads one poll takes in. Each costs its caller's work and a share of a system
/// call, which DRAM hits that come as messages wait for.
pub const READS_PER_POLL: usize = 2;

/// All that lies below DRAM.
pub(super) struct LowerTier<'a> {
    pub flash: Option<&'a mut Flash>,
    pub orphans: &'a mut OrphanedChains,
    pub admission: &'a mut AdmissionController,
    pub clock: &'a dyn Clock,
    pub events: &'a ShardEvents,
}

#[inline]
pub(super) fn is_expired(expiry: Option<Expiry>, clock: &dyn Clock) -> bool {
    expiry.is_some_and(|expiry| clock.has_passed(expiry))
}

impl Shard {
    #[inline]
    pub(super) fn tiers(&mut self) -> (&mut Dram, LowerTier<'_>) {
        let lower = LowerTier {
            flash: self.flash.as_deref_mut(),
            orphans: &mut self.orphans,
            admission: &mut self.admission,
            clock: self.clock.as_ref(),
            events: &self.events,
        };
        (&mut self.dram, lower)
    }

    /// Takes in up to `limit` finished reads, and starts queued ones. True if there were any.
    pub(super) fn finish_reads(&mut self, limit: usize) -> bool {
        let mut is_busy = false;
        if let Some(flash) = &mut self.flash {
            for _ in 0..limit {
                let promote = |flash: &mut Flash, loaded: Loaded<'_>| {
                    let mut lower = LowerTier {
                        flash: Some(flash),
                        orphans: &mut self.orphans,
                        admission: &mut self.admission,
                        clock: self.clock.as_ref(),
                        events: &self.events,
                    };
                    lower.promote(&mut self.dram, &loaded)
                };
                if !flash.finish_read(promote) {
                    break;
                }
                is_busy = true;
            }
            flash.supervise();
        }
        is_busy
    }
}

impl From<NoRoom> for Stop {
    fn from(no_room: NoRoom) -> Self {
        match no_room {
            NoRoom::Yet => Self::Blocked(Blocked::Briefly),
            NoRoom::FlashBusy => Self::Blocked(Blocked::OnWrites),
            NoRoom::Pinned => Self::Failed(Failure::Pinned),
            NoRoom::TooLarge => Self::Failed(Failure::TooLarge),
        }
    }
}

impl EvictionSink for LowerTier<'_> {
    #[inline]
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        let offer = AdmissionRequest {
            victim,
            clock: self.clock,
            events: self.events,
        };
        let has_left = match self.store(&offer) {
            Ok(()) => true,
            Err(Refusal::Lose(loss)) => self.try_to_lose(victim, loss),
            Err(Refusal::Wait) => false,
        };
        self.admission.conclude(&offer, has_left);
        has_left
    }
}

impl LowerTier<'_> {
    /// Sees that flash has an evicted item, or says why not. Flash has no older value of a rejected
    /// item, since each write invalidates that.
    #[inline]
    fn store(&mut self, offer: &AdmissionRequest<'_>) -> Result<(), Refusal> {
        let victim = offer.victim;
        if is_expired(victim.record.meta.expiry, self.clock) {
            return Err(Refusal::Lose(Loss::Expired));
        }
        let flash = self.flash.as_mut().ok_or(Refusal::Lose(Loss::Evicted))?;
        if !flash.still_holds(victim) {
            self.admission.admit(offer).map_err(Refusal::Lose)?;
            flash.spill(victim)?;
            self.admission.note_taken(offer);
        }
        Ok(())
    }

    /// False if the loss has to wait.
    #[inline]
    fn try_to_lose(&mut self, victim: &Victim<'_>, loss: Loss) -> bool {
        // A flash copy of this same value would be harmless to leave, but a listener would hear of
        // it a second time.
        let drops_copy = self.events.has_listener();
        // The write that evicts has checked for room already, and its tombstone is yet to come.
        let must_wait = drops_copy
            && (self.flash.as_ref()).is_some_and(|flash| flash.must_wait_to_invalidate(2));
        if !must_wait {
            self.lose(victim.hash, &victim.record, loss, drops_copy);
        }
        !must_wait
    }

    #[inline]
    fn lose(&mut self, hash: KeyHash, record: &Record<'_>, loss: Loss, drops_copy: bool) {
        self.events.count(EventScope::Item(hash), loss, 1);
        self.events.notify_of(record, loss);
        self.orphans
            .add(record.pool, Manifest::of(record.meta.kind, record.value));
        if let Some(flash) = self.flash.as_mut().filter(|_| drops_copy) {
            flash.invalidate(hash);
        }
    }

    /// Brings an item from flash into DRAM and returns it, unless it has expired. A read does not
    /// wait for room: without any, the item stays on flash alone and the value is a copy.
    pub fn promote(&mut self, dram: &mut Dram, loaded: &Loaded<'_>) -> Option<Found> {
        let Loaded { hash, record, .. } = loaded;
        if is_expired(record.meta.expiry, self.clock) {
            self.lose(*hash, record, Loss::Expired, true);
            return None;
        }
        if !loaded.is_peek && record.meta.kind != Kind::Piece {
            self.admission.note_read(*hash);
        }
        let value = match (!loaded.is_peek).then(|| dram.insert(*hash, record, self)) {
            Some(Ok((chunk, _))) => {
                let header = dram.arena().header(chunk);
                header.set(Flag::OnFlash, true);
                header.set(Flag::Clean, loaded.is_clean);
                dram.arena().pin(chunk)
            }
            _ => LocalValue::copy_of(record.value),
        };
        let meta = record.meta;
        Some(Found { value, meta })
    }
}
