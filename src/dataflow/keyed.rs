//! Totals by key over all workers. Each key is put together by one worker, so none holds them all.

use super::Mesh;
use crate::error::Result;
use crate::math::fixed;
use crate::math::random::mix;
use crate::model::blocs::Keyed;

impl Mesh<'_> {
    /// Replaces the numbers of each key by their sums over all workers. Returns the keys that were put together here,
    /// among which each key of the job stands once.
    pub fn sum_by_key<const N: usize>(&mut self, table: &mut Keyed<N>) -> Result<Keyed<N>> {
        self.fold_by_key(table, |sums, terms| fixed::add(sums, terms))
    }

    /// Likewise, by the largest.
    pub fn max_by_key(&mut self, table: &mut Keyed<1>) -> Result<Keyed<1>> {
        self.fold_by_key(table, |most, other| most[0] = most[0].max(other[0]))
    }

    /// `fold` must give the same in any order.
    pub fn fold_by_key<const N: usize>(
        &mut self,
        table: &mut Keyed<N>,
        fold: fn(&mut [i64; N], &[i64; N]),
    ) -> Result<Keyed<N>> {
        let workers = self.workers();
        let (mut keys, mut values) = (vec![Vec::new(); workers], vec![Vec::new(); workers]);
        for (&key, &value) in table.iter() {
            let owner = (mix(key) % workers as u64) as usize;
            keys[owner].push(key);
            values[owner].push(value);
        }
        let asked = self.all_to_all(|to| &keys[to])?;
        let given = self.all_to_all(|to| std::mem::take(&mut values[to]))?;
        let mut own = Keyed::default();
        for (&key, value) in asked.iter().flatten().zip(given.into_iter().flatten()) {
            own.entry(key).and_modify(|held| fold(held, &value)).or_insert(value);
        }
        let totals = self.all_to_all(|to| asked[to].iter().map(|key| own[key]).collect::<Vec<_>>())?;
        table.extend(keys.into_iter().flatten().zip(totals.into_iter().flatten()));
        Ok(own)
    }
}
