//! Running code of ours on a shard until it has a result: a transaction on a key, or a step of
//! something that concerns the whole shard.

use std::any::Any;

use slabtier_shards::{Access, Key, PoolId, Session, Shard, Stop, Txn};

use crate::api::port::Port;
use crate::api::port::send::{receive, send};
use crate::transport::message::{Call, Message, Op};
use crate::{Item, Result, Version};

/// A call's name for its tickets, and what it keeps between attempts.
pub(crate) type Caller<'a> = (usize, &'a mut Session);

struct Attempts<F, T> {
    session: Session,
    body: F,
    output: Option<T>,
}

impl<F, T> Call for Attempts<F, T>
where
    F: FnMut(&mut Shard, Key<'_>, Caller<'_>) -> Result<T, Stop> + Send + 'static,
    T: Send + 'static,
{
    fn session(&mut self) -> &mut Session {
        &mut self.session
    }

    fn attempt(&mut self, shard: &mut Shard, key: Key<'_>, name: usize) -> Result<(), Stop> {
        self.output = Some((self.body)(shard, key, (name, &mut self.session))?);
        Ok(())
    }
}

/// Runs `body` on `shard`, which is given `key` if there is one.
pub(crate) async fn on_shard<P, T, F>(
    port: P,
    shard: usize,
    key: Option<Key<'_>>,
    body: F,
) -> Result<T>
where
    P: Port,
    F: FnMut(&mut Shard, Key<'_>, Caller<'_>) -> Result<T, Stop> + Send + 'static,
    T: Send + 'static,
{
    // Such a call costs about as much as several gets.
    if port.must_yield(8) {
        port.give_way().await;
    }
    let mut envelope = match key {
        Some(key) => Message::keyed(shard, Op::Call, key, &[]),
        None => Message::new(shard, Op::Call),
    };
    envelope.contents().call = Some(Box::new(Attempts {
        session: Session::default(),
        body,
        output: None,
    }));
    let (_, mut envelope) = receive(port, send(port, envelope).await).await?;
    let call: Box<dyn Any> = envelope
        .contents()
        .call
        .take()
        .expect("the call comes back");
    Message::recycle(envelope);
    let output = call
        .downcast::<Attempts<F, T>>()
        .ok()
        .and_then(|call| call.output);
    Ok(output.expect("a call that is done has its output"))
}

/// Runs `body` as a transaction on `key`.
pub(crate) async fn transact<P: Port, T: Send + 'static>(
    port: P,
    key: &[u8],
    access: Access,
    body: impl FnMut(&mut Txn<'_>) -> Result<T, Stop> + Send + 'static,
) -> Result<T> {
    transact_in(port, port.pool()?, key, access, body).await
}

/// The same, in any `pool`.
pub(crate) async fn transact_in<P: Port, T: Send + 'static>(
    port: P,
    pool: PoolId,
    key: &[u8],
    access: Access,
    mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Stop> + Send + 'static,
) -> Result<T> {
    let (shard, key) = port.router().route(pool, key)?;
    let attempt = move |shard: &mut Shard, key: Key<'_>, caller: Caller<'_>| {
        shard.transact(key, access, caller, &mut body)
    };
    on_shard(port, shard, Some(key), attempt).await
}

/// The item of the key, if it has one.
pub(crate) fn read_item(txn: &mut Txn<'_>) -> Result<Option<Item>, Stop> {
    Ok(txn.read()?.map(|(value, _)| Item::read_by(txn, value)))
}

/// The same with its version, counted as a get.
pub(crate) fn get_item(txn: &mut Txn<'_>) -> Result<Option<(Item, Option<Version>)>, Stop> {
    Ok(txn
        .get()?
        .map(|(value, version)| (Item::read_by(txn, value), version)))
}
