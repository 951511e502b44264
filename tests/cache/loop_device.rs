//! Block devices for tests: loop devices over scratch files. Creating one needs `losetup` and root.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::support::*;

pub struct LoopDevice {
    pub path: PathBuf,
    /// Holds the device open. The kernel detaches it when this closes, even if the process is
    /// killed.
    _holder: File,
    scratch: Scratch,
}

impl LoopDevice {
    /// Returns `None` if this process cannot create a loop device. See [`skip`].
    pub fn new(bytes: u64, sector_bytes: usize) -> Option<Self> {
        let scratch = Scratch::new();
        File::create(scratch.file())
            .unwrap()
            .set_len(bytes)
            .unwrap();
        let options = [
            "--find",
            "--show",
            "--sector-size",
            &sector_bytes.to_string(),
        ];
        let path = run_or_skip(tool("losetup").args(options).arg(scratch.file()))?;
        let path = PathBuf::from(path.trim());
        let holder = File::open(&path).unwrap();
        // Detaching an open device takes effect only when it is last closed.
        run_or_skip(tool("losetup").arg("--detach").arg(&path))?;
        Some(Self {
            path,
            _holder: holder,
            scratch,
        })
    }

    pub fn write(&self, bytes: &[u8], offset: u64) {
        let device = File::options().write(true).open(&self.path).unwrap();
        device.write_all_at(bytes, offset).unwrap();
        device.sync_all().unwrap();
    }

    /// Reads the backing file. Reading the device could return stale data from its page cache,
    /// which direct writes bypass.
    pub fn contents(&self) -> Vec<u8> {
        fs::read(self.scratch.file()).unwrap()
    }
}
