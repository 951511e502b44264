//! The clients of a run: how many there are, where they run, and which handle they call.

use anyhow::{Context, Result, ensure};
use slabtier::{Cache, Local, MIB};
use tokio::runtime::{self, Handle, Runtime};

use super::check::MAX_WRITERS;
use super::client::Client;
use super::generator::Route;
use super::load::{DriverKind, LoadSpec};
use super::target::NullCache;
use crate::setup::CacheSetup;
use crate::system::host;

/// The default number of requests that a task has in flight when the cache has flash.
const IN_FLIGHT: usize = 64;
/// With large values a task has fewer requests in flight, so that their buffers total about this.
const IN_FLIGHT_BYTES: usize = MIB as usize;

/// A set of clients. Tests implement this for a model of a cache.
pub trait ClientPool {
    /// The number of clients.
    fn clients(&self) -> usize;

    /// How the generators choose a client for each request.
    fn route(&self) -> Route;

    /// Starts `client` on its own thread or task, and returns without waiting for it.
    fn start(&self, client: Client) -> Result<()>;
}

/// The clients that call a real cache, or the null cache.
pub struct CacheClients<'a> {
    /// `None` for the null cache.
    setup: Option<&'a CacheSetup>,
    pub driver: DriverKind,
    count: usize,
    pub in_flight: usize,
    keeps_order: bool,
    pools: usize,
    tokio: Option<Runtime>,
}

impl<'a> CacheClients<'a> {
    /// With `keeps_order`, the requests for one key are served one after the other.
    pub fn new(
        setup: Option<&'a CacheSetup>,
        pools: usize,
        load: &LoadSpec,
        keeps_order: bool,
    ) -> Result<Self> {
        let cores = host::allowed_cores()?.len();
        let (driver, count, in_flight) = match setup {
            Some(setup) if load.driver == DriverKind::Local => (
                DriverKind::Local,
                setup.cache.shard_count(),
                in_flight(setup, load),
            ),
            Some(setup) if load.is_single_task(keeps_order) => {
                (DriverKind::Tokio, 1, in_flight(setup, load))
            }
            Some(_) => (
                load.driver,
                load.clients.map_or(cores, |count| count as usize),
                1,
            ),
            None if load.driver == DriverKind::Local => (DriverKind::Threads, 1, 1),
            None => (DriverKind::Threads, load.clients.unwrap_or(1) as usize, 1),
        };
        ensure!(
            count * in_flight <= MAX_WRITERS,
            "at most {MAX_WRITERS} requests can be in flight on all shards: lower --in-flight"
        );
        let new_runtime = || {
            runtime::Builder::new_multi_thread()
                .worker_threads(count.min(cores))
                .build()
                .context("cannot start tokio")
        };
        Ok(Self {
            setup,
            driver,
            count,
            in_flight,
            keeps_order,
            pools,
            tokio: (driver == DriverKind::Tokio)
                .then(new_runtime)
                .transpose()?,
        })
    }

    fn start_on_shard(&self, setup: &CacheSetup, client: Client) {
        let (shard, in_flight, keeps_order) = (client.number, self.in_flight, self.keeps_order);
        let names = setup.pool_names.clone();
        let serve = move |local: Local| async move {
            match names.iter().map(|name| local.pool(name)).collect() {
                Ok(pools) if in_flight == 1 => client.serve(pools).await,
                Ok(pools) => {
                    client
                        .serve_with_overlap(pools, in_flight, keeps_order)
                        .await
                }
                Err(error) => client.state.fail(error.into()),
            }
        };
        drop(setup.cache.spawn_on(shard, serve));
    }

    fn start_on_tokio(&self, tokio: &Runtime, pools: Vec<Cache>, client: Client) {
        let (in_flight, keeps_order) = (self.in_flight, self.keeps_order);
        if in_flight == 1 {
            return drop(tokio.spawn(client.serve(pools)));
        }
        // Overlapped requests share their batch and their recorder without atomics, so their future
        // must stay on one thread.
        drop(tokio.spawn_blocking(move || {
            Handle::current().block_on(client.serve_with_overlap(pools, in_flight, keeps_order));
        }));
    }
}

/// How many requests a task has in flight, if its driver lets it overlap them.
fn in_flight(setup: &CacheSetup, load: &LoadSpec) -> usize {
    let default_count = match (setup.flash_bytes, setup.item_bytes) {
        (0, _) => 1,
        (_, bytes) => (IN_FLIGHT_BYTES / bytes.unwrap_or(1)).clamp(1, IN_FLIGHT),
    };
    load.in_flight.map_or(default_count, |count| count as usize)
}

impl ClientPool for CacheClients<'_> {
    fn clients(&self) -> usize {
        self.count
    }

    fn route(&self) -> Route {
        match self.setup {
            Some(setup) if self.driver == DriverKind::Local => Route::ByShard(setup.pools.clone()),
            _ if self.keeps_order => Route::ByKey,
            _ => Route::RoundRobin,
        }
    }

    fn start(&self, client: Client) -> Result<()> {
        let Some(setup) = self.setup else {
            return client.serve_on_a_thread((0..self.pools).map(|_| NullCache).collect());
        };
        match &self.tokio {
            Some(tokio) => self.start_on_tokio(tokio, setup.pools.clone(), client),
            None if self.driver == DriverKind::Local => self.start_on_shard(setup, client),
            None => client.serve_on_a_thread(setup.pools.iter().map(Cache::blocking).collect())?,
        }
        Ok(())
    }
}
