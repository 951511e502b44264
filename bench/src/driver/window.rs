//! Keeps several of one client's requests in flight, so that flash reads overlap and a slow read
//! does not delay the requests behind it. Requests start in order, except that a request may be
//! held back until an earlier request for the same key has ended.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_lite::future::yield_now;
use slabtier::Result;

/// When this many requests are held back, no further request is accepted until one starts.
const MAX_HELD_BACK: usize = 1024;

/// Runs the future that `serve` makes for each request. The futures' boxes are allocated once.
pub struct InFlightWindow<T, F, S> {
    serve: S,
    free: Vec<Pin<Box<Option<F>>>>,
    /// The requests in flight, each with the id of its key.
    busy: Vec<(u64, Pin<Box<Option<F>>>)>,
    /// Requests that wait because a request for the same key is in `busy`.
    held_back: VecDeque<(u64, T)>,
    keeps_order: bool,
}

impl<T, F: Future<Output = Result<()>>, S: Fn(T) -> F> InFlightWindow<T, F, S> {
    pub fn new(in_flight: usize, keeps_order: bool, serve: S) -> Self {
        Self {
            serve,
            free: (0..in_flight).map(|_| Box::pin(None)).collect(),
            busy: Vec::with_capacity(in_flight),
            held_back: VecDeque::new(),
            keeps_order,
        }
    }

    /// Starts `request` once there is room, or holds it back until the key `id` is free.
    pub async fn start(&mut self, id: u64, request: T) -> Result<()> {
        self.until(|window| !window.free.is_empty() && window.held_back.len() < MAX_HELD_BACK)
            .await?;
        if self.keeps_order && self.busy.iter().any(|busy| busy.0 == id) {
            self.held_back.push_back((id, request));
            return Ok(());
        }
        let mut future_box = self.free.pop().expect("there is room");
        future_box.set(Some((self.serve)(request)));
        if poll_fn(|cx| Poll::Ready(is_done(&mut future_box, cx))).await? {
            self.free.push(future_box);
            return Ok(());
        }
        self.busy.push((id, future_box));
        // A shard submits reads and sees their completions only when its tasks yield.
        self.while_serving(yield_now()).await
    }

    /// Awaits `other`, and meanwhile polls the requests in flight.
    pub async fn while_serving<O>(&mut self, other: impl Future<Output = O>) -> Result<O> {
        let mut other = pin!(other);
        poll_fn(|cx| {
            self.poll_busy(cx)?;
            other.as_mut().poll(cx).map(Ok)
        })
        .await
    }

    /// Waits until every request has ended.
    pub async fn drain(&mut self) -> Result<()> {
        self.until(|window| window.busy.is_empty()).await
    }

    /// Polls the requests in flight until the condition `holds`.
    async fn until(&mut self, holds: impl Fn(&Self) -> bool) -> Result<()> {
        poll_fn(|cx| {
            if !holds(self) {
                self.poll_busy(cx)?;
            }
            match holds(self) {
                true => Poll::Ready(Ok(())),
                false => Poll::Pending,
            }
        })
        .await
    }

    fn poll_busy(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let mut at = 0;
        while let Some((id, future_box)) = self.busy.get_mut(at) {
            if !is_done(future_box, cx)? {
                at += 1;
                continue;
            }
            let next = self.held_back.iter().position(|held| held.0 == *id);
            match next.and_then(|next| self.held_back.remove(next)) {
                Some((_, request)) => future_box.set(Some((self.serve)(request))),
                None => self.free.push(self.busy.remove(at).1),
            }
        }
        Ok(())
    }
}

fn is_done<F: Future<Output = Result<()>>>(
    future_box: &mut Pin<Box<Option<F>>>,
    cx: &mut Context<'_>,
) -> Result<bool> {
    match future_box
        .as_mut()
        .as_pin_mut()
        .map(|future| future.poll(cx))
    {
        Some(Poll::Pending) => Ok(false),
        Some(Poll::Ready(served)) => served.map(|()| true),
        None => Ok(true),
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use futures_lite::future::block_on;

    use super::*;

    /// The order in which `requests` end. Each is a key's id and the number of times that it
    /// yields.
    fn endings(in_flight: usize, keeps_order: bool, requests: &[(u64, usize)]) -> Vec<usize> {
        let ended = &RefCell::new(Vec::new());
        let mut window = InFlightWindow::new(in_flight, keeps_order, |at: usize| async move {
            for _ in 0..requests[at].1 {
                yield_now().await;
            }
            ended.borrow_mut().push(at);
            Ok(())
        });
        block_on(async {
            for (at, (key, _)) in requests.iter().enumerate() {
                window.start(*key, at).await.unwrap();
            }
            window.drain().await.unwrap();
        });
        ended.take()
    }

    #[test]
    fn a_key_in_flight_holds_back_only_its_own_requests() {
        let requests = [(1, 100), (1, 0), (2, 20), (3, 0), (2, 0)];
        assert_eq!(endings(8, true, &requests), [3, 2, 4, 0, 1]);
        assert_eq!(endings(8, false, &requests), [1, 3, 4, 2, 0]);
        assert_eq!(endings(1, false, &requests), [0, 1, 2, 3, 4]);
    }
}
