//! Merges blocs whose members are spread over the workers, and gives them their final ids.
//!
//! Any worker may offer a bloc another bloc to join. Each bloc takes its best offer. That makes chains, such as A joins
//! B and B joins C, which are followed to their ends by pointer jumping.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::shard::keyed::{Keyed, Lookup, Senders, pair};

use super::NO_BLOC;
use super::search::{BlocPeers, Search};

/// A bloc that another bloc could join. The greater of two offers is the better one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Offer {
    /// The bits of a positive `f32`, which sort in the same order as the number.
    score: u32,
    target: u32,
}

/// The best offer that this worker has for each of some blocs.
#[derive(Default)]
pub struct Offers(Keyed<Offer>);

impl Offers {
    #[inline]
    pub fn add(&mut self, bloc: u32, target: u32, score: f32) {
        let offer = Offer { score: score.to_bits(), target };
        self.0.entry(bloc.into()).and_modify(|best| *best = offer.max(*best)).or_insert(offer);
    }
}

/// Returns the key of a bloc from a later search, for [`Search::assign_ids`].
///
/// The key of a bloc from the first search is just its number. Two searches may use the same numbers for different
/// blocs, so this moves the later ones out of the way.
#[inline]
pub fn later(bloc: u32) -> u64 {
    pair(1, bloc)
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Members {
    /// The smallest global index of a member. A high bit is set for agents in no known group, so that they sort last.
    first: u64,
    count: u64,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Merges each bloc into the target of its best offer from any worker, and updates the numbers in `blocs`.
    ///
    /// The offers must not form a cycle. Returns whether any worker had an offer.
    pub(super) fn merge(&mut self, Offers(offers): Offers, blocs: &mut [u32]) -> Result<bool> {
        if !self.any(!offers.is_empty())? {
            return Ok(false);
        }
        let best = self.peers.reduce_by_key(offers, |best, offer| *best = (*offer).max(*best), None)?;
        let mut targets: Arc<Keyed<u32>> = Arc::new(best.into_iter().map(|(bloc, best)| (bloc, best.target)).collect());
        // Replacing each target by its own target halves the length of every chain.
        loop {
            let onward = self.peers.look_up(Arc::clone(&targets), || targets.values().copied())?;
            if !self.any(targets.values().any(|&target| onward.get(target).is_some()))? {
                break;
            }
            let jump = |(&bloc, &target): (&u64, &u32)| (bloc, onward.get(target).copied().unwrap_or(target));
            targets = Arc::new(targets.iter().map(jump).collect());
        }
        let targets = self.peers.look_up(Arc::clone(&targets), || blocs.iter().copied())?;
        blocs.iter_mut().for_each(|bloc| *bloc = targets.get(*bloc).copied().unwrap_or(*bloc));
        Ok(true)
    }

    /// Joins groups that share an agent into one bloc. Takes pairs of a local agent and a group's key, and returns the
    /// same agents, each with the number of its bloc.
    ///
    /// Each agent starts in a bloc of its own. Then all blocs within a group merge into the one with the highest
    /// number, until no group spans two blocs.
    pub(super) fn join_overlapping(&mut self, members: &[(u32, u64)]) -> Result<Vec<(u32, u32)>> {
        let mut blocs: Vec<u32> = members.iter().map(|&(agent, _)| self.shard.agents.first + agent).collect();
        let groups = || members.iter().map(|&(_, group)| group);
        loop {
            let mut senders = Senders::default();
            let highest =
                self.peers.choose_by_key(groups().zip(blocs.iter().copied()), Ord::max, Some(&mut senders))?;
            let highest = self.peers.reply(senders, highest)?;
            let mut offers = Offers::default();
            for (group, &bloc) in groups().zip(&blocs).filter(|&(group, &bloc)| highest[group] > bloc) {
                offers.add(bloc, highest[group], 1.0);
            }
            if !self.merge(offers, &mut blocs)? {
                return Ok(members.iter().map(|&(agent, _)| agent).zip(blocs).collect());
            }
        }
    }

    /// Returns the id of each local agent's bloc. `keys` has a key for each local agent, which is the same for all
    /// members of a bloc (see [`later`]). An agent that is alone in its bloc gets [`NO_BLOC`].
    ///
    /// The second result maps keys to ids. It covers `more_keys` too.
    pub(super) fn assign_ids(&mut self, keys: &[u64], more_keys: &[u64]) -> Result<(Vec<u32>, Lookup<u32>)> {
        let join = |all: &mut Members, more: &Members| {
            *all = Members { first: all.first.min(more.first), count: all.count + more.count };
        };
        let mut members = Keyed::default();
        for (agent, &key) in keys.iter().enumerate().filter(|(_, key)| **key != u64::from(NO_BLOC)) {
            let first = pair((!self.is_in_known_group(agent)).into(), self.shard.agent_index(agent) as u32);
            join(members.entry(key).or_insert(Members { first, count: 0 }), &Members { first, count: 1 });
        }
        let blocs = self.peers.reduce_by_key(members, join, None)?.into_iter().filter(|(_, members)| members.count > 1);
        let ids: Keyed<u32> = blocs.map(|(key, members)| (key, members.first as u32)).collect();
        let ids = self.peers.look_up(ids, || keys.iter().chain(more_keys).copied())?;
        Ok((keys.iter().map(|&key| ids.get(key).copied().unwrap_or(NO_BLOC)).collect(), ids))
    }
}
