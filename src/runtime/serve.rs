//! From a request to a call on its shard, and from the shard's result to a reply.

use slabtier_shards::{Answer, LocalValue, Lookup, Shard, Stop, Ticket};

use super::Core;
use crate::Item;
use crate::message::{Message, Reply, Verb};
use crate::post::Request;

impl Core {
    /// Serves a batch in three passes, so that its cache misses overlap.
    pub(super) fn serve_batch(&self, requests: &mut Vec<Request>) {
        if requests.len() > 1 {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                for request in requests.iter().filter(|r| !matches!(r.verb, Verb::GetMany)) {
                    self.with_shard(request.shard.into(), |shard| {
                        prefetch(shard, request.pool, request.hash)
                    });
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
        let ticket = Ticket::new(self.waiting.borrow().vacant_key());
        let number = usize::from(request.shard);
        if self.with_shard(number, |shard| execute(shard, &mut request, ticket)) == Some(false) {
            self.waiting.borrow_mut().insert(request);
        }
    }

    /// Ends the waits that `shard` has answered, and returns how many there were.
    pub(super) fn deliver_answers(&self, shard: usize) -> usize {
        let mut count = 0;
        while let Some((ticket, answer)) = self.with_shard(shard, Shard::next_answer).flatten() {
            count += 1;
            let mut waiting = self.waiting.borrow_mut();
            let reply = match (&mut waiting[ticket.call].call, answer) {
                (Some(call), answer) => match call.session().accept(ticket, answer) {
                    true => None,
                    false => continue,
                },
                (None, Answer::Got(value)) => Some(from_flash(value)),
                (None, Answer::Chain) => Some(Reply::Chain),
                (None, Answer::Flushed) => Some(Reply::Done),
                (None, _) => None,
            };
            let mut request = waiting.remove(ticket.call);
            drop(waiting);
            match reply {
                Some(reply) => request.reply = reply,
                None => self.serve(request),
            }
        }
        count
    }
}

fn from_flash(value: Option<LocalValue>) -> Reply {
    Reply::Got(value.map(|value| Item::new(value).with_source(true)))
}

/// Sets the reply of `message`; or returns false, and `ticket` will be answered.
#[inline]
fn execute(shard: &mut Shard, message: &mut Message, ticket: Ticket) -> bool {
    let done = |result: Result<(), Stop>| result.map(|()| Reply::Done);
    let result = match message.verb {
        Verb::Get => match shard.get(message.key(), ticket) {
            Lookup::Done(value) => Ok(Reply::Got(value.map(Item::new))),
            Lookup::FromFlash(value) => Ok(from_flash(Some(value))),
            Lookup::Chain => Ok(Reply::Chain),
            Lookup::Blocked(blocked) => Err(blocked.into()),
            Lookup::Waiting => Err(Stop::Waiting),
        },
        Verb::GetMany => {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                let probes = message.probes().iter();
                probes.for_each(|probe| prefetch(shard, message.pool, probe.hash));
            }
            let (keys, found) = message.batch();
            found.extend(keys.map(|(key, _)| Some(shard.get_resident(key)?.map(Item::new))));
            Ok(Reply::Done)
        }
        Verb::Insert(ttl) => done(shard.insert(message.key(), message.value(), ttl)),
        Verb::Remove => done(shard.remove(message.key()).map_err(Stop::from)),
        Verb::Flush => match shard.flush(ticket) {
            Ok(true) => Err(Stop::Waiting),
            result => done(result.map(drop).map_err(Stop::from)),
        },
        Verb::Call => {
            let mut call = message.call.take().expect("the message has a call");
            let result = call.attempt(shard, message.key(), ticket.call);
            message.call = Some(call);
            done(result)
        }
    };
    message.reply = match result {
        Ok(reply) => reply,
        Err(Stop::Blocked(blocked)) => Reply::Blocked(blocked),
        Err(Stop::Failed(failure)) => Reply::Failed(failure),
        Err(Stop::Waiting) => return false,
    };
    true
}
