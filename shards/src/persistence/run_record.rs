//! The run record and its stored form, which `docs/format.md` specifies. The state directory and
//! flash each hold one.

use std::ops::RangeInclusive;

use zerocopy::little_endian::{F64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::clock_record::{ClockRecord, HostTime};
use crate::{FORMAT_VERSION, Policy, PoolId};

const MAGIC: [u8; 8] = *b"slabtier";
const CHECKSUM_BYTES: usize = 4;
/// How far a run's first serial is ahead of the previous run's, at least. A run uses fewer serials
/// than this, unless it lasts so long that the serial derived from the clock has passed them
/// anyway.
const SERIALS_PER_RUN: u64 = 1 << 44;

/// What a later run must know about this run to recover from it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RunRecord {
    /// The random number that identifies the run.
    pub token: u64,
    /// While the run is opening, the token of the run that it recovers from. Afterwards, `token`.
    pub earlier_token: u64,
    /// Whether the run finished closing. While a run is opening, this is the earlier run's value.
    pub is_closed: bool,
    /// Whether the run used a state directory.
    pub has_state_dir: bool,
    /// Whether the run used flash.
    pub has_flash: bool,
    /// Whether items had versions.
    pub has_versions: bool,
    /// The number of shards.
    pub shards: u32,
    /// The size of a slab.
    pub slab_bytes: u32,
    /// The seed of the key hash.
    pub hash_seed: u64,
    /// The lowest number that the run used as a version or a chain id.
    pub first_serial: u64,
    /// A digest of the machine's boot id and of the state directory's device and inode. A run that
    /// was not closed is recovered only if this is unchanged.
    pub boot_digest: u64,
    /// A digest of everything that the meaning of the flash index depends on.
    pub flash_layout: u64,
    /// The numbers of items in DRAM and on flash when the run closed.
    pub items: [u64; 2],
    /// The id for the next pool that is added.
    pub next_pool: u32,
    /// Every pool except the default pool.
    pub pools: Vec<SavedPool>,
    /// The cache's time when the run closed, or else when it opened. It is `None` if the run had a
    /// user's clock, or if its release did not record the time.
    pub clock: Option<ClockRecord>,
    /// Whether closing has saved the flash index on flash, although the run had a state directory.
    pub has_index_copy: bool,
    /// The pools that have checkpoints on flash.
    pub write_once_pools: Vec<WriteOncePool>,
}

/// A pool whose items may come back from checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteOncePool {
    /// The pool's id.
    pub id: PoolId,
    /// The first serial of the run from which on the pool has been write-once, and flash has been kept.
    pub since_serial: u64,
}

/// A pool's settings, as a run record stores them.
#[derive(Clone, Debug, PartialEq)]
pub struct SavedPool {
    /// The id that seeds the hashes of the pool's keys.
    pub id: PoolId,
    /// The pool's name.
    pub name: String,
    /// Whether the pool was added to a running cache, so that the builder does not list it.
    pub is_added: bool,
    /// The pool's size.
    pub bytes: u64,
    /// The sizes, in bytes, between which the optimizer may resize the pool.
    pub bounds: Option<RangeInclusive<u64>>,
    /// The chunk sizes that the user chose, in bytes.
    pub classes: Vec<usize>,
    /// The eviction policy.
    pub policy: Policy,
    /// Where LRU inserts new items in its queue.
    pub lru_insertion_point: f64,
    /// The least time between two moves of an item in LRU's queue.
    pub lru_refresh_millis: u64,
    /// The TTL of items that are inserted without one.
    pub default_ttl_millis: Option<u64>,
    /// Whether writes go to flash at once.
    pub writes_through: bool,
    /// Whether a key's value never changes.
    pub is_write_once: bool,
}

/// Why a run record could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunRecordError {
    /// The record is intact, but has this later format version.
    Newer(u16),
    /// The bytes are not an intact record.
    Damaged,
}

/// This header, and the checksum at offset `bytes`, have the same meaning in every format version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RecordHeader {
    magic: [u8; 8],
    version: U16,
    reserved: U16,
    bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredRecord {
    token: U64,
    earlier_token: U64,
    hash_seed: U64,
    first_serial: U64,
    boot_digest: U64,
    flash_layout: U64,
    items: [U64; 2],
    shards: U32,
    slab_bytes: U32,
    next_pool: U32,
    flags: U16,
    pools: U16,
}

/// Followed by the pool's name, its policy's name and its chunk sizes.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredPool {
    bytes: U64,
    bounds: [U64; 2],
    lru_insertion_point: F64,
    lru_refresh_millis: U64,
    default_ttl_millis: U64,
    id: U32,
    flags: u8,
    name_bytes: u8,
    policy_bytes: u8,
    classes: u8,
}

