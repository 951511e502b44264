//! The key and the flags of a meta command, and the flags of its reply.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::error::{BAD_FORMAT, CommandError};
use super::tokens::{self, Tokens};
use crate::entry::Header;
use crate::net::Output;

const KNOWN_LETTERS: &[u8] = b"bcfhklqstuvCDFIJLMNOPRT";
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: CommandError = CommandError::Client("bad token in command line format");

pub struct MetaFlags<'a> {
    pub key: Cow<'a, [u8]>,
    given_key: &'a [u8],
    tokens: Tokens<'a>,
    /// A bit for each flag that was given, indexed by its ASCII code.
    letters: u128,
    /// `T`: the item's new expiry time.
    pub expiry_millis: Option<Option<u64>>,
    /// `N`: the expiry time of the item to create on a miss.
    pub new_expiry_millis: Option<Option<u64>>,
    /// `R`: the client is told to reload an item that expires before this time.
    pub reload_before_millis: Option<u64>,
    /// `C`: the CAS value that the item must have.
    pub cas: Option<u64>,
    /// `F`: the opaque flags to store with the item.
    pub client_flags: u32,
    /// `M`: the mode of `ms` or `ma`.
    pub mode: Option<u8>,
    /// `D`: the amount by which `ma` changes the number.
    pub delta: u64,
    /// `J`: the value of the item that `ma` creates on a miss.
    pub initial: u64,
}

impl<'a> MetaFlags<'a> {
    pub fn parse(key: &'a [u8], tokens: Tokens<'a>) -> Result<Self, CommandError> {
        let mut flags = Self {
            key: key.into(),
            given_key: key,
            tokens: tokens.clone(),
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
        for (&letter, token) in tokens.filter_map(<[u8]>::split_first) {
            if !KNOWN_LETTERS.contains(&letter) {
                return Err(CommandError::Client("invalid flag"));
            }
            if flags.has(letter) {
                return Err(CommandError::Client("duplicate flag"));
            }
            flags.letters |= 1 << letter;
            flags.parse_flag(letter, token)?;
        }
        Ok(flags)
    }

    fn parse_flag(&mut self, letter: u8, token: &[u8]) -> Result<(), CommandError> {
        let expiry = || tokens::expiry_millis(token).ok_or(BAD_TOKEN);
        let number = |problem: CommandError| tokens::number::<u64>(token).ok_or(problem);
        match (letter, token) {
            (b'b', _) => {
                let key = STANDARD.decode(self.given_key);
                self.key = key
                    .map_err(|_| CommandError::Client("error decoding key"))?
                    .into();
            }
            (b'T', _) => self.expiry_millis = Some(expiry()?),
            (b'N', _) => self.new_expiry_millis = Some(expiry()?),
            (b'R', _) => self.reload_before_millis = expiry()?,
            (b'C', _) => self.cas = Some(number(BAD_TOKEN)?),
            (b'F', _) => self.client_flags = tokens::number(token).ok_or(BAD_FORMAT)?,
            (b'D', _) => self.delta = number(CommandError::Client("invalid numeric delta value"))?,
            (b'J', _) => {
                self.initial = number(CommandError::Client("invalid numeric initial value"))?
            }
            (b'M', &[mode]) => self.mode = Some(mode),
            (b'M', _) => return Err(CommandError::Client("incorrect length for M token")),
            (b'O', _) if token.len() > MAX_OPAQUE_BYTES => {
                return Err(CommandError::Client("opaque token too long"));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn has(&self, letter: u8) -> bool {
        self.letters & 1 << letter != 0
    }

    /// Writes the reply's flags in the order in which they were asked for. These are the key, the
    /// opaque token, and those of `letters` that describe the item, which has `header` and `len`
    /// bytes of data.
    pub fn reply(&self, output: &mut Output<'_, '_>, letters: &[u8], header: &Header, len: usize) {
        for token in self.tokens.clone() {
            match token[0] {
                b'O' => output.bytes(" ").bytes(token),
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
