//! Volumes on real files, labels, and the cipher.

use std::fs;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tempfile::TempDir;

use crate::cipher::{EncryptedDevice, Encryption};
use crate::label::{Label, LabelError};
use crate::sim::SimDisk;
use crate::*;

const STRIPES: Stripes = Stripes {
    members: 3,
    member_bytes: 100 * PAGE_BYTES as u64,
    stripe_bytes: 2 * PAGE_BYTES as u64,
};

const HANG_TIMEOUT: Duration = Duration::from_secs(120);

type NewQueue = fn(&Volume, usize) -> io::Result<Box<dyn Device>>;

const QUEUE_KINDS: &[NewQueue] = &[
    #[cfg(target_os = "linux")]
    Volume::queue,
    Volume::threaded_queue,
];

fn spec(key: Option<u8>) -> VolumeSpec {
    VolumeSpec {
        stripes: STRIPES,
        cipher: key.map(|key| Arc::new(AesXts::new(&[key; 32])) as _),
        overwrite: false,
        new_id: 1,
        new_salt: 2,
    }
}

fn path(folder: &TempDir, member: usize) -> PathBuf {
    folder.path().join(member.to_string())
}

fn open(folder: &TempDir, spec: &VolumeSpec) -> Volume {
    let members = (0..spec.stripes.members).map(|at| Member::file(&path(folder, at)).unwrap());
    let volume = Volume::claim(members.collect(), spec).unwrap();
    volume.prepare().unwrap();
    volume.keep();
    volume
}

fn random_io(direction: Direction, offset: usize, len: usize, rng: &mut Rng) -> Io {
    let mut buf = IoBuf::new(len);
    rng.fill(&mut buf);
    Io {
        direction,
        offset: offset as u64,
        len,
        buf,
        tag: 0,
    }
}

pub fn is_readable_within(fd: BorrowedFd<'_>, timeout: Duration) -> bool {
    let mut fds = [PollFd::from_borrowed_fd(fd, PollFlags::IN)];
    let timeout = Timespec::try_from(timeout).unwrap();
    rustix::io::retry_on_intr(|| poll(&mut fds, Some(&timeout))).unwrap() == 1
}

fn wait_for_completion(device: &mut dyn Device) -> Completion {
    loop {
        device.start();
        if let Some(completion) = device.poll() {
            return completion;
        }
        device.start();
        match device.ready_fd() {
            Some(fd) => assert!(is_readable_within(fd, HANG_TIMEOUT), "a wake-up was lost"),
            None => std::thread::yield_now(),
        }
    }
}

#[test]
fn striping_maps_each_page_to_a_distinct_page_after_the_labels() {
    let mut places: Vec<(usize, u64)> = (0..STRIPES.usable_bytes())
        .step_by(PAGE_BYTES)
        .map(|offset| STRIPES.locate(offset, PAGE_BYTES))
        .map(|range| (range.member, range.offset / PAGE_BYTES as u64))
        .collect();
    assert_eq!(
        places[..7],
        [(0, 1), (0, 2), (1, 1), (1, 2), (2, 1), (2, 2), (0, 3)]
    );
    places.sort_unstable();
    let all = (0..3).flat_map(|member| (1..100).map(move |page| (member, page)));
    assert!(all.eq(places));
}

#[test]
fn queues_and_blocking_calls_agree_on_transfers_of_more_stripes_than_the_ring_has_entries() {
    let cases = QUEUE_KINDS
        .iter()
        .flat_map(|kind| [(kind, None), (kind, Some(1))]);
    for (new_queue, key) in cases {
        let (folder, mut rng) = (TempDir::new().unwrap(), Rng::with_seed(1));
        let volume = open(&folder, &spec(key));
        let mut model = IoBuf::new(STRIPES.usable_bytes() as usize);
        volume.write_at(&mut IoBuf::new(model.len()), 0).unwrap();
        let mut queue = new_queue(&volume, 2).unwrap();
        let half_pages = model.len() / PAGE_BYTES / 2;
        for _ in 0..30 {
            for half in 0..2 {
                let first = rng.usize(..half_pages);
                let len = rng.usize(1..=half_pages - first) * PAGE_BYTES;
                let offset = (half * half_pages + first) * PAGE_BYTES;
                let direction = [Direction::Read, Direction::Write][rng.usize(..2)];
                let io = random_io(direction, offset, len, &mut rng);
                if direction == Direction::Write {
                    model[offset..][..len].copy_from_slice(&io.buf);
                }
                queue.submit(io);
            }
            for _ in 0..2 {
                let Completion { io, result } = wait_for_completion(queue.as_mut());
                result.unwrap();
                let expected = &model[io.offset as usize..][..io.len];
                assert!(io.direction == Direction::Write || *io.buf == *expected);
            }
        }
        drop((queue, volume));

        let volume = open(
            &folder,
            &VolumeSpec {
                new_salt: 3,
                ..spec(key)
            },
        );
        assert_eq!(volume.found(), PriorContents::Intact);
        let mut stored = IoBuf::new(model.len());
        volume.read_at(&mut stored, 0).unwrap();
        assert!(*stored == *model);
    }
}

