//! The size and the location of the flash tier. Only a flag can name a file or a device, so that a
//! config cannot cause a write to a path.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use slabtier::Flash;

use super::flash_options::FlashOptions;
use crate::system::scratch::ScratchFile;

#[derive(Clone, Default)]
pub struct FlashSpec {
    /// The total size of all paths, or 0 for no flash.
    pub bytes: u64,
    location: FlashLocation,
    pub options: FlashOptions,
}

#[derive(Args)]
pub struct FlashArgs {
    #[command(flatten)]
    location: FlashLocation,

    #[command(flatten)]
    options: FlashOptions,
}

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Flash")]
struct FlashLocation {
    /// Flash file or block device, which is kept after the run. Repeat the flag to stripe flash
    /// over several [default: a temporary file]
    #[arg(long = "flash-path", value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Destroy whatever --flash-path holds, even if it is not a slabtier cache
    #[arg(long, requires = "paths")]
    overwrite: bool,
}

impl FlashArgs {
    pub fn apply(&self, spec: &mut FlashSpec) {
        spec.location = self.location.clone();
        spec.options = self.options.or(&spec.options);
    }
}

impl FlashSpec {
    /// Whether `--flash-path` was given.
    pub fn has_path(&self) -> bool {
        !self.location.paths.is_empty()
    }

    /// Builds the flash tier's settings and a description of its location, or `None` without flash.
    /// If that needs a temporary file, the file is put in `scratch`, which must outlive the cache.
    pub fn build(
        &self,
        item_bytes: &[usize],
        scratch: &mut Option<ScratchFile>,
    ) -> Result<Option<(Flash, String)>> {
        if self.bytes == 0 {
            return Ok(None);
        }
        let (flash, location) = self.open_location(scratch)?;
        Ok(Some((self.options.apply_to(flash, item_bytes), location)))
    }

    fn open_location(&self, scratch: &mut Option<ScratchFile>) -> Result<(Flash, String)> {
        let paths = &self.location.paths;
        if paths.is_empty() {
            let file = scratch.insert(ScratchFile::create()?);
            return Ok((Flash::file(file.path(), self.bytes), file.describe()));
        }
        let is_device = |path: &&PathBuf| {
            fs::metadata(path).is_ok_and(|file| file.file_type().is_block_device())
        };
        let devices = paths.iter().filter(is_device).count();
        ensure!(
            devices == 0 || devices == paths.len(),
            "--flash-path names both files and block devices: use one kind"
        );
        let bytes_each = self.bytes / paths.len() as u64;
        let flash = match devices {
            0 => Flash::striped_files(paths, bytes_each),
            _ => Flash::striped_devices(paths).device_bytes(bytes_each),
        };
        let names: Vec<String> = paths
            .iter()
            .map(|path| path.display().to_string())
            .collect();
        Ok((
            flash.overwrite(self.location.overwrite),
            names.join(" and "),
        ))
    }
}
