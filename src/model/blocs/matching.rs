//! Recognises the same bloc in two divisions of the agents, such as those of two searches or of two nights.
//!
//! Two blocs *match* if at least half of the smaller one is in the other. Of several matches, the best is the one with
//! the highest Jaccard index, which is the number of agents in both blocs over the number in either.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::shard::keyed::{Keyed, Lookup, add, pair, unpair};

use super::NO_BLOC;
use super::search::{BlocPeers, Search, sum_by_bloc};

/// A pair of blocs that match. The greater of two matches is the better one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Match {
    /// 1 if the blocs share a preferred agent.
    is_preferred: u32,
    /// The bits of the Jaccard index, which sort in the same order as the number.
    jaccard: u32,
    pub old: u32,
    pub new: u32,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Lists this worker's share of the matches between the `old` and the `new` blocs of the local agents.
    pub(super) fn matches(
        &mut self,
        old: &[u32],
        new: &[u32],
        is_preferred: impl Fn(usize) -> bool,
    ) -> Result<Vec<Match>> {
        let mut shared = Keyed::default();
        for agent in (0..old.len()).filter(|&agent| old[agent] != NO_BLOC && new[agent] != NO_BLOC) {
            add(&mut shared, pair(old[agent], new[agent]), [1, i64::from(is_preferred(agent))]);
        }
        let shared = self.peers.sum_by_key(shared)?;
        let old_sizes = self.peers.sum_by_key(sum_by_bloc(old, |_| 1i64))?;
        let old_sizes = self.peers.look_up(old_sizes, || shared.keys().map(|&key| unpair(key).0))?;
        let new_sizes = self.peers.sum_by_key(sum_by_bloc(new, |_| 1i64))?;
        let new_sizes = self.peers.look_up(new_sizes, || shared.keys().map(|&key| unpair(key).1))?;
        let as_match = |(&key, &[both, preferred]): (&u64, &[i64; 2])| {
            let (old, new) = unpair(key);
            let jaccard = (both as f32 / (old_sizes[old] + new_sizes[new] - both) as f32).to_bits();
            let is_match = 2 * both >= old_sizes[old].min(new_sizes[new]);
            is_match.then_some(Match { is_preferred: (preferred > 0).into(), jaccard, old, new })
        };
        Ok(shared.iter().filter_map(as_match).collect())
    }

    /// Keeps the best of all workers' `matches` for each value of `key`. Returns those whose keys this worker owns.
    pub(super) fn best_matches(
        &mut self,
        matches: impl IntoIterator<Item = Match>,
        key: impl Fn(&Match) -> u32,
    ) -> Result<Keyed<Match>> {
        self.peers.choose_by_key(matches.into_iter().map(|one| (key(&one).into(), one)), Ord::max, None)
    }

    /// Returns the best of the `matches` for each of the local agents' `new` blocs that has one.
    pub(super) fn predecessors(
        &mut self,
        matches: impl IntoIterator<Item = Match>,
        new: &[u32],
    ) -> Result<Lookup<Match>> {
        let best = self.best_matches(matches, |one| one.new)?;
        self.peers.look_up(best, || new.iter().copied())
    }
}
