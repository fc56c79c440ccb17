//! Collectives for small values: reductions, gathers, broadcasts and sums.
//!
//! The threads of each process first combine their values in memory. Then thread 0 of each process exchanges the result
//! with the other processes, and shares what it receives with its own team. With P processes, P² messages cross the
//! network, however many threads there are. A job of one process sends none.

use std::sync::Arc;

use bytemuck::Pod;
use corroborate_core::Portable;
use corroborate_core::error::{Error, Result};
use corroborate_core::math::fixed;
use corroborate_core::shard::Partition;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Mesh;
use super::flow_control::parcel_bytes;
use super::wire::Parcel;

/// Up to this many sums are sent whole to every process. More are cut into slices, and each process adds up one.
const FEW_SUMS: usize = 512;

impl Mesh {
    /// Sends `part(p)` to each process `p`, and returns what each process has sent to this one.
    ///
    /// Only thread 0 of each process sends or receives anything, but all workers must call it.
    pub(super) fn among_processes<'a, T: Pod>(&mut self, part: impl Fn(usize) -> &'a [T]) -> Result<Vec<Vec<T>>> {
        let threads = self.threads;
        let processes = self.processes();
        // Each process starts with itself, so that they do not all send to process 0 at once.
        let receivers = (self.process()..processes).chain(0..self.process());
        let is_sender = self.team.thread == 0;
        let parcels = receivers.filter(|_| is_sender).flat_map(|process| {
            let chunks = part(process).chunks(parcel_bytes(processes) / size_of::<T>());
            chunks.map(move |chunk| Parcel::of(process * threads, 0, chunk))
        });
        let mut received = vec![Vec::new(); processes];
        self.exchange(parcels, &mut |parcel| {
            received[parcel.from / threads].extend_from_slice(parcel.values());
            Ok(())
        })?;
        Ok(received)
    }

    /// Sends the `items` of each process's thread 0 to the first `receivers` processes, as JSON. Returns the items of
    /// all processes in order on thread 0 of those, and nothing on the other workers.
    fn gather_json<T: Serialize + DeserializeOwned>(&mut self, items: &[T], receivers: usize) -> Result<Vec<T>> {
        let text = if self.team.thread == 0 { serde_json::to_vec(items).map_err(Error::internal)? } else { Vec::new() };
        let mut all = Vec::new();
        for text in self.gather_bytes(&text, receivers)? {
            all.append(&mut serde_json::from_slice(&text).map_err(Error::internal)?);
        }
        Ok(all)
    }

    /// The part of [`Self::gather_json`] that is not generic.
    fn gather_bytes(&mut self, bytes: &[u8], receivers: usize) -> Result<Vec<Vec<u8>>> {
        let received = self.among_processes(|process| if process < receivers { bytes } else { &[] })?;
        Ok(received.into_iter().filter(|bytes| !bytes.is_empty()).collect())
    }

    /// Folds the values of all workers in worker order, and returns the result on every worker.
    ///
    /// The values are folded within each process first, so `fold` must be associative.
    pub fn all_reduce<T: Portable>(&mut self, value: T, fold: impl Fn(T, T) -> T) -> Result<T> {
        self.all_reduce_dyn(value, &fold)
    }

    /// Takes `fold` by reference, so that it is compiled once for each type and not for every caller.
    fn all_reduce_dyn<T: Portable>(&mut self, value: T, fold: &dyn Fn(T, T) -> T) -> Result<T> {
        let mut folded = self.team.combine(value, |values| values.into_iter().reduce(fold))?;
        if self.processes() > 1 {
            let values = self.gather_json(folded.as_slice(), self.processes())?;
            folded = self.team.follow_first(values.into_iter().reduce(fold))?;
        }
        Arc::unwrap_or_clone(folded).ok_or_else(|| Error::internal("no worker has given a value"))
    }

    /// Returns the items of all workers in worker order. Every worker gets its own copy, so each should give only a
    /// few.
    pub fn all_gather<T: Portable>(&mut self, items: impl IntoIterator<Item = T>) -> Result<Vec<T>> {
        self.first_of_all(usize::MAX, items)
    }

    /// Returns the items of all workers, sorted by `key`. The threads of a process share one copy, so this suits longer
    /// lists than [`Self::all_gather`] does, such as one item for each file.
    pub fn all_gather_once<T: Portable, K: Ord>(
        &mut self,
        items: Vec<T>,
        key: impl Fn(&T) -> K,
    ) -> Result<Arc<Vec<T>>> {
        let mut all: Vec<T> = self.team.distribute(vec![items])?.into_iter().flatten().collect();
        if self.processes() > 1 {
            all = self.gather_json(&all, self.processes())?;
        }
        all.sort_by_cached_key(key);
        self.team.follow_first(all)
    }

    /// Makes a partition in which each worker owns as many consecutive indices as its `length` says. Returns `None` if
    /// the total does not fit in 32 bits.
    pub fn partition_by_lengths(&mut self, length: usize) -> Result<Option<Partition>> {
        let lengths = self.all_gather([length as u64])?;
        let fits = lengths.iter().sum::<u64>() < u32::MAX.into();
        Ok(fits.then(|| Partition::from_lengths(lengths.iter().map(|&length| length as u32))))
    }

    /// Returns the first `count` items of all workers, taken in worker order, on every worker.
    pub fn first_of_all<T: Portable>(&mut self, count: usize, items: impl IntoIterator<Item = T>) -> Result<Vec<T>> {
        self.all_reduce(items.into_iter().take(count).collect(), |mut first: Vec<T>, more| {
            first.extend(more.into_iter().take(count - first.len()));
            first
        })
    }

    /// Returns the values of all workers on worker 0, and an empty vector on the others.
    pub fn gather<T: Serialize + DeserializeOwned + Send + 'static>(&mut self, value: T) -> Result<Vec<T>> {
        let local = self.team.distribute(vec![value])?;
        if self.processes() == 1 { Ok(local) } else { self.gather_json(&local, 1) }
    }

    /// Calls `make` on worker 0 only, and returns its value or its error on every worker.
    pub fn broadcast<T: Portable>(&mut self, make: impl FnOnce() -> Result<T>) -> Result<T> {
        let made = (self.index() == 0).then(make);
        self.all_reduce(made, Option::or)?.unwrap_or_else(|| Err(Error::internal("worker 0 has sent nothing")))
    }

    /// Fails on all workers if any of them has an error. They all return the error with the lowest key, so the message
    /// does not depend on timing.
    pub fn first_error(&mut self, error: Option<(usize, Error)>) -> Result<()> {
        let first = self.all_reduce(error, |a, b| a.into_iter().chain(b).min_by_key(|error| error.0))?;
        first.map_or(Ok(()), |error| Err(error.1))
    }

    /// Adds up `terms` element by element over all workers, and returns the sums on every worker.
    pub fn sum(&mut self, terms: &[i64]) -> Result<Vec<i64>> {
        let sums = self.team.combine(terms.to_vec(), fixed::total)?;
        let processes = self.processes();
        let totals = if processes == 1 {
            return Ok(Arc::unwrap_or_clone(sums));
        } else if terms.len() <= FEW_SUMS {
            fixed::total(self.among_processes(|_| &sums)?)
        } else {
            let slice = |process: usize| terms.len() * process / processes..terms.len() * (process + 1) / processes;
            let local = fixed::total(self.among_processes(|process| &sums[slice(process)])?);
            self.among_processes(|_| &local)?.concat()
        };
        drop(sums);
        self.team.follow_first(totals).map(Arc::unwrap_or_clone)
    }

    /// Adds up a number, an array or a struct over all workers. All its fields must be 64-bit integers.
    pub fn total<T: Pod>(&mut self, record: T) -> Result<T> {
        let totals = self.sum(bytemuck::cast_slice(&[record]))?;
        Ok(bytemuck::cast_slice(&totals)[0])
    }

    /// Adds up a few counts over all workers.
    pub fn count<const N: usize>(&mut self, counts: [u64; N]) -> Result<[u64; N]> {
        self.total(counts)
    }

    /// Whether the condition holds on any worker.
    pub fn any(&mut self, condition: bool) -> Result<bool> {
        Ok(self.total(u64::from(condition))? > 0)
    }

    /// Adds up a few counts over the workers before this one (an exclusive prefix sum).
    ///
    /// For example, if three workers pass 5, 2 and 4, they get 0, 5 and 7.
    pub fn before(&mut self, counts: Vec<u64>) -> Result<Vec<u64>> {
        let add = |sums: Vec<u64>, terms: &Vec<u64>| sums.iter().zip(terms).map(|(sum, term)| sum + term).collect();
        let zeros = vec![0; counts.len()];
        let local = self.team.combine(counts, |all| all)?;
        let of_process = (self.team.thread == 0).then(|| local.iter().fold(zeros.clone(), add));
        let by_process = self.all_gather(of_process)?;
        Ok(by_process[..self.process()].iter().chain(&local[..self.team.thread]).fold(zeros, add))
    }
}
