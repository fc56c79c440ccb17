//! An array that the threads of a process read and write in place. This is the only module that shares mutable memory
//! without a lock around each access.
//!
//! It works like a `RefCell` for threads, which lends out ranges. Either any number of threads hold a [`ReadGuard`] of
//! the whole array, or each holds a [`WriteGuard`] of a separate range. A loan that would break this rule panics
//! instead of waiting. The dataflow puts a barrier between reading and writing, so such a clash is a bug, and the job
//! ends with an error.
//!
//! Why it is sound:
//! - The values can be reached only through loans. A loan is recorded in [`Loans`], under its mutex, before its slice
//!   exists. It is removed when its guard is dropped, and every slice borrows from that guard. So a `&mut` slice never
//!   overlaps another slice.
//! - The mutex orders a writer's last store before the next loan's first load, so there is no data race.
//! - Every guard holds the table's `Arc`, and the values are never moved or resized, so no slice dangles.

mod zeroed;

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Formatter};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytemuck::Pod;

pub use self::zeroed::Zeroed;

/// The address and length of some values.
struct Span<T> {
    start: NonNull<T>,
    length: usize,
}

// SAFETY: a span is only an address. Access through it is governed by the loans, as that of `&[T]` and `&mut [T]` is
// by the compiler, so the same bounds on `T` apply.
unsafe impl<T: Send + Sync> Send for Span<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Send + Sync> Sync for Span<T> {}

#[derive(Default)]
struct Loans {
    readers: usize,
    /// Maps the start of each range that is being written to its end. Empty ranges are not recorded.
    writers: BTreeMap<usize, usize>,
}

pub struct SharedTable<T> {
    /// Owns the memory of `span`, and is not touched again until it is dropped.
    _values: Zeroed<T>,
    span: Span<T>,
    loans: Mutex<Loans>,
}

impl<T> SharedTable<T> {
    /// A loan is checked before it is recorded, so the record is still valid after a panic has poisoned the mutex.
    fn loans(&self) -> MutexGuard<'_, Loans> {
        self.loans.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: Pod> SharedTable<T> {
    pub fn zeros(length: usize) -> Self {
        let mut values = Zeroed::new(length);
        let span = Span { start: NonNull::from(&mut values[..]).cast(), length };
        Self { _values: values, span, loans: Mutex::default() }
    }

    /// Makes a table of the first `length` of some values.
    pub fn collect(length: usize, values: impl IntoIterator<Item = T>) -> Arc<Self> {
        let table = Arc::new(Self::zeros(length));
        table.write(0..length).iter_mut().zip(values).for_each(|(cell, value)| *cell = value);
        table
    }

    pub fn read(self: &Arc<Self>) -> ReadGuard<T> {
        let mut loans = self.loans();
        assert!(loans.writers.is_empty(), "a shared table is read while it is written");
        loans.readers += 1;
        ReadGuard { span: Span { ..self.span }, table: Arc::clone(self) }
    }

    pub fn write(self: &Arc<Self>, range: Range<usize>) -> WriteGuard<T> {
        assert!(range.start <= range.end && range.end <= self.span.length, "rows outside a shared table are written");
        if !range.is_empty() {
            let mut loans = self.loans();
            let overlaps = loans.writers.range(..range.end).next_back().is_some_and(|(_, &end)| end > range.start);
            assert!(loans.readers == 0 && !overlaps, "a shared table is written while it is in use");
            loans.writers.insert(range.start, range.end);
        }
        // SAFETY: the start is within the table or just past its end, as was checked above.
        let start = unsafe { self.span.start.add(range.start) };
        WriteGuard { span: Span { start, length: range.len() }, first: range.start, table: Arc::clone(self) }
    }
}

/// The loan of a whole table for reading.
pub struct ReadGuard<T> {
    span: Span<T>,
    table: Arc<SharedTable<T>>,
}

impl<T> Deref for ReadGuard<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: while this loan stands there is no writer, and the table is alive.
        unsafe { std::slice::from_raw_parts(self.span.start.as_ptr(), self.span.length) }
    }
}

impl<T: Debug> Debug for ReadGuard<T> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        self[..].fmt(formatter)
    }
}

impl<T> Drop for ReadGuard<T> {
    fn drop(&mut self) {
        self.table.loans().readers -= 1;
    }
}

/// The loan of a range for writing.
pub struct WriteGuard<T> {
    span: Span<T>,
    first: usize,
    table: Arc<SharedTable<T>>,
}

impl<T> Deref for WriteGuard<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: while this loan stands no other covers its range, and the table is alive.
        unsafe { std::slice::from_raw_parts(self.span.start.as_ptr(), self.span.length) }
    }
}

impl<T> DerefMut for WriteGuard<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` rules out any other slice of this loan.
        unsafe { std::slice::from_raw_parts_mut(self.span.start.as_ptr(), self.span.length) }
    }
}

impl<T> Drop for WriteGuard<T> {
    fn drop(&mut self) {
        if self.span.length > 0 {
            self.table.loans().writers.remove(&self.first);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    #[test]
    fn threads_write_their_own_ranges_and_read_all() {
        let table = Arc::new(SharedTable::<u32>::zeros(12));
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let mut rows = table.write(3 * thread..3 * thread + 3);
                scope.spawn(move || rows.fill(thread as u32));
            }
        });
        assert_eq!(*table.read(), [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]);
    }

    #[test]
    fn every_clash_is_refused() {
        let table = Arc::new(SharedTable::<u32>::zeros(6));
        let can_write = |range: Range<usize>| catch_unwind(AssertUnwindSafe(|| drop(table.write(range)))).is_ok();
        let writing = table.write(2..4);
        for start in 0..=6 {
            for end in start..=7 {
                let is_free = end <= 6 && (start == end || end <= 2 || start >= 4);
                assert_eq!(can_write(start..end), is_free, "{start}..{end}");
            }
        }
        assert!(catch_unwind(AssertUnwindSafe(|| drop(table.read()))).is_err());
        drop(writing);
        let reading = table.read();
        assert!(!can_write(0..1));
        drop(reading);
        assert!(can_write(0..6));
    }
}
