//! Caches that were recorded in each format version still open with all their items, and a later
//! version is refused and left unchanged.
//!
//! To record a new version: `cargo test --test cache formats::record -- --ignored`. An archive of
//! a released version never changes.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use slabtier::{AesXts, Builder, Cache, ErrorKind, Flash, MIB, Pool, inspect};

use crate::support::*;

const NEWEST_VERSION: u16 = 2;
const CIPHER_KEY: [u8; 32] = *b"the key of the recorded archives";
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

const KINDS: [&str; 5] = ["flash", "state", "encrypted", "striped", "killed"];
/// Where a run record has the digest of the boot and of the state directory.
const BOOT_DIGEST: Range<usize> = 48..56;

fn archive(version: u16, kind: &str) -> PathBuf {
    let name = format!("tests/cache/recorded/{version}-{kind}.tar.gz");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn tar(flags: &str, archive: &Path, scratch: &Scratch, last: &[&str]) {
    let mut tar = Command::new("tar");
    tar.arg(flags).arg(archive).arg("-C").arg(scratch.folder());
    assert!(tar.args(last).status().unwrap().success());
}

fn unpack(version: u16, kind: &str) -> Scratch {
    let scratch = Scratch::new();
    let extract = || {
        let options = ["--no-same-owner"];
        tar("-xzf", &archive(version, kind), &scratch, &options);
    };
    if kind != "killed" {
        extract();
        return scratch;
    }
    // A killed run is trusted only in its own boot and directory, so it is given those of a new run.
    drop(builder(&scratch, kind).open().unwrap());
    let new_run = fs::read(scratch.state().join("run")).unwrap();
    extract();
    edit_run_record(&scratch, |run| {
        run[BOOT_DIGEST].copy_from_slice(&new_run[BOOT_DIGEST]);
    });
    scratch
}

fn edit_run_record(scratch: &Scratch, edit: impl FnOnce(&mut [u8])) {
    let path = scratch.state().join("run");
    let mut run = fs::read(&path).unwrap();
    edit(&mut run);
    let len = u32::from_le_bytes(run[12..16].try_into().unwrap()) as usize;
    let checksum = crc32c::crc32c(&run[..len]);
    run[len..len + 4].copy_from_slice(&checksum.to_le_bytes());
    fs::write(&path, run).unwrap();
}

fn builder(scratch: &Scratch, kind: &str) -> Builder {
    let members = ["a", "b"].map(|name| scratch.folder().join(name));
    let flash = match kind {
        "striped" => Flash::striped_files(members, 16 * MIB),
        "encrypted" => Flash::file(scratch.file(), 32 * MIB).encryption(AesXts::new(&CIPHER_KEY)),
        _ => Flash::file(scratch.file(), 32 * MIB),
    };
    let builder = Cache::builder()
        .hash_seed(1)
        .dram(16 * MIB)
        .cores([cpus()[0]])
        .shards(2)
        .max_items(100)
        .versions(true)
        .pool(Pool::new("named", 4 * MIB))
        .flash(flash.wait_when_busy(true));
    match kind {
        "state" | "killed" => builder.state_dir(scratch.state()),
        _ => builder,
    }
}

/// How many items a recorded cache has. Encrypted ones do not compress, so there are fewer.
fn items(kind: &str) -> usize {
    if kind == "encrypted" { 24 } else { 400 }
}

/// Values that compress, of both engines' sizes, and one chain.
fn item(id: usize) -> Vec<u8> {
    let len = if id == 1 { 200_000 } else { SIZES[id % 2] };
    key(id).bytes().cycle().take(len).collect()
}

#[test]
#[ignore = "writes the missing archives of the newest version"]
fn record() {
    let is_missing = |kind: &&str| !archive(NEWEST_VERSION, kind).exists();
    for kind in KINDS.into_iter().filter(is_missing) {
        let scratch = Scratch::new();
        let cache = builder(&scratch, kind).open().unwrap().blocking();
        (0..=items(kind)).for_each(|id| cache.insert(key(id), item(id)).unwrap());
        cache.with_ttl(CENTURY).insert("lasting", "yes").unwrap();
        cache
            .pool("named")
            .unwrap()
            .insert(key(0), "pooled")
            .unwrap();
        cache.remove(key(items(kind))).unwrap();
        // A kill costs each shard the key that it last wrote.
        (0..16).for_each(|id| cache.remove(format!("absent {id}")).unwrap());
        match kind {
            "killed" => cache.flush().unwrap(),
            _ => cache.close().unwrap(),
        }
        let anonymous = ["--owner=0", "--group=0", "--numeric-owner", "."];
        tar(
            "-cSzf",
            &archive(NEWEST_VERSION, kind),
            &scratch,
            &anonymous,
        );
    }
}

#[test]
fn every_format_version_opens_with_all_its_items() {
    for version in 1..=NEWEST_VERSION {
        for kind in KINDS {
            let scratch = unpack(version, kind);
            let cache = builder(&scratch, kind).open().unwrap().blocking();
            let get = |key: &str| cache.get(key).unwrap().map(|item| item.to_vec());
            for id in 0..items(kind) {
                assert!(
                    get(&key(id)) == Some(item(id)),
                    "{version}-{kind} lost {id}: {}",
                    cache.recovery()
                );
            }
            assert_eq!(get(&key(items(kind))), None);
            assert_eq!(get("lasting").unwrap(), b"yes");
            let pooled = cache.pool("named").unwrap().get(key(0)).unwrap();
            assert_eq!(pooled.as_deref(), Some(&b"pooled"[..]));
        }
    }
}

#[test]
fn a_state_directory_of_a_later_version_is_refused_and_left_as_it_is() {
    let scratch = unpack(NEWEST_VERSION, "state");
    edit_run_record(&scratch, |run| {
        run[8..10].copy_from_slice(&(NEWEST_VERSION + 1).to_le_bytes());
    });

    let before = bytes_of(&scratch);
    let errors = [
        builder(&scratch, "state").open().unwrap_err(),
        inspect(scratch.state()).unwrap_err(),
    ];
    for error in errors {
        assert!(
            error.kind() == ErrorKind::Foreign && error.to_string().contains("newer"),
            "{error}"
        );
    }
    assert!(bytes_of(&scratch) == before);
}

fn bytes_of(scratch: &Scratch) -> Vec<Vec<u8>> {
    let files = fs::read_dir(scratch.state()).unwrap();
    let mut paths: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
    paths.push(scratch.file());
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

#[test]
fn inspect_describes_flash_and_the_state_directory_and_changes_neither() {
    let scratch = unpack(NEWEST_VERSION, "state");
    let before = bytes_of(&scratch);
    for (path, own) in [
        (scratch.state(), "a state directory of"),
        (scratch.file(), "engine pair 0"),
    ] {
        let text = inspect(path).unwrap().to_string();
        let facts = [own, "closed", "\"named\"", "in DRAM"];
        assert!(facts.iter().all(|fact| text.contains(fact)), "{text}");
    }
    assert!(bytes_of(&scratch) == before);

    let other = scratch.folder().join("notes.txt");
    assert_eq!(inspect(&other).unwrap_err().kind(), ErrorKind::Io);
    fs::write(&other, "slabtier is a cache").unwrap();
    assert_eq!(inspect(&other).unwrap_err().kind(), ErrorKind::Foreign);
}
