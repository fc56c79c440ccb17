//! Reductions and look-ups by key. A hash of the key chooses the worker that owns it, so no worker holds all keys.
//!
//! A record makes two hops. The first is within its process, to the thread that is responsible for its key. The second
//! is from that thread to the thread with the same number in the owner's process. Records with equal keys are merged
//! after each hop. So a key crosses between two processes only once, however many threads had a record for it.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::mix;
use corroborate_core::shard::keyed::{Frequent, Keyed, Lookup, Senders, add_fields, process_of, thread_of};

use super::Mesh;

/// A record as it is sent between processes. It is packed, so that it has no padding whatever the value's size.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct KeyValue<V> {
    key: u64,
    value: V,
}

impl Mesh {
    /// Hands each item to the thread of this process that is responsible for its key.
    fn distribute_by_key<T: Send + 'static>(
        &self,
        items: impl Iterator<Item = (u64, T)>,
    ) -> Result<Vec<Vec<(u64, T)>>> {
        // The keys are spread evenly, so with three standard deviations to spare, a part seldom has to grow.
        let mean = items.size_hint().0 / self.threads;
        let mut parts: Vec<Vec<(u64, T)>> =
            (0..self.threads).map(|_| Vec::with_capacity(mean + 3 * mean.isqrt())).collect();
        items.for_each(|item| parts[thread_of(item.0, self.threads)].push(item));
        let leaving = parts.iter().map(Vec::len).sum::<usize>() - parts[self.team.thread].len();
        self.flow.count(leaving * size_of::<(u64, T)>());
        self.team.distribute(parts)
    }

    /// Merges the records of all workers by key, and returns those whose keys this worker owns.
    ///
    /// The records arrive in no fixed order, so `fold` must be commutative and associative.
    pub fn reduce_by_key<V: Pod + Send>(&mut self, records: Keyed<V>, fold: impl Fn(&mut V, &V)) -> Result<Keyed<V>> {
        self.reduce_and_note(records, fold, None)
    }

    /// Like [`Self::reduce_by_key`]. If it is given `senders`, it notes there who has sent what, for [`Self::reply`].
    pub fn reduce_and_note<V: Pod + Send>(
        &mut self,
        mut records: Keyed<V>,
        fold: impl Fn(&mut V, &V),
        mut senders: Option<&mut Senders>,
    ) -> Result<Keyed<V>> {
        let merge = |records: &mut Keyed<V>, key: u64, value: V| {
            records.entry(key).and_modify(|held| fold(held, &value)).or_insert(value);
        };
        if self.threads > 1 {
            let parts = self.distribute_by_key(std::mem::take(&mut records).into_iter())?;
            // Each thread's keys are distinct, but many threads may have the same. The geometric mean of the two bounds
            // saves most of the table's growth.
            let lengths = || parts.iter().map(Vec::len);
            records.reserve((lengths().max().unwrap_or(0) * lengths().sum::<usize>()).isqrt());
            parts.into_iter().flatten().for_each(|(key, value)| merge(&mut records, key, value));
        }
        if self.processes() > 1 {
            // Sorted keys compress better. This kind of sort is chosen because all types of value share its code.
            let mut sorted: Vec<(u64, V)> = std::mem::take(&mut records).into_iter().collect();
            sorted.sort_by_cached_key(|record| record.0);
            let owner = self.owner_of_key();
            let entries = sorted.into_iter().map(|(key, value)| (owner(key), KeyValue { key, value }));
            let threads = self.threads;
            senders.iter_mut().for_each(|senders| senders.0 = vec![Vec::new(); self.processes()]);
            self.shuffle_from(entries, |from, KeyValue { key, value }| {
                merge(&mut records, key, value);
                senders.iter_mut().for_each(|senders| senders.0[from / threads].push(key));
            })?;
        }
        Ok(records)
    }

    /// Returns a function that gives a key's owner. It is valid only for the keys that this thread is responsible for.
    fn owner_of_key(&self) -> impl Fn(u64) -> usize + use<> {
        let processes = self.processes();
        let threads = self.threads;
        let thread = self.team.thread;
        move |key| process_of(key, processes) * threads + thread
    }

    /// [`Self::reduce_by_key`] with addition, for values whose fields are all `i64`.
    pub fn sum_by_key<V: Pod + Send>(&mut self, terms: Keyed<V>) -> Result<Keyed<V>> {
        self.reduce_by_key(terms, add_fields)
    }

    /// Fetches the records for the `keys` that this worker needs from their owners. A key may have no record.
    ///
    /// `local` holds the records that [`Self::reduce_by_key`] returned on this worker, or some of them. In a job of one
    /// process, the threads read each other's tables directly, and `keys` is never called.
    pub fn look_up<V: Pod + Send + Sync, K: IntoIterator<Item: Into<u64>>>(
        &mut self,
        local: impl Into<Arc<Keyed<V>>>,
        keys: impl FnOnce() -> K,
    ) -> Result<Lookup<V>> {
        let mut askers = Senders::default();
        if self.processes() > 1 {
            askers = self.ask_owners(keys().into_iter().map(Into::into).collect())?;
        }
        self.reply(askers, local)
    }

    /// Sends the `wanted` keys of all threads to their owners. Returns those that have reached this worker.
    fn ask_owners(&mut self, wanted: foldhash::HashSet<u64>) -> Result<Senders> {
        let parts = self.distribute_by_key(wanted.into_iter().map(|key| (key, ())))?;
        let mut keys: Vec<u64> = parts.into_iter().flatten().map(|(key, ())| key).collect();
        keys.sort_unstable();
        keys.dedup();
        let (owner, threads) = (self.owner_of_key(), self.threads);
        let mut askers = vec![Vec::new(); self.processes()];
        self.shuffle_from(keys.into_iter().map(|key| (owner(key), key)), |from, key| askers[from / threads].push(key))?;
        Ok(Senders(askers))
    }

    /// Gives each worker the records for the keys that it has sent to [`Self::reduce_and_note`]. This takes one
    /// exchange fewer than [`Self::look_up`], because the owners know already who needs what.
    pub fn reply<V: Pod + Send + Sync>(
        &mut self,
        Senders(senders): Senders,
        local: impl Into<Arc<Keyed<V>>>,
    ) -> Result<Lookup<V>> {
        let mut found = local.into();
        if self.processes() > 1 {
            let mut senders: Vec<_> = (self.team.thread..).step_by(self.threads).zip(senders).collect();
            // Each process starts with itself, so that they do not all wait for room at process 0.
            senders.rotate_left(self.process());
            let keys = senders.into_iter().flat_map(|(worker, keys)| keys.into_iter().map(move |key| (worker, key)));
            let replies = keys.filter_map(|(worker, key)| Some((worker, KeyValue { key, value: *found.get(&key)? })));
            let mut received = Keyed::default();
            self.shuffle(replies, |KeyValue { key, value }| _ = received.insert(key, value))?;
            found = Arc::new(received);
        }
        self.team.combine(found, |parts| parts).map(Lookup)
    }

    /// Adds up the terms of all workers by key, and returns the totals for the keys that this worker had terms for.
    pub fn totals_by_key<V: Pod + Send + Sync>(&mut self, terms: Keyed<V>) -> Result<Lookup<V>> {
        let mut senders = Senders::default();
        let local = self.reduce_and_note(terms, add_fields, Some(&mut senders))?;
        self.reply(senders, local)
    }

    /// Adds up the `terms` of all workers, and gives every worker the keys whose total is at least `min`.
    ///
    /// It takes a single exchange, in which every process gets all terms. So the job's terms together must be few.
    pub fn frequent_keys(&mut self, terms: Frequent, min: u64) -> Result<Arc<Frequent>> {
        if self.processes() == 1 {
            return self.team.combine(terms, |all| total_of(&all, min));
        }
        let of_process = self.team.combine(terms, |all| total_of(&all, 0))?;
        let rows = if self.team.thread == 0 { [&of_process.keys[..], &[of_process.counts]].concat() } else { vec![] };
        let decode = |mut keys: Vec<[u64; 2]>| Some(Frequent { counts: keys.pop()?, keys });
        let all: Vec<_> = self.among_processes(|_| &rows)?.into_iter().filter_map(decode).collect();
        self.team.follow_first(total_of(&all, min))
    }
}

/// Adds up the `parts`, and keeps the keys whose total is at least `min`.
fn total_of(parts: &[Frequent], min: u64) -> Frequent {
    /// The bits of a key's hash that choose its bucket.
    const BITS: u32 = 11;
    // All workers wait for this, and most keys are rare. So the terms are first added up in an array of buckets, which
    // is much faster than a hash table. A key can reach `min` only if its bucket does.
    let bucket = |key: u64| (mix(key) >> (u64::BITS - BITS)) as usize;
    let terms = || parts.iter().flat_map(|part| &part.keys);
    let mut buckets = [0; 1 << BITS];
    terms().for_each(|&[key, term]| buckets[bucket(key)] += term);
    let mut totals = Keyed::<u64>::default();
    totals.reserve(buckets.iter().filter(|&&total| total >= min).count());
    terms()
        .filter(|&&[key, _]| buckets[bucket(key)] >= min)
        .for_each(|&[key, term]| *totals.entry(key).or_default() += term);
    Frequent {
        keys: totals.into_iter().filter(|&(_, total)| total >= min).map(Into::into).collect(),
        counts: [0, 1].map(|position| parts.iter().map(|part| part.counts[position]).sum()),
    }
}