#[test]
fn a_transfer_fails_if_any_of_its_stripes_does() {
    for new_queue in QUEUE_KINDS {
        let folder = TempDir::new().unwrap();
        let mut queue = new_queue(&open(&folder, &spec(None)), 1).unwrap();
        fs::write(path(&folder, 1), "").unwrap();
        for (pages, is_ok) in [(2, true), (3, false), (6, false)] {
            let len = pages * PAGE_BYTES;
            queue.submit(random_io(Direction::Read, 0, len, &mut Rng::with_seed(1)));
            assert_eq!(wait_for_completion(queue.as_mut()).result.is_ok(), is_ok);
        }
    }
}

#[test]
fn threaded_queues_get_their_own_completions_and_lose_no_wake_up() {
    let folder = TempDir::new().unwrap();
    let volume = open(&folder, &spec(None));
    let run = |depth: usize| {
        let (mut queue, mut rng) = (volume.threaded_queue(depth).unwrap(), Rng::with_seed(1));
        for _ in 0..2000 / depth {
            let tags = depth..depth + rng.usize(1..=depth);
            for tag in tags.clone() {
                let direction = [Direction::Read, Direction::Write][usize::from(tag % 8 == 0)];
                let io = random_io(direction, tag * PAGE_BYTES, PAGE_BYTES, &mut rng);
                queue.submit(Io { tag, ..io });
            }
            let completions = tags.clone().map(|_| wait_for_completion(queue.as_mut()));
            let mut done: Vec<usize> = completions
                .map(|done| done.result.map(|()| done.io.tag).unwrap())
                .collect();
            done.sort_unstable();
            assert!(tags.eq(done));
        }
        // A descriptor that stayed readable would keep its owner from sleeping.
        let is_cleared = |_| {
            assert!(queue.poll().is_none());
            !is_readable_within(queue.ready_fd().unwrap(), Duration::from_millis(10))
        };
        assert!((0..3).any(is_cleared));
    };
    std::thread::scope(|scope| {
        for depth in [1, 2, 16, 128] {
            scope.spawn(move || run(depth));
        }
    });
}

#[test]
fn members_are_free_as_soon_as_an_idle_threaded_queue_and_its_volume_are_dropped() {
    let (folder, mut rng) = (TempDir::new().unwrap(), Rng::with_seed(1));
    for _ in 0..20 {
        let volume = open(&folder, &spec(None));
        // The second queue starts a new pool.
        for _ in 0..2 {
            let mut queue = volume.threaded_queue(1).unwrap();
            queue.submit(random_io(Direction::Read, 0, PAGE_BYTES, &mut rng));
            wait_for_completion(queue.as_mut()).result.unwrap();
        }
    }
}

