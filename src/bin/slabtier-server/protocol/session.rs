//! The state of one client's session, and the steps that several commands share.

use super::batch::BatchLimit;
use super::error::{CommandError, CommandResult, NO_MEMORY_TO_STORE, TOO_LARGE};
use super::tokens::Request;
use crate::key_ops::KeyOps;
use crate::net::Output;
use crate::server::Server;

pub struct Session<'a, 'b> {
    pub server: &'a Server,
    pub ops: KeyOps<'a>,
    pub output: Output<'a, 'b>,
    pub batch_limit: BatchLimit,
}

impl Session<'_, '_> {
    /// Copies `data` for a reply, or returns its size if the output has no room for it yet.
    pub fn copy_if_room(&self, data: &[u8]) -> Result<Vec<u8>, usize> {
        self.output
            .has_room(data.len())
            .then(|| data.to_vec())
            .ok_or(data.len())
    }

    /// Replies with one line, unless the command has `noreply`.
    pub fn reply(&mut self, request: &Request<'_>, line: impl AsRef<[u8]>) -> CommandResult {
        if !request.is_noreply {
            self.output.line(line);
        }
        Ok(())
    }

    /// Returns the data block of `len` bytes that follows the command line, and extends `request`
    /// over it. If the block is too large or there is no memory for it, the key in `replaces` is
    /// removed, so that a failed `set` does not leave the old value.
    pub async fn data_block<'r>(
        &mut self,
        request: &mut Request<'r>,
        len: usize,
        replaces: Option<&[u8]>,
    ) -> Result<&'r [u8], CommandError> {
        let start = request.len;
        request.len += len + 2;
        let refusal = match request.bytes.get(start..request.len) {
            _ if len > self.server.max_value_bytes => TOO_LARGE,
            None if request.is_out_of_memory => NO_MEMORY_TO_STORE,
            None => return Err(CommandError::Incomplete),
            Some(block) => {
                return block
                    .strip_suffix(b"\r\n")
                    .ok_or(CommandError::Client("bad data chunk"));
            }
        };
        if let Some(key) = replaces {
            self.ops.cache.remove(key).await?;
        }
        Err(refusal)
    }

    /// Makes room in the output for a value of `len` bytes.
    pub async fn make_room(&mut self, len: usize) -> CommandResult {
        let has_room = self.output.has_room(len) || Box::pin(self.output.make_room(len)).await?;
        has_room
            .then_some(())
            .ok_or(CommandError::Server("out of memory writing get response"))
    }
}
