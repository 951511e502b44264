//! Opens a file, and decompresses it if its first bytes show that it is compressed. It never seeks,
//! so pipes work. A truncated archive is an error, and not an early end of the data.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail};

use super::stream::Input;
use crate::system::terminal;

/// How much of a file is read to decide what it is.
const PROBE_BYTES: u64 = 1 << 20;
/// How much decompressed data may be produced while deciding that.
const PROBE_OUTPUT_BYTES: u64 = 16 << 20;
const BUFFER_BYTES: usize = 64 << 10;
/// Accepts what `zstd --long=31` writes.
const ZSTD_MAX_WINDOW_LOG: u32 = 31;
const PLAIN_HINT: &str = "if the file is not compressed, pass --plain";

/// How to decide whether a file is compressed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ArchiveDetection {
    /// Treat the file as uncompressed.
    Off,
    /// Trust the magic bytes. This suits text, which never begins with them.
    Magic,
    /// Also try to decompress the start of the file. This suits binary traces, whose first key may
    /// equal the magic bytes by chance.
    MagicAndProbe,
}

#[derive(Clone, Copy)]
enum Codec {
    Gzip,
    Xz,
    Zstd,
}

impl Codec {
    fn from_magic(head: &[u8]) -> Result<Option<Self>> {
        let unsupported = match head {
            [0x1f, 0x8b, 0x08, ..] => return Ok(Some(Self::Gzip)),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => return Ok(Some(Self::Xz)),
            // The second is a skippable frame, which pzstd writes first.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                return Ok(Some(Self::Zstd));
            }
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y', ..] => "bzip2",
            [
                b'P',
                b'K',
                3,
                4,
                10..=63,
                _,
                _,
                _,
                0 | 8 | 9 | 12 | 14 | 93,
                0,
                ..,
            ] => "zip",
            [
                0x04,
                0x22,
                0x4d,
                0x18,
                0x40..=0x7f,
                0x40 | 0x50 | 0x60 | 0x70,
                ..,
            ] => "lz4",
            _ => return Ok(None),
        };
        bail!("{unsupported} archives are not supported: unpack it first, or {PLAIN_HINT}")
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Xz => "xz",
            Self::Zstd => "zstd",
        }
    }

    /// Creates a decoder that continues through concatenated members, streams or frames.
    fn decoder<'a>(self, input: impl BufRead + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
            Self::Xz => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(input)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?;
                decoder.window_log_max(ZSTD_MAX_WINDOW_LOG)?;
                Box::new(decoder)
            }
        })
    }

    /// Whether `head` is not a valid start of an archive. It may end anywhere.
    fn rejects(self, head: &[u8]) -> io::Result<bool> {
        let unpacked = io::copy(
            &mut self.decoder(head)?.take(PROBE_OUTPUT_BYTES),
            &mut io::sink(),
        );
        Ok(unpacked.is_err_and(|error| error.kind() != ErrorKind::UnexpectedEof))
    }
}

/// Opens `path`, or standard input if that is `-`. Each read adds to `bytes_read`.
pub fn open(path: &Path, detection: ArchiveDetection, bytes_read: Arc<AtomicU64>) -> Result<Input> {
    let mut file: Box<dyn Read + Send> = match is_stdin(path) {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).context("cannot open the trace")?),
    };
    let mut head = Vec::new();
    (&mut file)
        .take(PROBE_BYTES)
        .read_to_end(&mut head)
        .context("cannot read the trace")?;
    let codec = detect(path, &head, detection)?;
    let file = CountingReader {
        file: Cursor::new(head).chain(file),
        bytes_read,
    };
    let input = BufReader::with_capacity(BUFFER_BYTES, file);
    let Some(codec) = codec else {
        return Ok(Box::new(input));
    };
    let may_be_plain = detection == ArchiveDetection::MagicAndProbe && !has_archive_name(path);
    let decompressor = Decompressor {
        decoder: codec.decoder(input)?,
        codec,
        may_be_plain,
    };
    Ok(Box::new(BufReader::with_capacity(
        BUFFER_BYTES,
        decompressor,
    )))
}

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn detect(path: &Path, head: &[u8], detection: ArchiveDetection) -> Result<Option<Codec>> {
    if detection == ArchiveDetection::Off {
        return Ok(None);
    }
    let Some(codec) = Codec::from_magic(head)? else {
        // An archive that was cut off within its magic bytes must not be read as one key.
        let is_stub = [&b"\x1f\x8b"[..], b"\xfd7zXZ", b"\x28\xb5\x2f"]
            .iter()
            .any(|magic| !head.is_empty() && magic.starts_with(head));
        if is_stub && has_archive_name(path) {
            bail!("the archive is cut off");
        }
        return Ok(None);
    };
    if detection == ArchiveDetection::MagicAndProbe
        && !has_archive_name(path)
        && codec.rejects(head)?
    {
        terminal::log(format_args!(
            "warning: {} begins like a {} archive but does not unpack: reading it as it is",
            path.display(),
            codec.name()
        ));
        return Ok(None);
    }
    Ok(Some(codec))
}

fn has_archive_name(path: &Path) -> bool {
    path.extension().is_some_and(|extension| {
        ["gz", "xz", "zst", "zstd"]
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    })
}

/// Counts the bytes that are read from a file, for the progress bar.
struct CountingReader<R> {
    file: R,
    bytes_read: Arc<AtomicU64>,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.bytes_read.fetch_add(len as u64, Relaxed);
        Ok(len)
    }
}

/// A decoder whose errors say what is wrong with the archive.
struct Decompressor {
    decoder: Box<dyn Read + Send>,
    codec: Codec,
    may_be_plain: bool,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            let name = self.codec.name();
            let cause = match error.kind() {
                _ if error.raw_os_error().is_some() => return error,
                ErrorKind::UnexpectedEof => format!("the {name} archive is cut off"),
                _ => format!("the {name} archive is damaged ({error})"),
            };
            io::Error::other(if self.may_be_plain {
                format!("{cause}; {PLAIN_HINT}")
            } else {
                cause
            })
        })
    }
}
