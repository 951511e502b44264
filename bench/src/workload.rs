//! What a source of load hands to the driver: a stream of requests.
//! Traces and the synthetic workload both implement [`Workload`].

use anyhow::Result;

use crate::value::Value;

#[derive(Clone, Copy)]
pub enum Op {
    /// A get that must find this value or nothing, and inserts it after a miss.
    GetOrInsert(Value),
    Insert(Value),
    Remove,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub key: &'a [u8],
    pub op: Op,
}

pub trait Workload {
    /// The next request, or `None` at the end.
    fn next_request(&mut self) -> Result<Option<Request<'_>>>;
}
