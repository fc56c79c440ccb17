//! Reads a stream on a thread of its own, so that unpacking and parsing go on side by side.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const CHUNK: u64 = 1 << 18;
const CHUNKS_AHEAD: usize = 8;

pub struct ReadAhead {
    /// An empty one is the end.
    chunks: Receiver<io::Result<Vec<u8>>>,
    chunk: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl ReadAhead {
    /// The thread ends with the stream, or once this is dropped.
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, chunks) = sync_channel(CHUNKS_AHEAD);
        std::thread::Builder::new().name("read ahead".into()).spawn(move || {
            loop {
                let mut chunk = Vec::with_capacity(CHUNK as usize);
                let read = source.by_ref().take(CHUNK).read_to_end(&mut chunk);
                let is_last = !matches!(read, Ok(1..));
                if sender.send(read.map(|_| chunk)).is_err() || is_last {
                    break;
                }
            }
        })?;
        Ok(Self { chunks, chunk: Cursor::default(), has_ended: false })
    }
}

impl Read for ReadAhead {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && !self.has_ended {
            let chunk = self.chunks.recv().map_err(|_| io::Error::other("the reading has stopped"))??;
            self.has_ended = chunk.is_empty();
            self.chunk = Cursor::new(chunk);
        }
        self.chunk.read(out)
    }
}
