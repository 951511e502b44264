//! Trace files as streams of keys, in constant memory: `archive` unpacks, `lines` decodes text,
//! and each format has a reader. Every error leaves here with the file's name on it.

mod archive;
mod binary;
mod lines;
mod text;
mod utf16;

use std::io::BufRead;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use self::archive::Detection;
use self::binary::BinaryReader;
use self::lines::Lines;
use self::text::{ArcReader, KeysReader};

type Input = Box<dyn BufRead>;

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// Text, one key a line
    Keys,
    /// Text lines `start count _ _`, each a run of blocks
    Arc,
    /// Big-endian 32-bit keys
    U32be,
    /// Big-endian 64-bit keys
    U64be,
}

impl Format {
    /// The length of every key, if the format fixes it.
    pub fn key_bytes(self) -> Option<usize> {
        match self {
            Self::Keys => None,
            Self::U32be => Some(4),
            Self::Arc | Self::U64be => Some(8),
        }
    }
}

trait KeyReader {
    fn next_key(&mut self) -> Result<Option<&[u8]>>;
}

pub struct Trace {
    path: PathBuf,
    reader: Box<dyn KeyReader>,
    has_keys: bool,
}

impl Trace {
    /// Opens a trace. With `plain`, it is never taken for an archive.
    pub fn open(path: &Path, format: Format, plain: bool) -> Result<Self> {
        let reader =
            open_reader(path, format, plain).with_context(|| path.display().to_string())?;
        Ok(Self {
            path: path.to_owned(),
            reader,
            has_keys: false,
        })
    }

    /// The next key, or `None` at the end. A trace without any key is an error.
    pub fn next_key(&mut self) -> Result<Option<&[u8]>> {
        let key = self
            .reader
            .next_key()
            .with_context(|| self.path.display().to_string())?;
        self.has_keys |= key.is_some();
        ensure!(
            self.has_keys,
            "{}: the trace holds no requests",
            self.path.display()
        );
        Ok(key)
    }
}

fn open_reader(path: &Path, format: Format, plain: bool) -> Result<Box<dyn KeyReader>> {
    let detection = match format {
        _ if plain => Detection::Off,
        Format::Keys | Format::Arc => Detection::Magic,
        Format::U32be | Format::U64be => Detection::MagicAndProbe,
    };
    let input = archive::open(path, detection)?;
    Ok(match format {
        Format::Keys => Box::new(KeysReader::new(Lines::new(input)?)),
        Format::Arc => Box::new(ArcReader::new(Lines::new(input)?)),
        Format::U32be => Box::new(BinaryReader::<4>::new(input)),
        Format::U64be => Box::new(BinaryReader::<8>::new(input)),
    })
}
