//! Records that are identified by a 64-bit key, such as a bloc or a pair of blocs. A hash of the key decides which
//! process and thread own the record.

use std::ops::Index;
use std::sync::Arc;

use bytemuck::Pod;

use crate::math::fixed;
use crate::math::random::mix;

/// One worker's records.
pub type Keyed<V> = foldhash::HashMap<u64, V>;

/// Packs two numbers into one key.
pub fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) << 32 | u64::from(second)
}

pub fn unpair(key: u64) -> (u32, u32) {
    ((key >> 32) as u32, key as u32)
}

/// Adds one record to another, field by field. Every field of `V` must be an `i64`.
#[inline(always)]
pub fn add_fields<V: Pod>(sums: &mut V, terms: &V) {
    const { assert!(align_of::<V>() == align_of::<i64>()) };
    fixed::add(bytemuck::cast_slice_mut(std::slice::from_mut(sums)), bytemuck::cast_slice(std::slice::from_ref(terms)));
}

/// Adds to the record of a key. A missing record starts at zero.
#[inline]
pub fn add<V: Pod>(sums: &mut Keyed<V>, key: impl Into<u64>, terms: V) {
    add_fields(sums.entry(key.into()).or_insert(V::zeroed()), &terms);
}

/// The thread that is responsible for a key within any process.
#[inline(always)]
pub fn thread_of(key: u64, threads: usize) -> usize {
    if threads == 1 { 0 } else { ((u64::from(mix(key) as u32) * threads as u64) >> 32) as usize }
}

/// The process that owns a key. It uses other bits of the hash than [`thread_of`], so the two are independent.
pub fn process_of(key: u64, processes: usize) -> usize {
    (((mix(key) >> 32) * processes as u64) >> 32) as usize
}

/// The keys for which each process has sent records to this worker. Its replies go back the same way. It is empty in a
/// job of one process.
#[derive(Default)]
pub struct Senders(pub Vec<Vec<u64>>);

/// The input and the result of a search for the keys with large totals. A worker passes its own terms, and gets back
/// the totals over all workers.
#[derive(Clone)]
pub struct Frequent {
    /// Each key with its term or total, in no particular order.
    pub keys: Vec<[u64; 2]>,
    /// Two counts that are added up in the same exchange, which saves a barrier.
    pub counts: [u64; 2],
}

/// The records that a process has looked up, in one map for each thread. Every thread can read all the maps.
///
/// A worker must read only the keys that it asked for. Other keys may or may not be present, depending on the number of
/// workers.
#[derive(Clone)]
pub struct Lookup<V>(pub Arc<Vec<Arc<Keyed<V>>>>);

impl<V> Lookup<V> {
    #[inline]
    pub fn get(&self, key: impl Into<u64>) -> Option<&V> {
        let key = key.into();
        self.0[thread_of(key, self.0.len())].get(&key)
    }
}

impl<V> Default for Lookup<V> {
    fn default() -> Self {
        Self(Arc::new(vec![Arc::default()]))
    }
}

impl<V, K: Into<u64>> Index<K> for Lookup<V> {
    type Output = V;

    #[inline]
    fn index(&self, key: K) -> &V {
        self.get(key).expect("a key that was summed and looked up has a record")
    }
}
