//! What engines use to queue writes: sequence numbers, and a fixed set of write buffers.

use slabtier_io::IoBuf;

/// Numbers everything that is queued for the device, from 1, so that a flush can tell which writes
/// were queued before it.
#[derive(Default)]
pub(in crate::flash) struct Sequence(u64);

impl Sequence {
    pub fn next(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// A fixed number of write buffers of one size. Each is allocated when it is first taken.
pub(in crate::flash) struct BufferPool {
    free: Vec<IoBuf>,
    buffer_bytes: usize,
}

impl BufferPool {
    pub fn new(buffers: usize, buffer_bytes: usize) -> Self {
        Self {
            free: (0..buffers).map(|_| IoBuf::default()).collect(),
            buffer_bytes,
        }
    }

    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    pub fn has_free(&self) -> bool {
        !self.free.is_empty()
    }

    pub fn take(&mut self) -> Option<IoBuf> {
        let buf = self.free.pop()?;
        Some(match buf.is_empty() {
            true => IoBuf::new(self.buffer_bytes),
            false => buf,
        })
    }

    pub fn put_back(&mut self, buf: IoBuf) {
        self.free.push(buf);
    }
}
