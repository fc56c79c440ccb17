//! Runs independent tasks on several threads, such as file operations or the trials of an experiment.

use std::sync::{Mutex, PoisonError};
use std::thread::Builder;

use corroborate_core::error::{Error, Result};

const MAX_THREADS: usize = 16;
/// Another thread is started only if it would have this many items.
const MIN_ITEMS_PER_THREAD: usize = 8;

/// [`map_on`] for file operations. In a bucket, each of them waits for a few network round trips.
pub fn map<T: Send, U: Send>(items: Vec<T>, work: impl Fn(T) -> Result<U> + Sync) -> Result<Vec<U>> {
    map_on((items.len() / MIN_ITEMS_PER_THREAD).min(MAX_THREADS), items, work)
}

/// Applies `work` to all items, and returns the results in the same order. It stops at the first error. If no thread
/// can be started, the calling thread does all the work.
pub fn map_on<T: Send, U: Send>(threads: usize, items: Vec<T>, work: impl Fn(T) -> Result<U> + Sync) -> Result<Vec<U>> {
    let queue = Mutex::new(items.into_iter().enumerate());
    let queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
    let drain = || -> Result<Vec<(usize, U)>> {
        let results = std::iter::from_fn(|| queue().next()).map(|(index, item)| Ok((index, work(item)?)));
        results.collect::<Result<_>>().inspect_err(|_| queue().by_ref().for_each(drop))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (1..threads).flat_map(|_| Builder::new().spawn_scoped(scope, drain)).collect();
        let mut results = drain()?;
        for thread in threads {
            results.extend(thread.join().map_err(|_| Error::internal("a thread has panicked"))??);
        }
        results.sort_by_cached_key(|(index, _)| *index);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    })
}
