//! The operations over all shards that a model may use outside the rounds.
//!
//! These are collective operations, as in MPI: every shard must make the same calls in the same order.

use corroborate_core::error::Result;
use corroborate_core::shard::Accumulator;

use crate::{SharedTables, Sums};

/// Sums over all shards. The driver implements this trait.
pub trait Collectives {
    /// Adds up the `terms` of all shards, element by element.
    fn sum(&mut self, terms: &[i64]) -> Result<Sums>;

    /// Lets `add` add terms to any cells that the shard reads, including replicas. Returns the totals of the local
    /// cells over all shards.
    fn sum_by_cell(&mut self, add: &mut dyn FnMut(&mut Accumulator)) -> Result<Sums>;

    /// Like [`Self::sum_by_cell`], for a table with `width` sums for each event.
    fn sum_by_event(&mut self, width: usize, add: &mut dyn FnMut(&mut Accumulator)) -> Result<Sums>;

    /// Sends nu of the local events to every shard that has a replica of them.
    fn share_nu(&mut self, tables: &mut SharedTables) -> Result<()>;

    /// The total of a count over all shards.
    fn count(&mut self, local: usize) -> Result<u64> {
        Ok(self.sum(&[local as i64])?[0] as u64)
    }

    /// The totals of two counts, in one exchange.
    fn counts(&mut self, local: [usize; 2]) -> Result<[u64; 2]> {
        let totals = self.sum(&local.map(|count| count as i64))?;
        Ok([totals[0] as u64, totals[1] as u64])
    }
}
