//! The moves between DRAM and flash: what becomes of an evicted item, and how an item is promoted.

use std::rc::Rc;

use super::awaited::AwaitedKeys;
use super::pieces::OrphanedChains;
use crate::admission::{AdmissionController, AdmissionRequest};
use crate::call::{Access, Blocked, CallError, Failure, Found};
use crate::clock::{Clock, Expiry};
use crate::dram::{Dram, EvictionSink, NoRoom, Victim};
use crate::events::{EventScope, Loss, ShardEvents};
use crate::flash::{Flash, Refusal};
use crate::item::key::KeyHash;
use crate::item::manifest::Manifest;
use crate::item::record::{Kind, Record};
use crate::raw::{Flag, LocalValue};

/// All that an eviction from DRAM can touch. It is apart from [`Dram`], so that DRAM can be borrowed
/// while it evicts.
pub(crate) struct LowerTier {
    pub flash: Option<Box<Flash>>,
    pub admission: AdmissionController,
    pub orphans: OrphanedChains,
    pub awaited: AwaitedKeys,
    pub clock: Rc<dyn Clock>,
    pub events: Rc<ShardEvents>,
}

#[inline]
pub(crate) fn is_expired(expiry: Option<Expiry>, clock: &dyn Clock) -> bool {
    expiry.is_some_and(|expiry| clock.has_passed(expiry))
}

impl From<NoRoom> for CallError {
    fn from(no_room: NoRoom) -> Self {
        match no_room {
            NoRoom::Retry => Self::Blocked(Blocked::Yield),
            NoRoom::FlashBusy => Self::Blocked(Blocked::OnWrites),
            NoRoom::Pinned => Self::Failed(Failure::Pinned),
            NoRoom::NoSpace => Self::Failed(Failure::NoSpace),
            NoRoom::TooLarge => Self::Failed(Failure::TooLarge),
        }
    }
}

impl EvictionSink for LowerTier {
    #[inline]
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        self.take_victim(victim, false)
    }
}

/// The sink for evictions that no write waits for. They wait for a flash buffer rather than drop items.
pub(crate) struct BackgroundSink<'a>(pub &'a mut LowerTier);

impl EvictionSink for BackgroundSink<'_> {
    fn spill(&mut self, victim: &Victim<'_>) -> bool {
        self.0.take_victim(victim, true)
    }
}

impl LowerTier {
    #[inline]
    fn take_victim(&mut self, victim: &Victim<'_>, can_wait: bool) -> bool {
        let request = AdmissionRequest {
            victim,
            clock: self.clock.as_ref(),
            events: &self.events,
        };
        let flash = self.flash.as_deref_mut();
        let is_awaited = self.awaited.contains(victim.hash, &victim.record);
        let written = write_to_flash(&request, flash, &mut self.admission, (can_wait, is_awaited));
        // A flash copy of the lost value would do no harm, except that a listener would hear of the
        // item's removal a second time.
        let drops_copy = self.events.has_listener();
        // The write that caused this eviction has yet to queue its own tombstone, so two must fit.
        let must_wait = || drops_copy && self.must_wait_to_invalidate(2);
        let has_left = match written {
            Ok(()) => true,
            Err(Refusal::Lose(_)) => !must_wait(),
            Err(Refusal::Wait) => false,
        };
        self.admission.conclude(&request, has_left);
        if let (Err(Refusal::Lose(loss)), true) = (written, has_left) {
            self.lose(victim.hash, &victim.record, loss, drops_copy);
        }
        has_left
    }
}

/// Makes sure that flash has the evicted item, or says why not. Flash has no older value of an item
/// that is refused, because each write has invalidated that.
#[inline]
fn write_to_flash(
    request: &AdmissionRequest<'_>,
    flash: Option<&mut Flash>,
    admission: &mut AdmissionController,
    (can_wait, is_awaited): (bool, bool),
) -> Result<(), Refusal> {
    let Victim {
        hash,
        record,
        is_clean,
        ..
    } = request.victim;
    if is_expired(record.meta.expiry, request.clock) {
        return Err(Refusal::Lose(Loss::Expired));
    }
    let flash = flash.ok_or(Refusal::Lose(Loss::Evicted))?;
    if !(*is_clean && flash.still_holds(*hash, record)) {
        if !(is_awaited && admission.has_budget(request.clock, request.events)) {
            admission.admit(request).map_err(Refusal::Lose)?;
        }
        flash.insert(*hash, record, can_wait || is_awaited)?;
        admission.note_accepted(record);
    }
    Ok(())
}

impl LowerTier {
    #[inline]
    pub fn must_wait_to_invalidate(&self, tombstones: usize) -> bool {
        (self.flash.as_ref()).is_some_and(|flash| flash.must_wait_to_invalidate(tombstones))
    }

    /// Records that an item has left the cache, and invalidates its flash copy if it `drops_copy`.
    #[inline]
    fn lose(&mut self, hash: KeyHash, record: &Record<'_>, loss: Loss, drops_copy: bool) {
        self.events.count(EventScope::Item(hash), loss, 1);
        self.events.notify_record(record, loss);
        self.orphans
            .add(record.pool, Manifest::of(record.meta.kind, record.value));
        self.orphans.broken.add_owner_of(record);
        if let Some(flash) = self.flash.as_mut().filter(|_| drops_copy) {
            flash.invalidate(hash);
        }
    }

    /// Copies an item from flash into DRAM and returns it, unless it has expired. A read never waits for
    /// room: if DRAM has none, or the call is a peek, the item stays on flash and the value is a copy.
    pub fn promote(
        &mut self,
        dram: &mut Dram,
        (hash, record): (KeyHash, &Record<'_>),
        is_clean: bool,
        access: Access,
    ) -> Option<Found> {
        if is_expired(record.meta.expiry, self.clock.as_ref()) {
            self.lose(hash, record, Loss::Expired, true);
            return None;
        }
        if access == Access::Use && record.meta.kind != Kind::Piece {
            self.admission.note_read(hash);
        }
        let value = match (access == Access::Use).then(|| dram.insert(hash, record, self)) {
            Some(Ok((chunk, _))) => {
                let header = dram.arena().header(chunk);
                header.set(Flag::OnFlash, true);
                header.set(Flag::Clean, is_clean);
                dram.value_for_caller(chunk)
            }
            _ => LocalValue::copy_of(record.value),
        };
        Some(Found {
            value,
            is_from_flash: true,
            meta: record.meta,
        })
    }
}
