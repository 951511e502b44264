//! The interface that every workload implements.

use anyhow::Result;

use crate::request::Request;

pub struct KeyedRequest<'a> {
    pub key: &'a [u8],
    pub request: Request,
    /// The request's time in the trace, which never goes back. It is 0 if there is no trace clock.
    pub time_secs: u64,
}

pub trait Workload: Send {
    /// The next request, or `None` at the end.
    fn next_request(&mut self) -> Result<Option<KeyedRequest<'_>>>;
}
