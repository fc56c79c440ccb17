//! The framing of an Arrow IPC file. Such a file is a stream between a padded magic number and a footer.

use std::io::{self, BufRead, Read};

use super::arrow_sizes::CONTINUATION;
use crate::options::MAX_RECORD;

const MAGIC: &[u8] = b"ARROW1";
/// No message is shorter than this many bytes.
const MIN_MESSAGE: u32 = 16;

/// Skips the magic number. Returns `None` if there is none, so that the source is a plain stream. Otherwise it returns
/// the bytes that must be put before the rest of the source to make it one.
pub fn open(source: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    if !source.fill_buf()?.starts_with(&MAGIC[..1]) {
        return Ok(None);
    }
    source.read_exact(&mut [0; 8])?;
    while source.fill_buf()?.first() == Some(&0) {
        source.consume(1);
    }
    let mut start = [0; 4];
    source.read_exact(&mut start)?;
    if u32::from_le_bytes(start) >= MIN_MESSAGE {
        return Ok(Some(start.into()));
    }
    // Polars writes the schema without its length. The schema then ends where the next message begins.
    let mut schema = start.to_vec();
    for byte in source.take(MAX_RECORD as u64).bytes() {
        schema.push(byte?);
        let message = schema.strip_suffix(&CONTINUATION);
        if let Some(message) = message.filter(|message| arrow_ipc::root_as_message(message).is_ok()) {
            return Ok(Some([&CONTINUATION[..], &(message.len() as u32).to_le_bytes(), &schema].concat()));
        }
    }
    Err(io::Error::other("the Arrow file's schema is damaged"))
}

/// Checks that what follows the stream ends in a footer. A file that was cut between two batches has none.
pub fn check_footer(mut rest: impl Read) -> io::Result<()> {
    let mut tail = Vec::new();
    while rest.by_ref().take(1 << 16).read_to_end(&mut tail)? > 0 {
        tail.drain(..tail.len().saturating_sub(MAGIC.len()));
    }
    if tail == MAGIC { Ok(()) } else { Err(io::Error::other("the Arrow file has no footer, so it was cut short")) }
}
