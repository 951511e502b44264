//! From a request to a call on its shard, and from the shard's result to a reply.

use slabtier_shards::{Answer, LocalValue, Lookup, Shard, Stop, Ticket};

use super::Core;
use crate::Item;
use crate::transport::endpoint::Request;
use crate::transport::lanes::Pending;
use crate::transport::message::{Envelope, Message, Op, Reply};

impl Core {
    /// Serves a batch in three passes, so that its cache misses overlap.
    pub(super) fn serve_batch(&self, requests: &mut Vec<Request>) {
        if requests.len() > 1 {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                for request in requests.iter().filter(|r| !matches!(r.op, Op::GetMany)) {
                    self.with_shard(request.shard.into(), |shard| {
                        prefetch(shard, request.pool, request.hash)
                    });
                }
            }
        }
        requests.drain(..).for_each(|request| self.serve(request));
    }

    /// Serves `request`, which replies when it is dropped: now, or when its wait ends.
    fn serve(&self, mut request: Request) {
        let (barrier, router) = (
            &self.router.shards[usize::from(request.shard)].barrier,
            &self.router,
        );
        let is_seen_by_readers = router.settings.has_direct_reads && request.op.may_write();
        // Checked at the last moment: what follows the drop of a write may already have run.
        let mut attempt = || request.is_abandoned() || self.attempt(&mut request);
        let is_answered = match is_seen_by_readers {
            true => barrier.during_write(attempt),
            false => attempt(),
        };
        match is_answered {
            true => self.reply(request),
            false => _ = self.waiting.borrow_mut().insert(request),
        }
    }

    /// Serves a message of one of this core's tasks. If it has to wait, returns what to await.
    pub fn serve_own(&self, mut envelope: Envelope) -> Result<Envelope, Pending<Message>> {
        if self.attempt(envelope.contents()) {
            return Ok(envelope);
        }
        let (pending, request) = envelope.split();
        self.waiting.borrow_mut().insert(request);
        Err(pending)
    }

    /// False if the message is to be the next among those that wait.
    #[inline]
    fn attempt(&self, message: &mut Message) -> bool {
        let ticket = Ticket::new(self.waiting.borrow().vacant_key());
        let number = usize::from(message.shard);
        let attempt = |shard: &mut Shard| {
            // The caller's earlier hits come first.
            shard.apply_hits();
            execute(shard, message, ticket)
        };
        self.with_shard(number, attempt) != Some(false)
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
                Some(reply) => {
                    request.reply = reply;
                    self.reply(request);
                }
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
pub(crate) fn execute(shard: &mut Shard, message: &mut Message, ticket: Ticket) -> bool {
    let done = |result: Result<(), Stop>| result.map(|()| Reply::Done);
    let result = match message.op {
        Op::Get => match shard.get(message.key(), ticket) {
            Lookup::Done(value) => Ok(Reply::Got(value.map(Item::new))),
            Lookup::FromFlash(value) => Ok(from_flash(Some(value))),
            Lookup::Chain => Ok(Reply::Chain),
            Lookup::Blocked(blocked) => Err(blocked.into()),
            Lookup::Waiting => Err(Stop::Waiting),
        },
        Op::GetMany => {
            for prefetch in [Shard::prefetch_line, Shard::prefetch_item] {
                let probes = message.probes().iter();
                probes.for_each(|probe| prefetch(shard, message.pool, probe.hash));
            }
            let (keys, found) = message.batch();
            found.extend(keys.map(|(key, _)| Some(shard.get_resident(key)?.map(Item::new))));
            Ok(Reply::Done)
        }
        Op::Insert(ttl) => done(shard.insert(message.key(), message.value(), ttl)),
        Op::Remove => done(shard.remove(message.key()).map_err(Stop::from)),
        Op::Flush => match shard.flush(ticket) {
            Ok(true) => Err(Stop::Waiting),
            result => done(result.map(drop).map_err(Stop::from)),
        },
        Op::Call => {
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
