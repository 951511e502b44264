//! The clients of a run: how many there are, where they run, and which handle they call.

use anyhow::{Context, Result, ensure};
use slabtier::{Cache, Local, MIB};
use tokio::runtime::{self, Handle, Runtime};

use super::client::Client;
use super::generator::Route;
use super::load::{Driver, Load};
use super::target::Null;
use crate::check::MAX_WRITERS;
use crate::host;
use crate::setup::Setup;

/// Requests that a task has in flight, if the cache has flash.
const IN_FLIGHT: usize = 64;
/// Large values get fewer requests in flight, so that their buffers stay near this per task.
const IN_FLIGHT_BYTES: usize = MIB as usize;

/// Whatever serves a run's requests.
pub trait Crew {
    fn clients(&self) -> usize;

    fn route(&self) -> Route;

    /// Sets `client` to work, and returns at once.
    fn start(&self, client: Client) -> Result<()>;
}

pub struct Clients<'a> {
    /// `None` for the null cache.
    setup: Option<&'a Setup>,
    pub driver: Driver,
    count: usize,
    pub in_flight: usize,
    keeps_order: bool,
    pools: usize,
    tokio: Option<Runtime>,
}

impl<'a> Clients<'a> {
    /// With `keeps_order`, the requests for one key are served one after the other.
    pub fn new(
        setup: Option<&'a Setup>,
        pools: usize,
        load: &Load,
        keeps_order: bool,
    ) -> Result<Self> {
        let cores = host::allowed_cores()?.len();
        let (driver, count, in_flight) = match setup {
            Some(setup) if load.driver == Driver::Local => (
                Driver::Local,
                setup.cache.shard_count(),
                in_flight(setup, load),
            ),
            Some(setup) if load.is_single_task(keeps_order) => {
                (Driver::Tokio, 1, in_flight(setup, load))
            }
            Some(_) => (
                load.driver,
                load.clients.map_or(cores, |count| count as usize),
                1,
            ),
            None if load.driver == Driver::Local => (Driver::Threads, 1, 1),
            None => (Driver::Threads, load.clients.unwrap_or(1) as usize, 1),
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
            tokio: (driver == Driver::Tokio).then(new_runtime).transpose()?,
        })
    }

    fn start_on_shard(&self, setup: &Setup, client: Client) {
        let (shard, in_flight, keeps_order) = (client.number, self.in_flight, self.keeps_order);
        let names = setup.pool_names.clone();
        let work = move |local: Local| async move {
            match names.iter().map(|name| local.pool(name)).collect() {
                Ok(pools) if in_flight == 1 => client.work(pools).await,
                Ok(pools) => client.work_overlapped(pools, in_flight, keeps_order).await,
                Err(error) => client.shared.fail(error.into()),
            }
        };
        drop(setup.cache.spawn_on(shard, work));
    }

    fn start_on_tokio(&self, tokio: &Runtime, pools: Vec<Cache>, client: Client) {
        let (in_flight, keeps_order) = (self.in_flight, self.keeps_order);
        if in_flight == 1 {
            return drop(tokio.spawn(client.work(pools)));
        }
        // Overlapped requests share their batch and their meter without atomics, so their future
        // must stay on one thread.
        drop(tokio.spawn_blocking(move || {
            Handle::current().block_on(client.work_overlapped(pools, in_flight, keeps_order));
        }));
    }
}

/// How many requests a task that may overlap them has under way.
fn in_flight(setup: &Setup, load: &Load) -> usize {
    let suited = match (setup.flash_bytes, setup.item_bytes) {
        (0, _) => 1,
        (_, bytes) => (IN_FLIGHT_BYTES / bytes.unwrap_or(1)).clamp(1, IN_FLIGHT),
    };
    load.in_flight.map_or(suited, |count| count as usize)
}

impl Crew for Clients<'_> {
    fn clients(&self) -> usize {
        self.count
    }

    fn route(&self) -> Route {
        match self.setup {
            Some(setup) if self.driver == Driver::Local => Route::ByShard(setup.pools.clone()),
            _ if self.keeps_order => Route::ByKey,
            _ => Route::InTurn,
        }
    }

    fn start(&self, client: Client) -> Result<()> {
        let Some(setup) = self.setup else {
            return client.work_on_a_thread((0..self.pools).map(|_| Null).collect());
        };
        match &self.tokio {
            Some(tokio) => self.start_on_tokio(tokio, setup.pools.clone(), client),
            None if self.driver == Driver::Local => self.start_on_shard(setup, client),
            None => client.work_on_a_thread(setup.pools.iter().map(Cache::blocking).collect())?,
        }
        Ok(())
    }
}
