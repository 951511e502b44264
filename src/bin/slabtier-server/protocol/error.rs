//! The ways in which a command can fail, and memcached's messages for the common ones.

use std::io;

use slabtier::ErrorKind;

pub const BAD_EXPIRY: CommandError = CommandError::Client("invalid exptime argument");
pub const NOT_A_NUMBER: CommandError =
    CommandError::Client("cannot increment or decrement non-numeric value");
pub const BAD_FORMAT: CommandError = CommandError::Client("bad command line format");
pub const TOO_LARGE: CommandError = CommandError::Server("object too large for cache");
pub const NO_MEMORY_TO_STORE: CommandError = CommandError::Server("out of memory storing object");

/// Why a command ends without its usual reply.
pub enum CommandError {
    /// `ERROR`: there is no such command.
    UnknownCommand,
    /// `CLIENT_ERROR`, with this message.
    Client(&'static str),
    /// `SERVER_ERROR`, with this message.
    Server(&'static str),
    /// The command's data block has not fully arrived.
    Incomplete,
    Quit,
    /// The cache can no longer serve.
    Cache(slabtier::Error),
    Io(io::Error),
}

impl From<io::Error> for CommandError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<slabtier::Error> for CommandError {
    fn from(error: slabtier::Error) -> Self {
        match error.kind() {
            ErrorKind::TooLarge => TOO_LARGE,
            ErrorKind::Pinned | ErrorKind::NoSpace => NO_MEMORY_TO_STORE,
            _ => Self::Cache(error),
        }
    }
}

pub type CommandResult = Result<(), CommandError>;
