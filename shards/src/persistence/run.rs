//! The record of a run, as `docs/format.md` gives it. The state directory and flash each have one.

use std::ops::RangeInclusive;

use zerocopy::little_endian::{F64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{FORMAT_VERSION, Policy, PoolId};

const MAGIC: [u8; 8] = *b"slabtier";
const CHECKSUM_BYTES: usize = 4;
/// A run gives out fewer versions than this, unless it lasts long enough for the clock to pass them.
const SERIALS_PER_RUN: u64 = 1 << 44;

/// What a later run must know of this one.
#[derive(Clone, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Run {
    pub token: u64,
    /// While a run is opening, that of the run that it goes on from. Otherwise `token` again.
    pub earlier_token: u64,
    pub is_closed: bool,
    pub has_state_dir: bool,
    pub has_flash: bool,
    pub has_versions: bool,
    pub shards: u32,
    pub slab_bytes: u32,
    pub hash_seed: u64,
    pub first_serial: u64,
    /// A hash of the machine's boot id and of the identity of the state directory.
    pub place: u64,
    /// A hash of all that gives the flash index its meaning.
    pub flash_layout: u64,
    /// What each tier held when it closed.
    pub items: [u64; 2],
    pub next_pool: u32,
    /// All but the default one.
    pub pools: Vec<SavedPool>,
}

/// A pool and its settings.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub struct SavedPool {
    pub id: PoolId,
    pub name: String,
    /// It was added while the cache served, so the builder does not know it.
    pub is_added: bool,
    pub bytes: u64,
    pub bounds: Option<RangeInclusive<u64>>,
    pub classes: Vec<usize>,
    pub policy: Policy,
    pub lru_insertion_point: f64,
    pub lru_refresh_millis: u64,
    pub default_ttl_millis: Option<u64>,
}

/// Why some bytes are not a record that this release can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunError {
    /// They are a whole record of this later format version.
    Newer(u16),
    /// They fail its checks.
    Damaged,
}

/// This part, and the checksum after the first `bytes`, keep their meaning in every version.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Frame {
    magic: [u8; 8],
    version: U16,
    reserved: U16,
    bytes: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct StoredRun {
    token: U64,
    earlier_token: U64,
    hash_seed: U64,
    first_serial: U64,
    place: U64,
    flash_layout: U64,
    items: [U64; 2],
    shards: U32,
    slab_bytes: U32,
    next_pool: U32,
    flags: U16,
    pools: U16,
}

/// Its name, its policy's name and its classes follow.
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
        let [is_added, has_bounds, has_ttl] = from_bits(stored.flags.into());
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
        })
    }
}

impl Run {
    /// The most that a record takes, with all the pools and classes that a cache may have.
    pub const MAX_BYTES: usize = 64 << 10;

    /// The tokens that what this run left may carry.
    pub fn trusted_tokens(&self) -> [u64; 2] {
        [self.token, self.earlier_token]
    }

    /// Makes this the run that goes on from `earlier`, as it is while it opens.
    pub fn follow(&mut self, earlier: &Self) {
        (self.hash_seed, self.is_closed) = (earlier.hash_seed, earlier.is_closed);
        self.first_serial =
            (self.first_serial).max(earlier.first_serial.saturating_add(SERIALS_PER_RUN));
        // One that died while it opened has served nothing, and has left both its tokens about.
        match earlier.token == earlier.earlier_token {
            true => self.earlier_token = earlier.token,
            false => [self.token, self.earlier_token] = earlier.trusted_tokens(),
        }
    }

    /// Its stored form.
    pub fn encode(&self) -> Vec<u8> {
        let flags = [
            self.is_closed,
            self.has_state_dir,
            self.has_flash,
            self.has_versions,
        ];
        let stored = StoredRun {
            token: self.token.into(),
            earlier_token: self.earlier_token.into(),
            hash_seed: self.hash_seed.into(),
            first_serial: self.first_serial.into(),
            place: self.place.into(),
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
        let frame = Frame {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            reserved: U16::ZERO,
            bytes: ((size_of::<Frame>() + body.len()) as u32).into(),
        };
        let mut bytes = [frame.as_bytes(), &body].concat();
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        bytes
    }

    /// The record at the start of `bytes`, which may be anything.
    pub fn decode(bytes: &[u8]) -> Result<Self, RunError> {
        let (frame, _) = Frame::ref_from_prefix(bytes).map_err(|_| RunError::Damaged)?;
        let checked =
            bytes
                .split_at_checked(frame.bytes.get() as usize)
                .filter(|(record, rest)| {
                    frame.magic == MAGIC
                        && rest.get(..CHECKSUM_BYTES) == Some(&crc32c::crc32c(record).to_le_bytes())
                });
        let (record, _) = checked.ok_or(RunError::Damaged)?;
        if frame.version > FORMAT_VERSION {
            return Err(RunError::Newer(frame.version.get()));
        }
        record
            .get(size_of::<Frame>()..)
            .and_then(Self::decode_body)
            .ok_or(RunError::Damaged)
    }

    fn decode_body(mut bytes: &[u8]) -> Option<Self> {
        let stored: StoredRun = take(&mut bytes)?;
        let pools = (0..stored.pools.get()).map(|_| SavedPool::decode(&mut bytes));
        let [is_closed, has_state_dir, has_flash, has_versions] = from_bits(stored.flags.get());
        Some(Self {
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
            place: stored.place.get(),
            flash_layout: stored.flash_layout.get(),
            items: stored.items.map(U64::get),
            next_pool: stored.next_pool.get(),
            pools: pools.collect::<Option<_>>()?,
        })
    }
}
