//! From a request to a call on its shard, and from the shard's result to a reply.

use slabtier_shards::{Answer, Blocked, InsertError, Lookup, Shard, Ticket};

use super::Core;
use crate::Item;
use crate::message::{Message, Reply, Verb};
use crate::router::Request;

impl Core {
    /// Serves a batch in three passes, so that its cache misses overlap.
    pub(super) fn serve_batch(&self, requests: &mut Vec<Request>) {
        if requests.len() > 1 {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                for request in requests.iter().filter(|r| !matches!(r.verb, Verb::GetMany)) {
                    self.with_shard(request.shard.into(), |shard| prefetch(shard, request.hash));
                }
            }
        }
        requests.drain(..).for_each(|request| self.serve(request));
    }

    /// Serves `request`, which replies when it is dropped: now, or when its wait ends.
    pub fn serve(&self, mut request: Request) {
        // Checked at the last moment: what follows the drop of a write may already have run.
        if request.is_abandoned() {
            return;
        }
        let ticket = Ticket(self.waiting.borrow().vacant_key());
        let number = usize::from(request.shard);
        if self.with_shard(number, |shard| execute(shard, &mut request, ticket)) == Some(false) {
            self.waiting.borrow_mut().insert(request);
        }
    }

    /// Ends the waits that `shard` has answered, and returns how many there were.
    pub(super) fn deliver_answers(&self, shard: usize) -> usize {
        let mut count = 0;
        while let Some((ticket, answer)) = self.with_shard(shard, Shard::next_answer).flatten() {
            let mut request = self.waiting.borrow_mut().remove(ticket.0);
            match answer {
                Answer::Got(value) => request.reply = Reply::Got(value.map(Item::new)),
                Answer::Flushed => request.reply = Reply::Done,
                Answer::Retry => self.serve(request),
            }
            count += 1;
        }
        count
    }
}

/// Sets the reply of `message`; or returns false, and `ticket` will be answered.
#[inline]
fn execute(shard: &mut Shard, message: &mut Message, ticket: Ticket) -> bool {
    let done = |result: Result<(), Blocked>| result.map_or_else(Reply::Blocked, |()| Reply::Done);
    message.reply = match message.verb {
        Verb::Get => match shard.get(message.key(), ticket) {
            Lookup::Done(value) => Reply::Got(value.map(Item::new)),
            Lookup::Blocked(blocked) => Reply::Blocked(blocked),
            Lookup::Waiting => return false,
        },
        Verb::GetMany => {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                let probes = message.probes().iter();
                probes.for_each(|probe| prefetch(shard, probe.hash));
            }
            let (keys, found) = message.batch();
            found.extend(keys.map(|(key, _)| Some(shard.get_resident(key)?.map(Item::new))));
            Reply::Done
        }
        Verb::Insert(ttl) => match shard.insert(message.key(), message.value(), ttl) {
            Ok(()) => Reply::Done,
            Err(InsertError::Blocked(blocked)) => Reply::Blocked(blocked),
            Err(error) => Reply::Refused(error),
        },
        Verb::FailInsert => {
            shard.fail_insert(message.key());
            Reply::Refused(InsertError::TooLarge)
        }
        Verb::Remove => done(shard.remove(message.key())),
        Verb::Flush => match shard.flush(ticket) {
            Ok(true) => return false,
            result => done(result.map(drop)),
        },
    };
    true
}
