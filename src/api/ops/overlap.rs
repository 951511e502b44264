//! Making several calls at once from one future.

use std::collections::VecDeque;

use futures_lite::future::poll_once;

/// Runs `calls` with up to `limit` of them in flight, and passes each output to `finish`. Each call is
/// polled once, which sends its message, and then awaited in turn.
pub(crate) async fn overlap<F: Future>(
    mut calls: impl Iterator<Item = F>,
    limit: usize,
    mut finish: impl FnMut(F::Output),
) {
    let mut in_flight = VecDeque::new();
    loop {
        while in_flight.len() < limit
            && let Some(call) = calls.next()
        {
            let mut call = Box::pin(call);
            match poll_once(&mut call).await {
                Some(output) => finish(output),
                None => in_flight.push_back(call),
            }
        }
        match in_flight.pop_front() {
            Some(call) => finish(call.await),
            None => return,
        }
    }
}
