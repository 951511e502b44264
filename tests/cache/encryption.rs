//! Encryption at rest: what the device shows, and what a wrong key does.

#![cfg(feature = "aes")]

use std::collections::HashSet;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slabtier::{AesXts, Cache, Cipher, ErrorKind, Flash, MIB};

use crate::devices::{assert_flash_round_trips, open};
use crate::loop_device::LoopDevice;
use crate::support::*;

const FLASH_BYTES: u64 = 32 * MIB;
const SECRET: &str = "top secret";

fn unencrypted(scratch: &Scratch) -> Flash {
    Flash::file(scratch.file(), FLASH_BYTES)
}

pub fn cipher(key: usize) -> AesXts {
    AesXts::new(&value(key, 32).try_into().unwrap())
}

fn store_secrets(cache: &Cache) {
    for id in 0..600 {
        let value = SECRET.repeat(SIZES[id % 2] / SECRET.len());
        cache
            .blocking()
            .insert(format!("{SECRET} {id}"), value)
            .unwrap();
    }
    push_to_flash(cache);
}

/// The 16-byte cipher blocks of every page that has been written, apart from the label.
fn blocks(contents: &[u8]) -> impl Iterator<Item = &[u8]> {
    let pages = contents[4096..].chunks(4096);
    pages
        .filter(|page| *page != [0; 4096])
        .flat_map(|page| page.chunks(16))
}

fn shows_secret(contents: &[u8]) -> bool {
    blocks(contents).any(|block| {
        block
            .windows(SECRET.len())
            .any(|bytes| bytes == SECRET.as_bytes())
    })
}

#[test]
fn encrypted_flash_serves_and_shows_no_key_value_or_pattern() {
    let scratch = Scratch::new();
    let paths = ["a", "b"].map(|name| scratch.folder().join(name));
    let flash = Flash::striped_files(&paths, FLASH_BYTES).encryption(cipher(1));
    let cache = open(flash).unwrap();
    store_secrets(&cache);
    assert_flash_round_trips(&cache);

    let contents = paths.map(|path| fs::read(path).unwrap());
    assert!(!contents.iter().any(|contents| shows_secret(contents)));
    // The plaintext is full of repeats: the values, the padding and most of the superblock.
    let all: Vec<&[u8]> = contents
        .iter()
        .flat_map(|contents| blocks(contents))
        .collect();
    assert!(all.len() > 250_000);
    assert_eq!(all.iter().collect::<HashSet<_>>().len(), all.len());
}

#[test]
fn turning_encryption_on_erases_what_was_stored_without_it() {
    let check = |flash: Flash, contents: &dyn Fn() -> Vec<u8>| {
        store_secrets(&open(flash.clone()).unwrap());
        assert!(shows_secret(&contents()));
        let cache = open(flash.encryption(cipher(1))).unwrap();
        assert!(!shows_secret(&contents()));
        assert_flash_round_trips(&cache);
    };
    let scratch = Scratch::new();
    check(unencrypted(&scratch), &|| fs::read(scratch.file()).unwrap());
    if let Some(device) = LoopDevice::new(FLASH_BYTES, 512) {
        check(Flash::device(&device.path), &|| device.contents());
    }
}

#[test]
fn a_wrong_or_missing_key_is_refused_and_leaves_flash_untouched_unless_overwrite_is_asked_for() {
    let scratch = Scratch::new();
    let with_key = |key: usize| unencrypted(&scratch).encryption(cipher(key));
    store_secrets(&open(with_key(1)).unwrap());
    let before = fs::read(scratch.file()).unwrap();
    assert_fails(
        open(with_key(2)),
        ErrorKind::WrongKey,
        &["cache.bin", "another key", "overwrite"],
    );
    assert_fails(
        open(unencrypted(&scratch)),
        ErrorKind::WrongKey,
        &["`Flash::encryption`"],
    );
    assert!(fs::read(scratch.file()).unwrap() == before);

    open(with_key(1)).unwrap();
    open(with_key(2).overwrite(true)).unwrap();
    assert_fails(open(with_key(1)), ErrorKind::WrongKey, &["another key"]);
    assert_flash_round_trips(&open(with_key(2)).unwrap());
}

#[test]
fn two_caches_with_one_key_share_no_ciphertext() {
    let contents = [Scratch::new(), Scratch::new()].map(|scratch| {
        open(unencrypted(&scratch).encryption(cipher(1))).unwrap();
        fs::read(scratch.file()).unwrap()
    });
    let [first, second] = contents
        .each_ref()
        .map(|contents| blocks(contents).collect::<HashSet<_>>());
    assert!(!first.is_empty() && first.is_disjoint(&second));
}

#[test]
fn nothing_that_can_be_logged_depends_on_the_key() {
    let scratch = Scratch::new();
    open(unencrypted(&scratch).encryption(cipher(0))).unwrap();
    let [first, second] = [1, 2].map(|key| {
        let builder = dram_only().flash(unencrypted(&scratch).encryption(cipher(key)));
        let error = builder.clone().open().unwrap_err();
        format!("{:#?} {builder:#?} {error:?}", cipher(key))
    });
    assert_eq!(first, second);
}

/// A user's cipher, which does the same in both directions.
struct Symmetric<F>(F);

impl<F: Fn(&mut u8) + Send + Sync + 'static> Cipher for Symmetric<F> {
    fn encrypt(&self, _: u128, sector: &mut [u8; 512]) {
        sector.iter_mut().for_each(&self.0);
    }

    fn decrypt(&self, tweak: u128, sector: &mut [u8; 512]) {
        self.encrypt(tweak, sector);
    }
}

#[test]
fn a_cipher_that_does_not_work_is_refused() {
    let scratch = Scratch::new();
    let faults: [fn(&mut u8); 3] = [|_| (), |byte| *byte += 1, |_| panic!("a bug in a cipher")];
    for fault in faults {
        let flash = unencrypted(&scratch).encryption(Symmetric(fault));
        assert_fails(open(flash), ErrorKind::Config, &["`decrypt` must undo"]);
        assert!(!scratch.file().exists());
    }
}

#[test]
fn a_cipher_that_starts_to_panic_costs_hits_and_leaks_nothing() {
    let (scratch, has_bug) = (Scratch::new(), Arc::new(AtomicBool::new(false)));
    let seen = has_bug.clone();
    let invert = move |byte: &mut u8| match seen.load(Relaxed) {
        true => std::panic::resume_unwind(Box::new("a bug in a cipher")),
        false => *byte = !*byte,
    };
    let cache = open(unencrypted(&scratch).encryption(Symmetric(invert))).unwrap();
    assert_flash_round_trips(&cache);
    has_bug.store(true, Relaxed);
    store_secrets(&cache);
    let blocking = cache.blocking();
    assert!((0..1000).all(|id| {
        blocking
            .get(key(id))
            .unwrap()
            .is_none_or(|item| *item == mixed_value(id))
    }));
    assert!(cache.stats().lost_flash_error > 0);
    blocking.insert("k", "v").unwrap();
    assert_eq!(*blocking.get("k").unwrap().unwrap(), *b"v");
    assert!(!shows_secret(&fs::read(scratch.file()).unwrap()));
}