#[test]
fn only_the_same_members_in_the_same_shape_are_intact() {
    let folder = TempDir::new().unwrap();
    let mut spec = spec(None);
    let mut rng = Rng::with_seed(1);
    let mut reopens_as = |spec: &VolumeSpec, found: PriorContents| {
        for found in [found, PriorContents::Intact] {
            let spec = VolumeSpec {
                new_id: rng.u64(..),
                new_salt: rng.u64(..),
                ..spec.clone()
            };
            assert_eq!(open(&folder, &spec).found(), found);
        }
    };
    reopens_as(&spec, PriorContents::New);
    let older = fs::read(path(&folder, 2)).unwrap();
    spec.stripes.members += 1;
    reopens_as(&spec, PriorContents::Changed);
    // As after a crash between two labels.
    fs::write(path(&folder, 2), older).unwrap();
    reopens_as(&spec, PriorContents::Changed);
    spec.stripes.member_bytes *= 2;
    reopens_as(&spec, PriorContents::Resized);
    spec.stripes.member_bytes /= 2;
    reopens_as(&spec, PriorContents::Resized);
    spec.stripes.stripe_bytes *= 2;
    reopens_as(&spec, PriorContents::Changed);
    fs::remove_file(path(&folder, 0)).unwrap();
    reopens_as(&spec, PriorContents::Changed);
    spec.cipher = Some(Arc::new(AesXts::new(&[1; 32])));
    reopens_as(&spec, PriorContents::Changed);
    fs::write(path(&folder, 1), b"slabtier\x01\0\0\0").unwrap();
    reopens_as(&spec, PriorContents::Damaged);
    (spec.cipher, spec.overwrite) = (None, true);
    reopens_as(&spec, PriorContents::Overwritten);
}

#[test]
fn a_label_has_its_documented_layout_and_notices_any_changed_byte() {
    let label = Label {
        version: 1,
        volume_id: 0x11,
        salt: 0x22,
        position: 2,
        stripes: STRIPES,
        key_check: Some([0x33; 32]),
    };
    let mut page = label.encode();
    let numbers = [0x11, 0x22, 3 << 32 | 2, 409_600, 8192].map(u64::to_le_bytes);
    let fields: [&[u8]; 3] = [
        b"slabtier\x01\0\0\0\x01\0\0\0",
        &numbers.concat(),
        &[0x33; 32],
    ];
    assert_eq!(page[..88], fields.concat());
    assert_eq!(Label::decode(&page), Ok(label));
    for at in 0..PAGE_BYTES {
        page[at] ^= 2;
        let expected = match at {
            8 => LabelError::Newer(3),
            9 => LabelError::Newer(513),
            ..12 => LabelError::Foreign,
            _ => LabelError::Damaged,
        };
        assert_eq!(Label::decode(&page), Err(expected));
        page[at] ^= 2;
    }
}

/// The expected blocks are OpenSSL's, for the keys that `docs/devices.md` derives.
#[test]
fn the_shipped_cipher_is_standard_xts() {
    let encryption = Encryption {
        cipher: Arc::new(AesXts::new(&std::array::from_fn(|at| at as u8))),
        salt: 0x0123_4567_89ab_cdef,
    };
    let plain: [u8; 512] = std::array::from_fn(|at| at as u8);
    let mut sector = plain;
    encryption
        .apply(Direction::Write, 5 * 512, &mut sector)
        .unwrap();
    let blocks = sector.as_chunks().0;
    assert_eq!(
        [blocks[0], blocks[31]].map(u128::from_be_bytes),
        [
            0x524e_6487_8bc8_561c_6b41_6d97_d8fe_97c1,
            0xc385_8d3e_d474_4130_a131_f19a_f9d8_5dd6
        ]
    );
    encryption
        .apply(Direction::Read, 5 * 512, &mut sector)
        .unwrap();
    assert_eq!(sector, plain);
}

#[test]
fn a_cipher_that_panics_fails_its_transfer_and_stores_nothing() {
    struct Panics;
    impl Cipher for Panics {
        fn encrypt(&self, _: u128, _: &mut [u8; 512]) {
            panic!("a bug in a cipher");
        }

        fn decrypt(&self, tweak: u128, sector: &mut [u8; 512]) {
            self.encrypt(tweak, sector);
        }
    }
    let (disk, cipher) = (SimDisk::new(PAGE_BYTES, 1), Arc::new(Panics));
    let mut queue = EncryptedDevice::new(disk.device(1), Encryption { cipher, salt: 0 });
    for direction in [Direction::Write, Direction::Read] {
        queue.submit(random_io(direction, 0, PAGE_BYTES, &mut Rng::with_seed(1)));
        assert!(wait_for_completion(&mut queue).result.is_err());
    }
    assert!(disk.with_bytes(|bytes| bytes.iter().all(|&byte| byte == 0)));
}