/// Follows the pools, where a release that does not know it ignores it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredClock {
    cache_millis: U64,
    boot_id: U64,
    boot_millis: U64,
    date_millis: U64,
}

impl From<ClockRecord> for StoredClock {
    fn from(ClockRecord { cache_millis, host }: ClockRecord) -> Self {
        Self {
            cache_millis: cache_millis.into(),
            boot_id: host.boot_id.into(),
            boot_millis: host.boot_millis.into(),
            date_millis: host.date_millis.into(),
        }
    }
}

impl From<StoredClock> for ClockRecord {
    fn from(stored: StoredClock) -> Self {
        Self {
            cache_millis: stored.cache_millis.get(),
            host: HostTime {
                boot_id: stored.boot_id.get(),
                boot_millis: stored.boot_millis.get(),
                date_millis: stored.date_millis.get(),
            },
        }
    }
}

fn to_bits<const N: usize>(flags: [bool; N]) -> u16 {
    (0..N).map(|at| u16::from(flags[at]) << at).sum()
}

fn from_bits<const N: usize>(bits: u16) -> [bool; N] {
    std::array::from_fn(|at| bits >> at & 1 != 0)
}

fn take<T: FromBytes>(bytes: &mut &[u8]) -> Option<T> {
    T::read_from_bytes(bytes.split_off(..size_of::<T>())?).ok()
}

impl SavedPool {
    fn encode(&self, out: &mut Vec<u8>) {
        let (policy, bounds) = (
            self.policy.to_string(),
            self.bounds.clone().unwrap_or(0..=0),
        );
        let flags = [
            self.is_added,
            self.bounds.is_some(),
            self.default_ttl_millis.is_some(),
            self.writes_through,
            self.is_write_once,
        ];
        let stored = StoredPool {
            bytes: self.bytes.into(),
            bounds: [*bounds.start(), *bounds.end()].map(U64::new),
            lru_insertion_point: self.lru_insertion_point.into(),
            lru_refresh_millis: self.lru_refresh_millis.into(),
            default_ttl_millis: self.default_ttl_millis.unwrap_or(0).into(),
            id: self.id.0.into(),
            flags: to_bits(flags) as u8,
            name_bytes: self.name.len() as u8,
            policy_bytes: policy.len() as u8,
            classes: self.classes.len() as u8,
        };
        out.extend([stored.as_bytes(), self.name.as_bytes(), policy.as_bytes()].concat());
        out.extend(
            self.classes
                .iter()
                .flat_map(|&size| (size as u32).to_le_bytes()),
        );
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let stored: StoredPool = take(bytes)?;
        let mut text = |len: u8| std::str::from_utf8(bytes.split_off(..len.into())?).ok();
        let (name, policy) = (text(stored.name_bytes)?, text(stored.policy_bytes)?);
        let classes = (0..stored.classes).map(|_| Some(take::<U32>(bytes)?.get() as usize));
        let [is_added, has_bounds, has_ttl, writes_through, is_write_once] =
            from_bits(stored.flags.into());
        Some(Self {
            id: PoolId(stored.id.get()),
            name: name.to_owned(),
            is_added,
            bytes: stored.bytes.get(),
            bounds: has_bounds.then(|| stored.bounds[0].get()..=stored.bounds[1].get()),
            classes: classes.collect::<Option<_>>()?,
            policy: policy.parse().ok()?,
            lru_insertion_point: stored.lru_insertion_point.get(),
            lru_refresh_millis: stored.lru_refresh_millis.get(),
            default_ttl_millis: has_ttl.then(|| stored.default_ttl_millis.get()),
            writes_through,
            is_write_once,
        })
    }
}

impl RunRecord {
    /// The largest size of an encoded record, with as many pools and size classes as a cache can
    /// have.
    pub const MAX_BYTES: usize = 64 << 10;

    /// The tokens that state saved by this run may carry.
    pub fn trusted_tokens(&self) -> [u64; 2] {
        [self.token, self.earlier_token]
    }

    /// Raises the first serial above every serial that the run `earlier` used.
    pub fn skip_serials_of(&mut self, earlier: &Self) {
        self.first_serial =
            (self.first_serial).max(earlier.first_serial.saturating_add(SERIALS_PER_RUN));
    }

    /// Turns this record into that of a run that is opening and recovers from `earlier`.
    pub fn follow(&mut self, earlier: &Self) {
        (self.hash_seed, self.is_closed) = (earlier.hash_seed, earlier.is_closed);
        self.skip_serials_of(earlier);
        // A run that died while opening has served no call, and its files may carry either of its
        // tokens. Reuse both.
        match earlier.token == earlier.earlier_token {
            true => self.earlier_token = earlier.token,
            false => [self.token, self.earlier_token] = earlier.trusted_tokens(),
        }
    }

