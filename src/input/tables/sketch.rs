//! Counts distinct ids in little memory, for data that `check` cannot hold.
//!
//! A sketch keeps the smallest hashes of its ids. They are a uniform sample, and the largest of them tells how dense
//! all the hashes lie. Sketches of several workers merge, whatever the order of the rows.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};

use serde::{Deserialize, Serialize};

/// The hashes that are kept. The standard error of a count is one over the root of this.
const KEPT: usize = 1 << 16;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sketch(BTreeSet<u64>);

impl Sketch {
    pub fn add(&mut self, id: impl Hash) {
        self.keep(foldhash::quality::FixedState::default().hash_one(id));
    }

    fn keep(&mut self, hash: u64) {
        let is_small = self.0.len() < KEPT || self.0.last().is_some_and(|&last| hash < last);
        if is_small && self.0.insert(hash) && self.0.len() > KEPT {
            self.0.pop_last();
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|&hash| self.keep(hash));
    }

    /// The number of distinct ids. It is exact while all their hashes are kept.
    pub fn count(&self) -> u64 {
        match self.0.last() {
            Some(&last) if self.0.len() == KEPT => ((KEPT - 1) as f64 * u64::MAX as f64 / last as f64) as u64,
            _ => self.0.len() as u64,
        }
    }

    /// The numbers of ids that are in either sketch, and in both.
    pub fn overlap(&self, other: &Self) -> [u64; 2] {
        let mut either = self.clone();
        either.merge(other);
        let both = either.0.iter().filter(|hash| self.0.contains(hash) && other.0.contains(hash)).count() as u64;
        [either.count(), either.count() * both / either.0.len().max(1) as u64]
    }
}

/// What is known of the rows that were let go.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sketches {
    pub reporters: Sketch,
    pub linked: Sketch,
    pub events: Sketch,
    pub labels: Sketch,
    pub reports: u64,
    pub links: u64,
}

impl Sketches {
    pub fn merge(mut self, other: Self) -> Self {
        self.reporters.merge(&other.reporters);
        self.linked.merge(&other.linked);
        self.events.merge(&other.events);
        self.labels.merge(&other.labels);
        Self { reports: self.reports + other.reports, links: self.links + other.links, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(ids: std::ops::Range<u64>) -> Sketch {
        let mut sketch = Sketch::default();
        ids.clone().chain(ids).for_each(|id| sketch.add(id));
        sketch
    }

    #[test]
    fn counts_are_exact_for_few_ids_and_near_for_many() {
        assert_eq!((of(0..0).count(), of(0..900).overlap(&of(600..1000))), (0, [1000, 300]));
        let [either, both] = of(0..600_000).overlap(&of(400_000..1_000_000));
        assert!(either.abs_diff(1_000_000) < 15_000 && both.abs_diff(200_000) < 6_000, "{either} {both}");
    }
}
