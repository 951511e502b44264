//! One run: a source of requests, a cache and a load. `run`, `replay` and `sweep` differ only in
//! the jobs that they make.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use futures_lite::future::block_on;
use slabtier::{Cache, GIB};

use crate::check::{Check, History};
use crate::driver::{self, Clients, Crew, Deal, Feed, Goal, Load, LoadArgs, Pace};
use crate::report::{LoadReport, Observed};
use crate::setup::{CacheArgs, CacheSpec, Point, Setup, TraceClock};
use crate::synthetic::{KEY_BYTES, ZIPF_EXPONENT};
use crate::units::{self, parse_size};
use crate::workload::{BuiltIn, Mix, MixStream, Replay, Replayed};
use crate::{host, interrupt, trace};

pub const MAX_VALUE_BYTES: u32 = GIB as u32;
const BUILT_IN_VALUE_BYTES: u32 = 4000;
/// A generator makes requests about as fast as this many cores serve them.
const CORES_PER_GENERATOR: usize = 4;

#[derive(Clone)]
pub enum Source {
    BuiltIn {
        keys: u64,
        value_bytes: u32,
    },
    Mix {
        mix: Arc<Mix>,
        item_bytes: Vec<usize>,
    },
    Trace(Replay),
}

#[derive(Clone)]
pub struct Job {
    pub title: String,
    pub source: Source,
    pub cache: CacheSpec,
    pub load: Load,
    /// Whether the requests go nowhere, which measures the load generator.
    pub is_null: bool,
}

/// The flags that every job takes.
#[derive(Args)]
pub struct JobArgs {
    /// Bytes in each value [default: 4000 for the built-in workload; a trace's own, or 100]
    #[arg(long, value_name = "SIZE", value_parser = parse_value_size, help_heading = "Workload")]
    value_size: Option<u32>,

    #[command(flatten)]
    cache: CacheArgs,

    #[command(flatten)]
    pub load: LoadArgs,
}

fn parse_value_size(text: &str) -> Result<u32, String> {
    let bytes = u32::try_from(parse_size(text)?).ok();
    (bytes.filter(|bytes| *bytes <= MAX_VALUE_BYTES))
        .ok_or_else(|| format!("it must be at most {}", units::size(MAX_VALUE_BYTES.into())))
}

/// A source that has been opened.
struct Opened {
    trace: Option<Replayed>,
    description: String,
    /// The usual sizes of a key with its value, as far as they are known.
    item_bytes: Vec<usize>,
    /// Whether all items have one size.
    is_uniform: bool,
    clock: Option<TraceClock>,
    trace_bytes: Option<(Arc<AtomicU64>, u64)>,
}

impl Job {
    pub fn new(title: String, source: Source, cache: CacheSpec, load: Load) -> Self {
        Self {
            title,
            source,
            cache,
            load,
            is_null: false,
        }
    }

    pub fn built_in(keys: u64) -> Self {
        let title = format!("Zipf {ZIPF_EXPONENT} over {} keys", units::count(keys));
        let value_bytes = BUILT_IN_VALUE_BYTES;
        let source = Source::BuiltIn { keys, value_bytes };
        Self::new(
            title,
            source,
            CacheSpec::default(),
            Load::new(Check::History),
        )
    }

    pub fn replay(replay: Replay) -> Self {
        let names: Vec<String> = replay
            .files
            .iter()
            .map(|path| trace::name_of(path))
            .collect();
        let load = Load::new(Check::Bytes);
        Self::new(
            names.join(", "),
            Source::Trace(replay),
            CacheSpec::default(),
            load,
        )
    }

    /// This job as the flags change it.
    pub fn with(mut self, args: &JobArgs, point: Point) -> Result<Self> {
        args.cache.apply(point, &mut self.cache);
        let is_trace = self.is_trace();
        args.load.apply(&mut self.load, is_trace)?;
        match &mut self.source {
            Source::BuiltIn { value_bytes, .. } => {
                *value_bytes = args.value_size.unwrap_or(*value_bytes)
            }
            Source::Mix { .. } => ensure!(
                args.value_size.is_none(),
                "--value-size does not go with a config, which has sizes of its own"
            ),
            Source::Trace(replay) => {
                replay.value_bytes = args.value_size;
                replay.is_uniform = self.cache.is_limited_by_items_alone();
                ensure!(
                    self.load.check != Check::History,
                    "--check history needs a generated workload: a trace's keys are not numbered"
                );
            }
        }
        let is_closed = matches!(self.load.pace, Pace::Closed);
        ensure!(
            self.load.generators.unwrap_or(1) == 1 || (is_closed && !is_trace),
            "a trace, or a run with a rate, has one generator: leave out --generators"
        );
        Ok(self)
    }

    pub fn is_trace(&self) -> bool {
        matches!(self.source, Source::Trace(_))
    }

    /// How many keys have their history kept.
    pub fn history_keys(&self) -> u64 {
        match &self.source {
            _ if self.load.check != Check::History => 0,
            Source::BuiltIn { keys, .. } => *keys,
            Source::Mix { mix, .. } => mix.keys,
            Source::Trace(_) => 0,
        }
    }

