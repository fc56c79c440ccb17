//! Encodes one worker's rows of a table as chunks of bytes.

use std::ops::Range;

use super::tables::TableRows;
use crate::output::{Encoder, TableSchema};

/// The room in a chunk. It is ended a little earlier, so that its last row seldom makes it grow.
pub const CHUNK_BYTES: usize = 1 << 17;
const FULL_BYTES: usize = CHUNK_BYTES - (2 << 10);
/// A generous estimate of a row's size is `ROW_BYTES` for its ids and labels, plus `CELL_BYTES` for each cell.
const ROW_BYTES: u64 = 512;
const CELL_BYTES: u64 = 32;

/// Returns an upper bound on the size of a table's file, which a bucket needs to know before the upload starts.
pub fn max_bytes(table: &TableSchema, max_rows: u64) -> u64 {
    max_rows.saturating_mul(ROW_BYTES + CELL_BYTES * table.columns.len() as u64)
}

/// Encodes the rows of some of this worker's items, one chunk at a time.
pub fn chunks<'a>(rows: &'a mut TableRows<'_>, mut items: Range<usize>) -> impl Iterator<Item = Vec<u8>> + 'a {
    let mut encoder = Encoder::new(&rows.table);
    let encode: &mut dyn FnMut(usize, &mut Encoder) = &mut *rows.encode;
    std::iter::from_fn(move || {
        while encoder.chunk.len() < FULL_BYTES
            && let Some(item) = items.next()
        {
            encode(item, &mut encoder);
        }
        let room = if items.is_empty() { 0 } else { CHUNK_BYTES };
        Some(std::mem::replace(&mut encoder.chunk, Vec::with_capacity(room))).filter(|chunk| !chunk.is_empty())
    })
}
