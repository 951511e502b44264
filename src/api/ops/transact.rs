//! Running the library's code on a shard until it has a result: a transaction on a key, or a step of a call
//! that concerns the whole shard.

use std::any::Any;

use slabtier_shards::{Access, CallError, CallState, Caller, Key, PoolId, Shard, Txn};

use crate::api::port::Port;
use crate::api::port::send::{receive, send};
use crate::transport::message::{Attempt, Call, Message, MessageKind};
use crate::{Item, Result, Version};

/// A closure as the body of a call, with the output of its successful attempt.
struct ClosureCall<F, T> {
    closure: F,
    output: Option<T>,
}

impl<F, T> Attempt for ClosureCall<F, T>
where
    F: FnMut(&mut Shard, Key<'_>, Caller<'_>) -> Result<T, CallError> + Send + 'static,
    T: Send + 'static,
{
    fn attempt(
        &mut self,
        shard: &mut Shard,
        key: Key<'_>,
        caller: Caller<'_>,
    ) -> Result<(), CallError> {
        self.output = Some((self.closure)(shard, key, caller)?);
        Ok(())
    }
}

/// Runs `body` on `shard` until it succeeds or fails. `body` is given `key`, or an empty key if there is none.
pub(crate) async fn on_shard<P, T, F>(
    port: P,
    shard: usize,
    key: Option<Key<'_>>,
    body: F,
) -> Result<T>
where
    P: Port,
    F: FnMut(&mut Shard, Key<'_>, Caller<'_>) -> Result<T, CallError> + Send + 'static,
    T: Send + 'static,
{
    // Such a call costs about as much as several gets.
    if port.must_yield(8) {
        port.yield_now().await;
    }
    let mut envelope = match key {
        Some(key) => Message::keyed(shard, MessageKind::Call, key, &[]),
        None => Message::new(shard, MessageKind::Call),
    };
    envelope.contents().call = Some(Box::new(Call {
        state: CallState::default(),
        body: ClosureCall {
            closure: body,
            output: None,
        },
    }));
    let (_, mut envelope) = receive(port, send(port, envelope).await).await?;
    let mut call = envelope
        .contents()
        .call
        .take()
        .expect("the call comes back");
    Message::recycle(envelope);
    let body: &mut dyn Any = &mut call.body;
    let output = body
        .downcast_mut::<ClosureCall<F, T>>()
        .and_then(|body| body.output.take());
    Ok(output.expect("a call that is done has its output"))
}

/// Runs `body` as a transaction on `key`.
pub(crate) async fn transact<P: Port, T: Send + 'static>(
    port: P,
    key: &[u8],
    access: Access,
    body: impl FnMut(&mut Txn<'_>) -> Result<T, CallError> + Send + 'static,
) -> Result<T> {
    transact_in(port, port.pool()?, key, access, body).await
}

/// Runs `body` as a transaction on `key` of `pool`, which need not be the handle's.
pub(crate) async fn transact_in<P: Port, T: Send + 'static>(
    port: P,
    pool: PoolId,
    key: &[u8],
    access: Access,
    mut body: impl FnMut(&mut Txn<'_>) -> Result<T, CallError> + Send + 'static,
) -> Result<T> {
    let (shard, key) = port.router().route(pool, key)?;
    let (writes_through, mut output) = (port.scope().writes_through, None);
    let attempt = move |shard: &mut Shard, key: Key<'_>, Caller { id, state }: Caller<'_>| {
        if writes_through {
            shard.prepare_write_through(key, state);
        }
        if output.is_none() {
            output = Some(shard.transact(key, access, Caller { id, state }, &mut body)?);
        }
        if writes_through {
            shard.write_through(key, state)?;
        }
        Ok(output.take().expect("the transaction has ended"))
    };
    on_shard(port, shard, Some(key), attempt).await
}

/// The item of the key, if it has one.
pub(crate) fn read_item(txn: &mut Txn<'_>) -> Result<Option<Item>, CallError> {
    Ok(txn.read()?.map(|(value, _)| Item::read_by(txn, value)))
}

/// The item of the key with its version, counted as a get.
pub(crate) fn get_item(txn: &mut Txn<'_>) -> Result<Option<(Item, Option<Version>)>, CallError> {
    Ok(txn
        .get()?
        .map(|(value, version)| (Item::read_by(txn, value), version)))
}
