//! What a call keeps between its attempts. It travels with the call's request, and dropping it
//! on any thread gives back all that it holds.

use std::collections::BTreeMap;

use super::draft::Draft;
use super::walk::Step;
use super::{Answer, Part, Ticket};
use crate::SharedValue;
use crate::item::manifest::Manifest;
use crate::item::record::Meta;
use crate::raw::DraftChunk;

/// The state of one call.
#[derive(Default)]
pub struct Session {
    /// Tickets that are yet to be answered.
    pub(super) outstanding: usize,
    /// What flash said of the item just now. It is good for the very next attempt only.
    pub(super) fresh: Option<Option<(SharedValue, Meta)>>,
    pub(super) has_used_flash: bool,
    /// The chain, at one revision, that `pieces` are of.
    pub(super) manifest: Option<Manifest>,
    pub(super) pieces: BTreeMap<u32, SharedValue>,
    /// All pieces before this one are in `pieces`.
    pub(super) gathered: u32,
    /// How often the chain has changed under this call.
    pub(super) restarts: u32,
    pub(super) has_lost_piece: bool,
    /// Memory taken for a commit: for pieces by their number, and under `None` for the item.
    pub(super) spares: BTreeMap<Option<u32>, DraftChunk>,
    pub(super) new_chain_id: Option<u64>,
    pub(super) draft: Option<Draft>,
    pub(super) walk: Option<Step>,
    /// Once its clear has started, whether that takes the items itself.
    pub(super) takes_items: Option<bool>,
}

impl Session {
    /// Takes the answer to one of the call's tickets. True if that was the last, and the call is
    /// to be made again, before the shard does anything else.
    pub fn accept(&mut self, ticket: Ticket, answer: Answer) -> bool {
        match (ticket.part, answer) {
            (Part::Head, Answer::Part(found)) => {
                self.fresh = Some(found.map(|found| (found.value.into_shared(), found.meta)));
            }
            (Part::Piece(nth), Answer::Part(Some(found))) => {
                self.pieces.insert(nth, found.value.into_shared());
            }
            (Part::Piece(_), Answer::Part(None)) => self.has_lost_piece = true,
            (Part::Keys, Answer::Keys(keys)) => {
                if let Some(step) = &mut self.walk {
                    let keys = keys.into_iter().filter(|(pool, _)| *pool == step.pool);
                    step.keys.extend(keys.map(|(_, key)| key));
                }
            }
            (Part::Keys, _) => self.walk = None,
            _ => {}
        }
        self.outstanding -= 1;
        self.outstanding == 0
    }

    /// Forgets the pieces that are not of `manifest`.
    pub(super) fn focus(&mut self, manifest: Manifest) {
        if let Some(earlier) = self.manifest.replace(manifest)
            && earlier != manifest
        {
            self.pieces.clear();
            (self.gathered, self.has_lost_piece) = (0, false);
            self.restarts += 1;
        }
    }
}