    pub fn run(&self) -> Result<LoadReport> {
        let opened = self.open_source()?;
        let history = History::new(self.history_keys())?;
        interrupt::catch()?;
        let resident_before = host::start_measuring_memory()?;
        let setup = (!self.is_null)
            .then(|| self.open_cache(&opened))
            .transpose()?;
        let setup = setup.as_ref();
        let cache = setup.map(|setup| &setup.cache);
        let clients = Clients::new(setup, self.cache.pool_count(), &self.load, self.is_trace())?;

        let largest = setup.and_then(|setup| setup.pools.iter().map(Cache::max_item_bytes).max());
        let feed = Feed {
            workloads: self.workloads(opened.trace, clients.clients())?,
            history,
            goal: Goal {
                requests: self.load.max_requests,
                time: self.load.max_time,
                trace_bytes: opened.trace_bytes,
            },
            warmup: self.load.warmup(self.is_trace()),
            max_value_bytes: largest.unwrap_or(usize::MAX).min(MAX_VALUE_BYTES as usize),
            clock: opened.clock.clone(),
            depends_on_time: self.cache.depends_on_time(),
        };
        let outcome = driver::drive(&self.load, feed, &clients, cache)?;

        if let Some(cache) = cache {
            block_on(cache.flush()).context("cannot flush the cache")?;
        }
        let observed = Observed {
            workload: opened.description,
            driver: clients.driver,
            clients: clients.clients(),
            in_flight: clients.in_flight,
            stats: cache.map(Cache::stats).unwrap_or_default(),
            shard_stats: cache.map(Cache::shard_stats).unwrap_or_default(),
            trace_seconds: opened.clock.as_ref().map(TraceClock::secs),
            resident_growth_bytes: host::peak_resident_bytes()?.saturating_sub(resident_before),
        };
        if let Some(cache) = cache {
            block_on(cache.close()).context("cannot close the cache")?;
        }
        LoadReport::new(self, setup, outcome, observed)
    }

    fn open_cache(&self, opened: &Opened) -> Result<Setup> {
        let setup = self.cache.open(&opened.item_bytes, opened.clock.clone())?;
        let most = setup.cache.max_item_bytes();
        if let Some(&bytes) = opened.item_bytes.first().filter(|_| opened.is_uniform) {
            ensure!(
                bytes <= most,
                "this cache takes items of up to {most} bytes, not {bytes}: \
                 lower --value-size or raise --dram"
            );
        }
        Ok(setup)
    }

    /// One for each generator.
    fn workloads(&self, trace: Option<Replayed>, clients: usize) -> Result<Vec<Box<dyn Deal>>> {
        let busy_cores = host::allowed_cores()?.len().min(clients);
        let streams = self.load.generators.unwrap_or(match self.load.pace {
            Pace::Closed => busy_cores.div_ceil(CORES_PER_GENERATOR) as u64,
            Pace::Limited(_) | Pace::Open(_) => 1,
        });
        let mut workloads: Vec<Box<dyn Deal>> = Vec::new();
        workloads.extend(trace.map(|trace| Box::new(trace) as _));
        for stream in 0..streams {
            let seed = self.load.seed.wrapping_add(stream << 32);
            workloads.push(match &self.source {
                Source::BuiltIn { keys, value_bytes } => {
                    Box::new(BuiltIn::new(*keys, *value_bytes, seed)?)
                }
                Source::Mix { mix, .. } => {
                    Box::new(MixStream::new(mix.clone(), seed, stream, streams))
                }
                Source::Trace(_) => break,
            });
        }
        Ok(workloads)
    }

    fn open_source(&self) -> Result<Opened> {
        let values_of = |bytes: u32| format!(", values of {} B", units::count(bytes.into()));
        let mut opened = Opened {
            trace: None,
            description: self.title.clone(),
            item_bytes: Vec::new(),
            is_uniform: true,
            clock: None,
            trace_bytes: None,
        };
        match &self.source {
            &Source::BuiltIn { value_bytes, .. } => {
                opened.description += &values_of(value_bytes);
                opened.item_bytes = vec![KEY_BYTES + value_bytes as usize];
            }
            Source::Mix { mix, item_bytes } => {
                opened.description += &format!(", {} keys", units::count(mix.keys));
                (opened.item_bytes, opened.is_uniform) = (item_bytes.clone(), false);
            }
            Source::Trace(replay) => {
                let position = Arc::new(AtomicU64::new(0));
                let replayed = Replayed::open(replay.clone(), position.clone())?;
                if let Some(format) = replayed.format().to_possible_value() {
                    opened.description += &format!(" ({})", format.get_name());
                }
                if replay.sample < 1.0 {
                    opened.description +=
                        &format!(", {} of its keys", units::percent(replay.sample));
                }
                if let Some(bytes) = replayed.value_bytes() {
                    opened.description += &values_of(bytes);
                    opened.item_bytes = vec![replayed.key_bytes() + bytes as usize];
                }
                opened.clock = replayed.has_clock().then(TraceClock::default);
                let bytes = replay.file_bytes().filter(|_| !replay.repeats);
                opened.trace_bytes = bytes.map(|bytes| (position, bytes));
                opened.trace = Some(replayed);
            }
        }
        Ok(opened)
    }
}

/// Runs each job in turn. After Ctrl-C, the last report is of a part of its job.
pub fn run_all(jobs: &[Job]) -> Result<Vec<LoadReport>> {
    let has_flash = |job: &Job| job.cache.flash.bytes > 0;
    ensure!(
        jobs.iter().any(has_flash) || !jobs.iter().any(|job| job.cache.flash.has_path()),
        "--flash-path needs a flash size, such as --flash 1GiB"
    );
    let mut reports = Vec::new();
    for (at, job) in jobs.iter().enumerate() {
        if jobs.len() > 1 {
            crate::output::note(format_args!("run {} of {}", at + 1, jobs.len()));
        }
        reports.push(job.run()?);
        if interrupt::is_requested() {
            break;
        }
    }
    Ok(reports)
}
