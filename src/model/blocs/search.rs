//! What all steps of the search share: the worker's data, a way to reach the other workers, and a few small helpers.

use std::rc::Rc;
use std::sync::Arc;

use bytemuck::Pod;
use corroborate_core::Portable;
use corroborate_core::csr::CsrBuilder;
use corroborate_core::error::Result;
use corroborate_core::shard::keyed::{Frequent, Keyed, Lookup, Senders, add, add_fields, unpair};
use corroborate_core::shard::{Accumulator, Replicated, Shard, Space};

use super::scope::Scope;
use super::{CoordinatedVotes, EarlierBlocs, IdKeys, NO_BLOC};
use crate::{Collectives, Sums};

/// Says whether the global index that a record is addressed to is that of an agent or of an event.
pub enum Owner {
    OfAgent,
    OfEvent,
}

/// The ways of moving data that the search needs besides plain sums. All workers must make the same calls.
///
/// Records with a key belong to one worker, which a hash of the key chooses.
pub trait BlocPeers: Collectives {
    /// Records which rows of a table each process keeps replicas of.
    type Routes;

    /// Combines all workers' records with `fold`, and returns those whose keys this worker owns. If it is given
    /// `senders`, it notes there who has sent what, for [`Self::reply`].
    fn reduce_by_key<V: Pod + Send>(
        &mut self,
        records: Keyed<V>,
        fold: impl Fn(&mut V, &V),
        senders: Option<&mut Senders>,
    ) -> Result<Keyed<V>>;

    /// Keeps one of all workers' `values` for each key, such as the greatest if `choose` is [`Ord::max`]. Returns those
    /// whose keys this worker owns. `senders` is as for [`Self::reduce_by_key`].
    fn choose_by_key<V: Pod + Send>(
        &mut self,
        values: impl IntoIterator<Item = (u64, V)>,
        choose: impl Fn(V, V) -> V,
        senders: Option<&mut Senders>,
    ) -> Result<Keyed<V>> {
        let keep = |kept: &mut V, value: &V| *kept = choose(*kept, *value);
        let mut kept = Keyed::default();
        values.into_iter().for_each(|(key, value)| keep(kept.entry(key).or_insert(value), &value));
        self.reduce_by_key(kept, keep, senders)
    }

    /// Adds up the terms of all workers by key. Returns the totals of the keys that this worker owns.
    fn sum_by_key<V: Pod + Send>(&mut self, terms: Keyed<V>) -> Result<Keyed<V>> {
        self.reduce_by_key(terms, add_fields, None)
    }

    /// Like [`Self::sum_by_key`], for totals that will get a [`Self::reply`].
    fn sum_for_reply<V: Pod + Send>(&mut self, terms: Keyed<V>) -> Result<(Keyed<V>, Senders)> {
        let mut senders = Senders::default();
        Ok((self.reduce_by_key(terms, add_fields, Some(&mut senders))?, senders))
    }

    /// Gives each worker the `owned` records for the keys that it has sent. This is cheaper than [`Self::look_up`].
    fn reply<V: Pod + Send + Sync>(&mut self, senders: Senders, owned: impl Into<Arc<Keyed<V>>>) -> Result<Lookup<V>>;

    /// Fetches the records of some `keys` from their owners. `owned` holds the records that this worker owns.
    fn look_up<V: Pod + Send + Sync, K: IntoIterator<Item: Into<u64>>>(
        &mut self,
        owned: impl Into<Arc<Keyed<V>>>,
        keys: impl FnOnce() -> K,
    ) -> Result<Lookup<V>>;

    /// Adds up the terms of all workers by key. Returns the totals of the keys that this worker gave terms for.
    fn totals_by_key<V: Pod + Send + Sync>(&mut self, terms: Keyed<V>) -> Result<Lookup<V>>;

    /// Adds up a few `terms` of all workers, and returns the keys whose total is at least `min`.
    fn frequent_keys(&mut self, terms: Frequent, min: u64) -> Result<Arc<Frequent>>;

    /// Combines the values of all workers with `fold`, in the order of the workers.
    fn all_reduce<T: Portable>(&mut self, value: T, fold: impl Fn(T, T) -> T) -> Result<T>;

    /// Returns the sum of a count over the workers before this one.
    fn count_before(&mut self, count: u64) -> Result<u64>;

    /// Sends each record to the owner of its global index, and calls `accept` with each one that arrives here.
    fn send<R: Pod>(
        &mut self,
        to: Owner,
        records: impl Iterator<Item = (u32, R)>,
        accept: impl FnMut(u32, R),
    ) -> Result<()>;

    /// Makes an accumulator with one sum for each slot, for [`Self::refresh`].
    fn accumulator(&mut self, routes: &Self::Routes) -> Result<Accumulator>;

    /// Makes routes for a table of the local events and of `events`, whose global indices are replaced by their slots.
    fn routes_to_events(&mut self, events: &mut [u32]) -> Result<(Self::Routes, Space)>;

    /// Returns a table in which each row holds its own global index.
    fn global_indices(&mut self, routes: &Self::Routes) -> Result<Replicated<u32>>;

    /// Makes a table from every worker's `local` rows, each of which has `width` values.
    fn replicate(&mut self, routes: &Self::Routes, local: Vec<u32>, width: usize) -> Result<Replicated<u32>>;

    /// Brings the replicas of a table up to date after its local rows have changed, and opens it again. Every worker
    /// must have closed the table before an earlier call of this trait, which spares a barrier here.
    ///
    /// The same exchange adds up the `sums`, if there are any, and returns the totals of the local rows.
    fn refresh(
        &mut self,
        routes: &Self::Routes,
        table: &mut Replicated<u32>,
        sums: Option<&mut Accumulator>,
    ) -> Result<Sums>;
}

