//! Checks that each batch of an Arrow stream will fit in memory, before the decoder decompresses it.
//!
//! A stream is a series of messages, each made of a length, metadata and a body. The metadata says where the body's
//! buffers are, and a compressed buffer starts with its decompressed length. The decoder reads a whole body before it
//! decompresses any of it, so an error from this reader arrives in time.

use std::io::{self, BufRead, Cursor, Read};

use crate::budget::MemoryBudget;

/// The mark that precedes the length of a message.
pub const CONTINUATION: [u8; 4] = [0xff; 4];

/// A reader that passes a stream on unchanged, but fails if a batch is too large. It leaves damage for the decoder to
/// report.
pub struct SizeCheck<R> {
    source: R,
    budget: MemoryBudget,
    /// Bytes that have been inspected, and are still to be passed on.
    inspected: Cursor<Vec<u8>>,
    /// How many bytes of the current body have been taken from the source.
    position: u64,
    body_length: u64,
    /// The offsets in the body of the compressed buffers that are still to come, in descending order.
    buffers: Vec<u64>,
    /// The total decompressed size of the current body's buffers so far.
    unpacked: u64,
}

impl<R: Read> SizeCheck<R> {
    pub fn new(source: R, budget: MemoryBudget) -> Self {
        let inspected = Cursor::default();
        Self { source, budget, inspected, position: 0, body_length: 0, buffers: Vec::new(), unpacked: 0 }
    }

    /// Returns what has not yet been taken from the source.
    pub fn rest(&mut self) -> &mut R {
        &mut self.source
    }

    /// Takes up to `count` bytes from the source, and returns them.
    fn inspect(&mut self, count: u64) -> io::Result<&[u8]> {
        let bytes = self.inspected.get_mut();
        let start = bytes.len();
        self.source.by_ref().take(count).read_to_end(bytes)?;
        Ok(&bytes[start..])
    }

    fn admit(&self, bytes: u64) -> io::Result<()> {
        let refusal = |shortage| format!("a batch of its rows {shortage}; write smaller batches, or Parquet");
        self.budget.admit(bytes).map_err(|shortage| io::Error::new(io::ErrorKind::OutOfMemory, refusal(shortage)))
    }

    fn start_message(&mut self) -> io::Result<()> {
        let mut length = self.inspect(4)?.try_into().unwrap_or_default();
        if length == CONTINUATION {
            length = self.inspect(4)?.try_into().unwrap_or_default();
        }
        let metadata = self.inspect(i32::from_le_bytes(length).max(0) as u64)?;
        let Ok(message) = arrow_ipc::root_as_message(metadata) else { return Ok(()) };
        let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        let buffers = batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
        let buffers = buffers.into_iter().flatten().filter(|buffer| buffer.length() >= 8);
        let mut offsets: Vec<u64> = buffers.map(|buffer| buffer.offset() as u64).collect();
        offsets.sort_unstable_by(|a, b| b.cmp(a));
        (self.body_length, self.buffers) = (message.bodyLength().max(0) as u64, offsets);
        (self.position, self.unpacked) = (0, 0);
        self.admit(self.body_length)
    }

    fn start_buffer(&mut self) -> io::Result<()> {
        let length = self.inspect(8)?.try_into().map_or(0, i64::from_le_bytes);
        self.position += 8;
        // A buffer that was left uncompressed has the length -1.
        self.unpacked = self.unpacked.saturating_add(length.max(0) as u64);
        self.admit(self.unpacked)
    }
}

impl<R: Read> Read for SizeCheck<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.inspected.fill_buf()?.is_empty() {
            self.inspected = Cursor::default();
            if self.position >= self.body_length {
                self.start_message()?;
            } else if self.buffers.pop_if(|offset| *offset <= self.position).is_some() {
                self.start_buffer()?;
            } else {
                let end = self.buffers.last().map_or(self.body_length, |&offset| offset.min(self.body_length));
                let count = self.source.by_ref().take(end - self.position).read(out)?;
                self.position += count as u64;
                return Ok(count);
            }
        }
        self.inspected.read(out)
    }
}