    /// Makes `ids` the write-once pools. Those that already are keep their checkpoints.
    pub fn set_write_once_pools(&mut self, ids: impl IntoIterator<Item = PoolId>) {
        let pool_of = |id: PoolId| {
            let (known, since_serial) = (&self.write_once_pools, self.first_serial);
            let known = known.iter().find(|pool| pool.id == id);
            known.copied().unwrap_or(WriteOncePool { id, since_serial })
        };
        self.write_once_pools = ids.into_iter().map(pool_of).collect();
    }

    /// The record's stored form.
    pub fn encode(&self) -> Vec<u8> {
        let flags = [
            self.is_closed,
            self.has_state_dir,
            self.has_flash,
            self.has_versions,
            self.clock.is_some(),
            self.has_index_copy,
            !self.write_once_pools.is_empty(),
        ];
        let stored = StoredRecord {
            token: self.token.into(),
            earlier_token: self.earlier_token.into(),
            hash_seed: self.hash_seed.into(),
            first_serial: self.first_serial.into(),
            boot_digest: self.boot_digest.into(),
            flash_layout: self.flash_layout.into(),
            items: self.items.map(U64::new),
            shards: self.shards.into(),
            slab_bytes: self.slab_bytes.into(),
            next_pool: self.next_pool.into(),
            flags: to_bits(flags).into(),
            pools: (self.pools.len() as u16).into(),
        };
        let mut body = stored.as_bytes().to_vec();
        self.pools.iter().for_each(|pool| pool.encode(&mut body));
        if let Some(clock) = self.clock {
            body.extend(StoredClock::from(clock).as_bytes());
        }
        if !self.write_once_pools.is_empty() {
            body.push(self.write_once_pools.len() as u8);
        }
        for pool in &self.write_once_pools {
            body.extend(pool.id.0.to_le_bytes());
            body.extend(pool.since_serial.to_le_bytes());
        }
        let header = RecordHeader {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            reserved: U16::ZERO,
            bytes: ((size_of::<RecordHeader>() + body.len()) as u32).into(),
        };
        let mut bytes = [header.as_bytes(), &body].concat();
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        bytes
    }

    /// Decodes the record at the start of `bytes`, which may hold anything.
    ///
    /// # Errors
    /// Fails if the record is damaged or has a later format version.
    pub fn decode(bytes: &[u8]) -> Result<Self, RunRecordError> {
        let (header, _) =
            RecordHeader::ref_from_prefix(bytes).map_err(|_| RunRecordError::Damaged)?;
        let checked =
            bytes
                .split_at_checked(header.bytes.get() as usize)
                .filter(|(record, rest)| {
                    header.magic == MAGIC
                        && rest.get(..CHECKSUM_BYTES) == Some(&crc32c::crc32c(record).to_le_bytes())
                });
        let (record, _) = checked.ok_or(RunRecordError::Damaged)?;
        if header.version > FORMAT_VERSION {
            return Err(RunRecordError::Newer(header.version.get()));
        }
        record
            .get(size_of::<RecordHeader>()..)
            .and_then(Self::decode_body)
            .ok_or(RunRecordError::Damaged)
    }

    fn decode_body(mut bytes: &[u8]) -> Option<Self> {
        let stored: StoredRecord = take(&mut bytes)?;
        let pools = (0..stored.pools.get()).map(|_| SavedPool::decode(&mut bytes));
        let pools = pools.collect::<Option<_>>()?;
        let [
            is_closed,
            has_state_dir,
            has_flash,
            has_versions,
            has_clock,
            has_index_copy,
            has_write_once_pools,
        ] = from_bits(stored.flags.get());
        let clock = match has_clock {
            true => Some(take::<StoredClock>(&mut bytes)?.into()),
            false => None,
        };
        let count = match has_write_once_pools {
            true => take::<u8>(&mut bytes)?,
            false => 0,
        };
        let write_once_pools = (0..count).map(|_| {
            Some(WriteOncePool {
                id: PoolId(take::<U32>(&mut bytes)?.get()),
                since_serial: take::<U64>(&mut bytes)?.get(),
            })
        });
        Some(Self {
            has_index_copy,
            write_once_pools: write_once_pools.collect::<Option<_>>()?,
            token: stored.token.get(),
            earlier_token: stored.earlier_token.get(),
            is_closed,
            has_state_dir,
            has_flash,
            has_versions,
            shards: stored.shards.get(),
            slab_bytes: stored.slab_bytes.get(),
            hash_seed: stored.hash_seed.get(),
            first_serial: stored.first_serial.get(),
            boot_digest: stored.boot_digest.get(),
            flash_layout: stored.flash_layout.get(),
            items: stored.items.map(U64::get),
            next_pool: stored.next_pool.get(),
            pools,
            clock,
        })
    }
}
