//! The `replay` command: each key of a trace is a get, followed by an insert if it misses.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use xxhash_rust::xxh3::xxh3_128;

use crate::report::LoadReport;
use crate::setup::{CacheArgs, Defaults};
use crate::trace::{Format, Trace};
use crate::value::Value;
use crate::workload::{Op, Request, Workload};
use crate::{driver, host};

const DEFAULTS: Defaults = Defaults {
    flash_bytes: 0,
    value_bytes: 100,
};
const DIGEST_BYTES: usize = 16;

#[derive(Args)]
pub struct ReplayArgs {
    /// The trace: plain, or compressed with gzip, xz or zstd
    file: PathBuf,

    /// How the trace lists its keys
    #[arg(long, value_enum, ignore_case = true)]
    format: Format,

    /// Read the file as it is, even if it begins like an archive
    #[arg(long)]
    plain: bool,

    #[command(flatten)]
    cache: CacheArgs,
}

pub fn replay(args: &ReplayArgs) -> Result<LoadReport> {
    // Keys of different lengths fall into different classes, each with its own eviction order.
    // A cache of N items is meant to have one order, so there all keys get one length.
    let use_digests = args.format.key_bytes().is_none() && args.cache.is_limited_by_items_alone();
    let mut workload = Replay {
        trace: Trace::open(&args.file, args.format, args.plain)?,
        value_bytes: args.cache.value_bytes(&DEFAULTS)?,
        digest: use_digests.then_some([0; DIGEST_BYTES]),
    };
    let resident_before = host::resident_bytes()?;
    let setup = args
        .cache
        .open(&DEFAULTS, args.format.key_bytes().unwrap_or(DIGEST_BYTES))?;
    let outcome = driver::drive(&setup, &mut workload)?;
    LoadReport::new(
        &args.file.display().to_string(),
        &setup,
        &outcome,
        resident_before,
    )
}

struct Replay {
    trace: Trace,
    value_bytes: usize,
    /// Stands in for the current key, if keys are replaced by their digests.
    digest: Option<[u8; DIGEST_BYTES]>,
}

impl Workload for Replay {
    fn next_request(&mut self) -> Result<Option<Request<'_>>> {
        let Some(mut key) = self.trace.next_key()? else {
            return Ok(None);
        };
        if let Some(digest) = &mut self.digest {
            *digest = xxh3_128(key).to_le_bytes();
            key = digest;
        }
        Ok(Some(Request {
            key,
            op: Op::GetOrInsert(Value::of(key, 0, self.value_bytes)),
        }))
    }
}
