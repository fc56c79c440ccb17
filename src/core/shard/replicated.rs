//! A table with a row for each slot, which all threads of a process share.
//!
//! During a step, a worker reads the shared table and computes its new rows in a private buffer. Between two steps, the
//! dataflow does the following:
//!
//! 1. Every thread closes the table, and waits until the others have done so.
//! 2. Every thread commits its buffer, and writes the replicas that have arrived from other processes.
//! 3. Once all have finished, they open the table again.
//!
//! So a step reads only the results of the previous step, however the threads are scheduled.

use std::ops::{Deref, Range};
use std::sync::Arc;

use bytemuck::Pod;

use super::shared::{ReadGuard, SharedTable, WriteGuard};
use super::{BitSet, Space};

/// A type of four bytes that a table can hold. Rows are compared and sent by their bits, whatever the type.
pub trait Word: Pod + Send + Sync {}

impl Word for u32 {}
impl Word for f32 {}

/// One worker's view of the table. It dereferences to the values of all slots, as they were last shared.
pub struct Replicated<T> {
    /// The private buffer with the worker's local rows. Other workers see it only after it has been shared.
    pub local: Vec<T>,
    /// The number of values in a row.
    pub width: usize,
    /// How many of those can be other than 0. Only they are sent to other processes.
    pub used: usize,
    /// The slots of the local rows.
    rows: Range<usize>,
    table: Arc<SharedTable<T>>,
    reading: Option<ReadGuard<T>>,
}

impl<T: Word> Replicated<T> {
    /// `table` must have `width` values for each slot, and be the same for all threads of the process.
    pub fn new(table: Arc<SharedTable<T>>, space: &Space, width: usize) -> Self {
        let reading = table.read();
        let local = reading[space.local_rows(width)].to_vec();
        Self { reading: Some(reading), ..Self::closed(table, space, width, local) }
    }

    /// Like [`Self::new`], for a table that starts closed, with `local` rows that have not been shared yet.
    pub fn closed(table: Arc<SharedTable<T>>, space: &Space, width: usize, local: Vec<T>) -> Self {
        Self { local, width, used: width, rows: space.local.clone(), table, reading: None }
    }

    /// A table of which only the private buffer exists, with zeros in `rows` rows. It must not be shared.
    pub fn private(rows: usize, width: usize) -> Self {
        let table = Arc::new(SharedTable::zeros(0));
        Self::closed(table, &Space::whole(0), width, vec![T::zeroed(); rows * width])
    }

    /// Stops reading, so that rows can be written.
    pub fn close(&mut self) {
        self.reading = None;
    }

    /// Starts reading again. No thread may still be writing.
    pub fn open(&mut self) {
        self.reading.get_or_insert_with(|| self.table.read());
    }

    /// Borrows some slots of the closed table for writing.
    pub fn write(&self, rows: Range<usize>) -> WriteGuard<T> {
        self.table.write(rows.start * self.width..rows.end * self.width)
    }

    /// Writes the local rows to the closed table.
    pub fn commit(&self) {
        self.write(self.rows.clone()).copy_from_slice(&self.local);
    }

    /// The local rows that differ from those in the closed table.
    pub fn changed(&self) -> BitSet {
        let shared = self.write(self.rows.clone());
        differing_rows(bytemuck::cast_slice(&shared), bytemuck::cast_slice(&self.local), self.width.max(1))
    }
}

fn differing_rows(old: &[u32], new: &[u32], width: usize) -> BitSet {
    if width == 1 {
        return old.iter().zip(new).map(|(old, new)| old != new).collect();
    }
    let rows = old.chunks_exact(width).zip(new.chunks_exact(width));
    rows.map(|(old, new)| old.iter().zip(new).fold(0, |bits, (old, new)| bits | old ^ new) != 0).collect()
}

impl<T> Deref for Replicated<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        self.reading.as_deref().unwrap_or_default()
    }
}