/// One worker's part in the search for blocs. Each module adds its own step as methods.
pub struct Search<'a, P: BlocPeers> {
    pub peers: P,
    pub shard: &'a Shard,
    pub agent_routes: &'a P::Routes,
    pub event_routes: &'a P::Routes,
    /// Whether any worker has an agent in a known group.
    pub has_groups: bool,
    /// Pairs of a local agent and the key of a known group that it is in, sorted by agent.
    pub groups: Vec<(u32, u64)>,
    pub keys: &'a IdKeys,
    pub earlier: &'a EarlierBlocs,
    /// The part of the data that a repeated search is confined to. Start with `None`, which means all of it.
    pub scope: Option<Rc<Scope>>,
}

impl<P: BlocPeers> Search<'_, P> {
    pub(super) fn is_in_known_group(&self, agent: usize) -> bool {
        self.groups.binary_search_by_key(&(agent as u32), |&(agent, _)| agent).is_ok()
    }

    /// Gives all members of a known group the least of their `values`, so that the group is treated as one. `blocs` has
    /// the id of each local agent's bloc.
    pub(super) fn unite_groups<V: Pod + Ord + Send + Sync>(&mut self, blocs: &[u32], values: &mut [V]) -> Result<()> {
        if !self.has_groups {
            return Ok(());
        }
        let members = self.groups.iter().map(|row| row.0 as usize).filter(|&agent| blocs[agent] != NO_BLOC);
        let mut senders = Senders::default();
        let by_bloc = members.clone().map(|agent| (blocs[agent].into(), values[agent]));
        let least = self.peers.choose_by_key(by_bloc, Ord::min, Some(&mut senders))?;
        let least = self.peers.reply(senders, least)?;
        members.for_each(|agent| values[agent] = least[blocs[agent]]);
        Ok(())
    }

    /// Returns whether `condition` holds on any worker.
    pub(super) fn any(&mut self, condition: bool) -> Result<bool> {
        Ok(self.peers.count(condition.into())? > 0)
    }

    /// Offers some `records` to all workers, and looks up `keys` among theirs. Records with the same key must be equal.
    pub(super) fn share_records<V: Pod + Send + Sync>(
        &mut self,
        records: impl Iterator<Item = (u64, V)>,
        keys: impl Iterator<Item: Into<u64>>,
    ) -> Result<Lookup<V>> {
        let owned = self.peers.reduce_by_key(records.collect(), |_, _| {}, None)?;
        self.peers.look_up(owned, || keys)
    }

    /// Returns each local agent's bloc if it is flagged, and otherwise [`NO_BLOC`]. A bloc is flagged if it has one of
    /// the vote sets that were `found` on any worker.
    pub(super) fn flagged_blocs(&mut self, blocs: &[u32], found: &[CoordinatedVotes]) -> Result<Vec<u32>> {
        let flagged = self.share_records(found.iter().map(|set| (set.bloc.into(), set.bloc)), blocs.iter().copied())?;
        Ok(blocs.iter().map(|&bloc| flagged.get(bloc).copied().unwrap_or(NO_BLOC)).collect())
    }

    /// Returns for each local agent whether the agents who are `inside` made at least `share` of its bloc's reports.
    pub(super) fn overlaps(&mut self, blocs: &[u32], share: f64, inside: impl Fn(usize) -> bool) -> Result<Vec<bool>> {
        let totals = self.peers.totals_by_key(sum_by_bloc(blocs, |agent| {
            let reports = self.shard.reports.of(agent).len() as i64;
            [reports, if inside(agent) { reports } else { 0 }]
        }))?;
        let is_enough = |&[reports, inside]: &[i64; 2]| inside as f64 >= share * reports as f64;
        Ok(blocs.iter().map(|&bloc| bloc != NO_BLOC && is_enough(&totals[bloc])).collect())
    }

    /// Sends each record to the owner of its event, and collects those that arrive here by event.
    pub(super) fn collect_by_event<R>(&mut self, records: impl Iterator<Item = (u32, R)>) -> Result<CsrBuilder<R>>
    where
        R: Pod + Ord + Default,
    {
        let mut collector = CsrBuilder::new(self.shard.events.owned());
        self.peers.send(Owner::OfEvent, records, |event, record| collector.push(event, record))?;
        Ok(collector)
    }
}

/// Adds up `terms(i)` by `blocs[i]`, on this worker only. Items that are in no bloc are skipped.
pub fn sum_by_bloc<V: Pod>(blocs: &[u32], terms: impl Fn(usize) -> V) -> Keyed<V> {
    let mut sums = Keyed::default();
    for (item, &bloc) in blocs.iter().enumerate().filter(|(_, bloc)| **bloc != NO_BLOC) {
        add(&mut sums, bloc, terms(item));
    }
    sums
}

/// Lists both halves of each key of a table whose keys are pairs.
pub fn both_halves<V>(pairs: &Keyed<V>) -> impl Iterator<Item = u32> {
    pairs.keys().flat_map(|&key| <[u32; 2]>::from(unpair(key)))
}

/// The evidence that something happens at the observed rate `share` and not at the rate `chance`.
///
/// This is the binomial log-likelihood ratio. For example, 5 successes in 10 `trials` against a chance of 0.1 give 5.1.
#[inline]
pub fn log_likelihood_ratio(trials: f64, share: f64, chance: f64) -> f64 {
    let failures = (1.0 - share) * ((1.0 - share).max(1e-9) / (1.0 - chance)).ln();
    trials * (share * (share / chance).ln() + failures)
}
