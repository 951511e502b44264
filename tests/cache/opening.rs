//! The settings and files that `open` refuses. A refusal leaves the files as they were.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use slabtier::{Cache, ErrorKind, Flash, GIB, KIB, MIB};

use crate::support::*;

#[test]
fn several_flush_executors_serve_all_shards_and_zero_is_refused() {
    let scratch = Scratch::new();
    let with = |count: usize| {
        dram_only()
            .shards(3)
            .max_items(30)
            .flash(scratch.flash().wait_when_busy(true).flush_executors(count))
    };
    assert_fails(with(0).open(), ErrorKind::Config, &["flush_executors is 0"]);
    for count in [2, 9] {
        let cache = with(count).open().unwrap().blocking();
        let item = |id: usize| value(id + count, SIZES[id % 2]);
        cache
            .insert_many((0..300).map(|id| (key(id), item(id))))
            .unwrap();
        cache.flush().unwrap();
        assert!((0..300).all(|id| *cache.get(key(id)).unwrap().unwrap() == item(id)));
        assert!(
            cache
                .shard_stats()
                .iter()
                .all(|shard| shard.flash_reads > 0)
        );
    }
}

#[test]
fn impossible_settings_are_refused_with_the_cure() {
    let scratch = Scratch::new();
    let flash = |bytes: u64| Flash::file(scratch.file(), bytes);
    let core = cpus()[0];
    let cases = [
        (Cache::builder().dram(0), "at least 1 MiB"),
        (Cache::builder().dram(1023 * KIB), "at least 1 MiB"),
        (Cache::builder().dram(u64::MAX), "use less"),
        (Cache::builder().dram(MIB).shards(8), "give it at least"),
        (dram_only().shards(0), "from 1 to"),
        (dram_only().shards(usize::MAX), "from 1 to"),
        (dram_only().max_items(0), "max_items is 0"),
        (dram_only().cores([]), "cores is empty"),
        (dram_only().cores([core, core]), "named twice"),
        (dram_only().flash(flash(0)), "give it at least 5 MiB"),
        (dram_only().flash(flash(u64::MAX)), "use less"),
        (dram_only().flash(flash(500 * GIB)), "index and buffers"),
        (
            dram_only().flash(flash(GIB).expected_item_bytes(0)),
            "at least 1",
        ),
    ];
    for (builder, cure) in cases {
        assert_fails(builder.open(), ErrorKind::Config, &[cure]);
    }
    for core in [1023, usize::MAX] {
        assert_fails(
            dram_only().cores([core]).open(),
            ErrorKind::Host,
            &["not available", "choose from"],
        );
    }
    assert!(!scratch.file().exists());
}

#[test]
fn the_size_that_an_error_suggests_opens() {
    let scratch = Scratch::new();
    let builder = Cache::builder()
        .shards(2)
        .flash(Flash::file(scratch.file(), GIB));
    let message = builder.clone().dram(MIB).open().unwrap_err().to_string();
    let suggested = message
        .strip_suffix(" MiB")
        .and_then(|text| text.rsplit(' ').next());
    let suggested: u64 = suggested.unwrap().parse().unwrap();
    assert!(builder.clone().dram((suggested - 1) * MIB).open().is_err());
    builder.dram(suggested * MIB).open().unwrap();
}

#[test]
fn unusable_paths_are_refused() {
    let scratch = Scratch::new();
    let open = |path| dram_only().flash(Flash::file(path, 64 * MIB)).open();
    assert_fails(
        open(scratch.folder().join("no/such.bin")),
        ErrorKind::Io,
        &["no/such.bin", "create the folder"],
    );
    assert_fails(
        open(scratch.folder().into()),
        ErrorKind::Io,
        &["not a regular file"],
    );
    assert_eq!(fs::read_dir(scratch.folder()).unwrap().count(), 0);
}

#[test]
fn a_disk_without_the_space_is_refused_and_nothing_is_left_on_it() {
    let scratch = Scratch::new();
    let space = rustix::fs::statvfs(scratch.folder()).unwrap();
    let bytes = space.f_blocks * space.f_frsize + GIB;
    let builder = Cache::builder()
        .dram(bytes / 8)
        .shards(16)
        .flash(Flash::file(scratch.file(), bytes));
    assert_fails(
        builder.open(),
        ErrorKind::NoSpace,
        &["has space for", "use less flash"],
    );
    assert!(!scratch.file().exists());
}

#[test]
fn a_new_file_is_private_and_has_all_its_space() {
    let scratch = Scratch::new();
    let _cache = scratch.hybrid().open().unwrap();
    let metadata = fs::metadata(scratch.file()).unwrap();
    assert_eq!((metadata.len(), metadata.mode() & 0o077), (64 * MIB, 0));
    assert!(metadata.blocks() * 512 >= 64 * MIB);
}

#[test]
fn a_file_that_is_not_ours_is_left_untouched_unless_overwrite_is_asked_for() {
    let text = b"slabtier is a cache, and this file only talks about it at some length.".to_vec();
    for contents in [b"x".to_vec(), text, vec![0; 10_000], value(1, 10_000)] {
        let scratch = Scratch::new();
        fs::write(scratch.file(), &contents).unwrap();
        assert_fails(
            scratch.hybrid().open(),
            ErrorKind::Foreign,
            &["cache.bin", "overwrite"],
        );
        assert_eq!(fs::read(scratch.file()).unwrap(), contents);

        dram_only()
            .flash(scratch.flash().overwrite(true))
            .open()
            .unwrap();
        scratch.hybrid().open().unwrap();
    }
}

#[test]
fn a_newer_format_is_left_untouched() {
    let scratch = Scratch::new();
    scratch.hybrid().open().unwrap();
    let file = fs::OpenOptions::new()
        .write(true)
        .open(scratch.file())
        .unwrap();
    file.write_all_at(&999u16.to_le_bytes(), 8).unwrap();
    let contents = fs::read(scratch.file()).unwrap();
    assert_fails(
        scratch.hybrid().open(),
        ErrorKind::Foreign,
        &["version 999", "newer release"],
    );
    assert!(fs::read(scratch.file()).unwrap() == contents);
}

#[test]
fn a_file_in_use_is_refused_until_it_is_closed() {
    let scratch = Scratch::new();
    let first = scratch.hybrid().open().unwrap();
    first.blocking().insert("k", value(1, 5000)).unwrap();
    push_to_flash(&first);
    let second = dram_only().flash(scratch.flash().overwrite(true));
    assert_fails(
        second.clone().open(),
        ErrorKind::InUse,
        &["cache.bin", "in use"],
    );
    assert_eq!(*first.blocking().get("k").unwrap().unwrap(), value(1, 5000));

    block_on(first.close()).unwrap();
    second.open().unwrap();
}

#[test]
fn our_own_file_reopens_warm_at_its_size_and_at_others() {
    let scratch = Scratch::new();
    fs::write(scratch.file(), "").unwrap();
    for (nth, bytes) in [64 * MIB, 64 * MIB, 16 * MIB + 1, 80 * MIB]
        .into_iter()
        .enumerate()
    {
        let cache = scratch
            .hybrid()
            .flash(Flash::file(scratch.file(), bytes))
            .open()
            .unwrap();
        assert_eq!(fs::metadata(scratch.file()).unwrap().len(), bytes);
        assert_eq!(cache.blocking().get("k").unwrap().is_some(), nth > 0);
        cache.blocking().insert("k", value(1, 5000)).unwrap();
        push_to_flash(&cache);
    }
}
