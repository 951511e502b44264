//! Reads `test_config`: the number of requests, their clients and rate, and the workload.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use slabtier::MIB;

use super::context::ConfigContext;
use super::distributions;
use super::section::Section;
use crate::driver::check::CheckLevel;
use crate::driver::{DriverKind, LoadSpec, MAX_CLIENTS, Pace};
use crate::input::trace::{TableArgs, TraceArgs, TraceFormat};
use crate::request::Op;
use crate::scenario::spec::WorkloadSpec;
use crate::workload::ReplaySpec;

/// Scaling leaves at least this many requests.
const MIN_REQUESTS: u64 = 1000;
/// Scaling keeps at least about this much of a trace.
const MIN_TRACE_BYTES: u64 = MIB;
const MAX_COPIES: u64 = 10_000;

/// Fails if the config needs a kind of test or generator that this program does not have.
pub fn ensure_supported(config: &mut Section) -> Result<()> {
    let name: String = config.or_default("name")?;
    ensure!(
        name.is_empty(),
        "test_config.name is {name:?}: that is a test of one of CacheLib's C++ classes, \
         and not a workload"
    );
    let generator: String = config.peek("generator")?.unwrap_or_default();
    let reason = match generator.as_str() {
        "" | "workload" | "online" | "replay" => return Ok(()),
        "piecewise-replay" => {
            "it models a CDN that caches pieces of objects, which is not done here"
        }
        "block-replay" => "it models a storage server's chunks, which is not done here",
        "binary-replay" => "its traces are dumps of C++ structs; use the CSV that they came from",
        _ => "only workload, online and replay are known",
    };
    bail!("the generator {generator:?} cannot be run: {reason}")
}

pub fn read(
    config: &mut Section,
    pools: usize,
    context: &mut ConfigContext<'_>,
) -> Result<(WorkloadSpec, LoadSpec)> {
    let is_replay = config.or_default::<String>("generator")? == "replay";
    let threads = config.positive("numThreads")?.unwrap_or(1);
    let mut load = LoadSpec::new(CheckLevel::Bytes);
    load.clients = Some(threads.min(MAX_CLIENTS));
    load.pace = pace(config, threads)?;
    let each = match is_replay {
        true => config.positive("numOps")?,
        false => Some(config.required("numOps")?),
    };
    load.max_requests = each.map(|each| context.scaled(each.saturating_mul(threads), MIN_REQUESTS));

    let folder = context
        .folder
        .join(config.or_default::<String>("configPath")?);
    let inserts_after_miss = config.or_default("enableLookaside")?;
    let set = match config.or_default("onlySetIfMiss")? {
        true => Op::InsertIfAbsent,
        false => Op::Insert,
    };
    if is_replay {
        let replay = replay(config, &folder, context)?;
        ensure!(
            !replay.repeats || load.max_requests.is_some(),
            "repeatTraceReplay needs numOps, or the replay would never end"
        );
        return Ok((
            WorkloadSpec::Trace(ReplaySpec {
                inserts_after_miss,
                set,
                ..replay
            }),
            load,
        ));
    }
    if config.or_default("checkConsistency")? {
        // Threads race on a key in more ways than the tasks of one shard do.
        (load.check, load.driver) = (CheckLevel::History, DriverKind::Threads);
    }
    let get = if inserts_after_miss {
        Op::GetOrInsert
    } else {
        Op::Get
    };
    let inputs = distributions::DistributionInputs {
        folder: &folder,
        pools,
        get,
        set,
    };
    Ok((distributions::read(config, &inputs, context)?, load))
}

/// The lower of the config's two rate limits. Both slow a closed loop down; neither makes it open.
fn pace(config: &mut Section, threads: u64) -> Result<Pace> {
    let stated = config.positive("opRatePerSec")?.map(|rate| rate as f64);
    let pauses = config
        .positive("opDelayBatch")?
        .zip(config.positive("opDelayNs")?);
    let paused = pauses.map(|(batch, nanos)| threads as f64 * batch as f64 * 1e9 / nanos as f64);
    let limit = stated.into_iter().chain(paused).reduce(f64::min);
    Ok(limit.map_or(Pace::Closed, Pace::Limited))
}

fn replay(
    config: &mut Section,
    folder: &Path,
    context: &mut ConfigContext<'_>,
) -> Result<ReplaySpec> {
    let mut names: Vec<String> = config.or_default("traceFileNames")?;
    let name: String = config.or_default("traceFileName")?;
    ensure!(
        names.is_empty() != name.is_empty(),
        "the replay generator needs one of traceFileName and traceFileNames"
    );
    names.extend((!name.is_empty()).then_some(name));
    let args = TraceArgs {
        format: Some(TraceFormat::Kvcache),
        table: TableArgs {
            // In CacheBench, times are in milliseconds by default.
            ticks_per_second: Some(config.positive("timestampFactor")?.unwrap_or(1000)),
            ..TableArgs::default()
        },
        ..TraceArgs::default()
    };
    let mut replay = ReplaySpec::new(names.iter().map(|name| folder.join(name)).collect(), args);
    replay.repeats = config.or_default("repeatTraceReplay")?;
    let repeats_rows = config.take("repeatOpCount")?.unwrap_or(true);
    replay.ignores_counts = config.or_default::<bool>("ignoreOpCount")? || !repeats_rows;
    if let Some(mut generator) = config.section("replayGeneratorConfig")? {
        let copies = generator.positive("ampFactor")?.unwrap_or(1);
        replay.copies = (copies <= MAX_COPIES)
            .then_some(copies as u32)
            .with_context(|| format!("ampFactor is {copies}; the limit is {MAX_COPIES}"))?;
        context.unused.extend(generator.unused());
    }
    let bytes = replay.file_bytes().unwrap_or(u64::MAX).max(1);
    replay.sample = (context.scale)
        .max(MIN_TRACE_BYTES as f64 / bytes as f64)
        .min(1.0);
    Ok(replay)
}
