//! The key and the flags of a meta command, and the flags of its reply.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::words::{self, Words};
use super::{BAD_FORMAT, Stop};
use crate::entry::Header;
use crate::net::Output;

const KNOWN: &[u8] = b"bcfhklqstuvCDFIJLMNOPRT";
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: Stop = Stop::Client("bad token in command line format");

pub struct Flags<'a> {
    pub key: Cow<'a, [u8]>,
    given_key: &'a [u8],
    words: Words<'a>,
    /// A bit for each letter that is there.
    letters: u128,
    /// `T`
    pub expiry_millis: Option<Option<u64>>,
    /// `N`: the expiry of an item that is made on a miss.
    pub new_expiry_millis: Option<Option<u64>>,
    /// `R`: an item that expires before this is to be loaded again.
    pub reload_before_millis: Option<u64>,
    /// `C`
    pub cas: Option<u64>,
    /// `F`
    pub client_flags: u32,
    /// `M`
    pub mode: Option<u8>,
    /// `D`
    pub delta: u64,
    /// `J`
    pub initial: u64,
}

impl<'a> Flags<'a> {
    pub(super) fn parse(key: &'a [u8], words: Words<'a>) -> Result<Self, Stop> {
        let mut flags = Self {
            key: key.into(),
            given_key: key,
            words: words.clone(),
            letters: 0,
            expiry_millis: None,
            new_expiry_millis: None,
            reload_before_millis: None,
            cas: None,
            client_flags: 0,
            mode: None,
            delta: 1,
            initial: 0,
        };
        for (&letter, token) in words.filter_map(<[u8]>::split_first) {
            if !KNOWN.contains(&letter) {
                return Err(Stop::Client("invalid flag"));
            }
            if flags.has(letter) {
                return Err(Stop::Client("duplicate flag"));
            }
            flags.letters |= 1 << letter;
            flags.take(letter, token)?;
        }
        Ok(flags)
    }

    fn take(&mut self, letter: u8, token: &[u8]) -> Result<(), Stop> {
        let expiry = || words::expiry_millis(token).ok_or(BAD_TOKEN);
        let number = |problem: Stop| words::number::<u64>(token).ok_or(problem);
        match (letter, token) {
            (b'b', _) => {
                let key = STANDARD.decode(self.given_key);
                self.key = key.map_err(|_| Stop::Client("error decoding key"))?.into();
            }
            (b'T', _) => self.expiry_millis = Some(expiry()?),
            (b'N', _) => self.new_expiry_millis = Some(expiry()?),
            (b'R', _) => self.reload_before_millis = expiry()?,
            (b'C', _) => self.cas = Some(number(BAD_TOKEN)?),
            (b'F', _) => self.client_flags = words::number(token).ok_or(BAD_FORMAT)?,
            (b'D', _) => self.delta = number(Stop::Client("invalid numeric delta value"))?,
            (b'J', _) => self.initial = number(Stop::Client("invalid numeric initial value"))?,
            (b'M', &[mode]) => self.mode = Some(mode),
            (b'M', _) => return Err(Stop::Client("incorrect length for M token")),
            (b'O', _) if token.len() > MAX_OPAQUE_BYTES => {
                return Err(Stop::Client("opaque token too long"));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn has(&self, letter: u8) -> bool {
        self.letters & 1 << letter != 0
    }

    /// Adds what was asked for, in that order: the key, the opaque token, and those of `letters` that
    /// describe an item with `header` and `len` bytes.
    pub fn reply(&self, output: &mut Output<'_, '_>, letters: &[u8], header: &Header, len: usize) {
        for word in self.words.clone() {
            match word[0] {
                b'O' => output.bytes(" ").bytes(word),
                b'k' if self.has(b'b') => output.bytes(" k").bytes(self.given_key).bytes(" b"),
                b'k' => output.bytes(" k").bytes(self.given_key),
                letter if !letters.contains(&letter) => continue,
                b'c' => output.bytes(" c").number(header.cas),
                b'f' => output.bytes(" f").number(header.flags),
                b'h' => output
                    .bytes(" h")
                    .number(u8::from(header.read_millis.is_some())),
                b'l' => output.bytes(" l").number(header.idle_seconds()),
                b's' => output.bytes(" s").number(len),
                _ => output.bytes(" t").number(header.seconds_left()),
            };
        }
    }
}
