//! The command line, which has memcached's short flags as well as slabtier's long ones.

use std::io;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use clap::Parser;
use clap::builder::RangedU64ValueParser;
use rustix::thread::sched_getaffinity;
use slabtier::{Builder, Cache, Flash, MIB};
use slabtier_io::size;

use crate::AnyResult;

/// A DRAM + SSD cache that speaks memcached's text protocol, which has no authentication
#[derive(Parser)]
#[command(name = "slabtier-server", version)]
pub struct Args {
    /// Addresses to listen on, each with a port or without
    #[arg(
        short,
        long,
        value_name = "ADDRESS",
        value_delimiter = ',',
        default_value = "127.0.0.1"
    )]
    listen: Vec<String>,

    /// The port of addresses that name none
    #[arg(short, long, default_value_t = 11211)]
    port: u16,

    /// The cache's memory, such as 1GiB
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "64MiB")]
    dram: u64,

    /// The same, in MiB
    #[arg(short, value_name = "MIB", conflicts_with = "dram")]
    megabytes: Option<u32>,

    /// The size of the flash tier
    #[arg(long, value_name = "SIZE", value_parser = size::parse, requires = "flash_path")]
    flash: Option<u64>,

    /// The file for the flash tier, or a block device
    #[arg(long, value_name = "PATH")]
    flash_path: Option<PathBuf>,

    /// A folder, normally on tmpfs, that keeps DRAM warm across restarts and kills
    #[arg(long, value_name = "PATH")]
    state_dir: Option<PathBuf>,

    /// Pin one thread to each of these CPUs, such as 0,1 [default: no thread is pinned]
    #[arg(long, value_delimiter = ',')]
    cores: Option<Vec<usize>>,

    /// The number of threads, which are not pinned [default: one for each 32 MiB, up to the CPUs
    /// that are allowed and the CPU quota]
    #[arg(short, long, value_name = "N", conflicts_with = "cores", value_parser = at_least_one())]
    threads: Option<usize>,

    /// The most clients at once
    #[arg(short = 'c', long, value_name = "N", default_value_t = 1024, value_parser = at_least_one())]
    pub max_connections: usize,

    /// The largest value [default: 1MiB]
    #[arg(short = 'I', long, value_name = "SIZE", value_parser = size::parse)]
    pub max_value: Option<u64>,

    /// The memory for requests and replies over 64 KiB that are on their way, beside --dram
    #[arg(long, value_name = "SIZE", value_parser = size::parse, default_value = "256MiB")]
    pub buffers: u64,

    /// Serve Prometheus metrics over HTTP at this address, such as 127.0.0.1:9150
    #[arg(long, value_name = "ADDRESS")]
    pub metrics: Option<String>,

    /// Also log why each connection ended
    #[arg(short, long)]
    pub verbose: bool,
}

fn at_least_one() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..1 << 24)
}

impl Args {
    pub fn dram_bytes(&self) -> u64 {
        self.megabytes
            .map_or(self.dram, |count| u64::from(count) * MIB)
    }

    /// The addresses to listen on, with `--port` added to those that have no port.
    pub fn addresses(&self) -> Vec<String> {
        let with_port = |address: &String| {
            let bare = address.trim_start_matches('[').trim_end_matches(']');
            match (bare.parse::<Ipv6Addr>().is_ok(), address.contains(':')) {
                (true, _) => format!("[{bare}]:{}", self.port),
                (false, true) => address.clone(),
                (false, false) => format!("{address}:{}", self.port),
            }
        };
        self.listen.iter().map(with_port).collect()
    }

    pub fn builder(&self) -> AnyResult<Builder> {
        let builder = Cache::builder().dram(self.dram_bytes());
        let builder = self.flash()?.into_iter().fold(builder, Builder::flash);
        let builder = self.cores.clone().into_iter().fold(builder, Builder::cores);
        let builder = self.threads()?.into_iter().fold(builder, Builder::threads);
        Ok(self.state_dir.iter().fold(builder, Builder::state_dir))
    }

    fn flash(&self) -> AnyResult<Option<Flash>> {
        use std::os::unix::fs::FileTypeExt;
        let Some(path) = &self.flash_path else {
            return Ok(None);
        };
        let is_device = path
            .metadata()
            .is_ok_and(|file| file.file_type().is_block_device());
        Ok(Some(match (is_device, self.flash) {
            (true, bytes) => bytes
                .into_iter()
                .fold(Flash::device(path), Flash::device_bytes),
            (false, Some(bytes)) => Flash::file(path, bytes),
            (false, None) => {
                return Err(
                    "--flash-path names no block device, so give its size with --flash".into(),
                );
            }
        }))
    }

    fn threads(&self) -> io::Result<Option<usize>> {
        let cpus = sched_getaffinity(None)?.count() as usize;
        if let Some(threads) = self.threads.filter(|&threads| threads > cpus) {
            tracing::warn!(
                "-t is {threads}, and the server may use {cpus} CPUs: it runs one thread for each"
            );
        }
        Ok(self.threads)
    }
}
