//! Finds the targets of a large ring without links.
//!
//! [`super::event_graph`] links two events only if they are paired twice, and so misses a ring with many targets. If
//! 300 accounts each attack 3 of 75 events, they give 900 pairs out of 2,775 possible ones, and few of those occur
//! twice. Linking every pair would cost as much as the rest of the search. But a ring that does harm outvotes the other
//! agents on its targets, and that narrows the data down:
//!
//! 1. An event is *contested* if its second label has some support too.
//! 2. A *backer* is an agent who always gives the leading label, and makes at least half of its reports on contested
//!    events. Few honest agents do.
//! 3. An event is *backed* if backers make a good share of its reports, and more than chance explains.
//! 4. Link all sampled pairs of backed events that a backer has reported on, and find the clusters of that graph.
//! 5. Keep the large and dense clusters, unless the first graph has shown them already.
//!
//! The labels only choose the events. Who joins a cluster's bloc is then decided by attendance alone.

use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::{Keyed, add, pair};

use super::NO_BLOC;
use super::event_graph::{EventGraph, sample_pairs};
use super::merge::later;
use super::search::{BlocPeers, Search, log_likelihood_ratio, sum_by_bloc};
use crate::{add_votes, count_votes};

/// The second label of a contested event has at least this many votes, and one in this many of all.
const MIN_SECOND_VOTES: u32 = 2;
const SECOND_ONE_IN: u32 = 10;
/// A backed event has at least this many reports of backers, and this share of all, with this log-likelihood ratio
/// against chance.
const MIN_BACKERS: i64 = 3;
const MIN_BACKED_SHARE: f64 = 0.25;
const MIN_EVIDENCE: f64 = 3.0;
/// A cluster must have this many events, with this many links each on average. The first graph finds smaller ones.
const MIN_EVENTS: i64 = 30;
const MIN_DEGREE: i64 = 6;
/// The bit that marks the leading label of a contested event.
const CONTESTED: u32 = 1 << 31;

/// Step 1. Returns the leading label of an event with these `votes`, with the bit [`CONTESTED`] if it applies.
#[inline]
fn leading_label(votes: &[u32]) -> u32 {
    let (mut leading, mut most, mut second) = (0, 0, 0);
    for (label, &count) in (0..).zip(votes) {
        second = second.max(count.min(most));
        (leading, most) = if count > most { (label, count) } else { (leading, most) };
    }
    let is_contested =
        most > second && second >= MIN_SECOND_VOTES.max(votes.iter().sum::<u32>().div_ceil(SECOND_ONE_IN));
    if is_contested { leading | CONTESTED } else { leading }
}

/// Step 2. `leading` has the result of [`leading_label`] for each event slot.
#[inline]
fn is_backer(shard: &Shard, leading: &[u32], agent: usize) -> bool {
    let reports = shard.reports.of(agent);
    let leading = |report: usize| leading[shard.reports.events[report] as usize];
    reports.len() > 1
        && reports.clone().all(|report| leading(report) & !CONTESTED == u32::from(shard.reports.labels[report]))
        && 2 * reports.clone().filter(|&report| leading(report) & CONTESTED != 0).count() >= reports.len()
}

/// Step 3, for an event on which backers make `count` of `all` reports. `chance` is their share of the whole data.
#[inline]
fn is_backed(count: i64, all: u32, chance: f64) -> bool {
    let share = count as f64 / f64::from(all);
    count >= MIN_BACKERS
        && share >= MIN_BACKED_SHARE.max(chance)
        && log_likelihood_ratio(all.into(), share, chance) >= MIN_EVIDENCE
}

impl<P: BlocPeers> Search<'_, P> {
    /// Steps 1 to 4, up to the graph. Returns `None` if it is too small to have a cluster.
    fn backed_graph(&mut self, random: Random) -> Result<Option<EventGraph<P::Routes>>> {
        let (shard, keys) = (self.shard, self.keys);
        let votes = count_votes(&self.peers.sum_by_cell(&mut |evidence| add_votes(evidence, shard))?);
        let leading = (0..shard.events.local.len()).map(|event| leading_label(&votes[shard.row(event)])).collect();
        drop(votes);
        let leading = self.peers.replicate(self.event_routes, leading, 1)?;
        let agents = 0..shard.local_agents();
        let backers: Vec<bool> =
            agents.clone().map(|agent| self.takes_part(agent) && is_backer(shard, &leading, agent)).collect();

        let counts = self.reports_by(&backers)?;
        let chance = self.peers.count(counts.iter().sum::<i64>() as usize)? as f64 / shard.sizes.reports as f64;
        let backed = counts.into_iter().zip(&shard.event_reports).map(|(count, &all)| is_backed(count, all, chance));
        let backed = self.peers.replicate(self.event_routes, backed.map(u32::from).collect(), 1)?;
        let order = |agent: usize| random.keyed(keys.agents[agent].into());
        let pairs =
            sample_pairs(shard, agents.filter(|&agent| backers[agent]), |slot| backed[slot as usize] != 0, order);
        let links = self.collect_by_event(pairs.flat_map(|[a, b]| [(a, b), (b, a)]))?;
        let mut links = links.finish(|sorted, kept| kept.extend_from_slice(sorted))?;
        let well_linked = (0..links.rows()).filter(|&event| links.row(event).len() as i64 >= MIN_DEGREE).count();
        if 2 * (self.peers.count(well_linked)? as i64) < MIN_EVENTS {
            return Ok(None);
        }
        let (routes, space) = self.peers.routes_to_events(&mut links.values)?;
        Ok(Some(EventGraph { links, routes, space }))
    }

    /// Step 5. Returns each local event's cluster in the `graph` of backed events if it is worth keeping, and otherwise
    /// [`NO_BLOC`]. `known` has its cluster in the first graph.
    fn new_clusters(&mut self, graph: &EventGraph<P::Routes>, known: &[u32], random: Random) -> Result<Vec<u32>> {
        // One ring may be nearly all of this graph. If chance were judged by the graph alone, it would be cut up.
        let backed = self.clusters_of(graph, 2 * self.shard.sizes.reports, random)?;
        let sizes = self.peers.totals_by_key(sum_by_bloc(&backed, |event| [1, graph.links.row(event).len() as i64]))?;
        let known_sizes = self.peers.totals_by_key(sum_by_bloc(known, |_| 1i64))?;
        let in_both = || backed.iter().zip(known).filter(|(backed, known)| **backed != NO_BLOC && **known != NO_BLOC);
        let mut shared = Keyed::default();
        in_both().for_each(|(&backed, &known)| add(&mut shared, pair(backed, known), 1i64));
        let shared = self.peers.totals_by_key(shared)?;
        // The first graph has shown a cluster if two thirds of it are in one cluster that is not much larger.
        let is_shown = |&(&backed, &known): &(&u32, &u32)| {
            let [events, _] = sizes[backed];
            3 * shared[pair(backed, known)] >= 2 * events && known_sizes[known] <= 4 * events
        };
        let shown = in_both().filter(is_shown).map(|(&backed, _)| (backed.into(), 1u32));
        let shown = self.share_records(shown, backed.iter().copied())?;
        let is_kept = |cluster: u32| {
            let is_dense = |&[events, ends]: &[i64; 2]| events >= MIN_EVENTS && ends >= MIN_DEGREE * events;
            cluster != NO_BLOC && is_dense(&sizes[cluster]) && shown.get(cluster).is_none()
        };
        Ok(backed.iter().map(|&cluster| if is_kept(cluster) { cluster } else { NO_BLOC }).collect())
    }

    /// Moves the local events that are targets of a large ring from their `clusters` into one for that ring.
    pub(super) fn add_backed_clusters(&mut self, clusters: &mut [u32], random: Random) -> Result<()> {
        let Some(graph) = self.backed_graph(random.keyed(0))? else { return Ok(()) };
        let backed = self.new_clusters(&graph, clusters, random.keyed(1))?;
        // The two kinds of cluster may use the same numbers, so each gets the index of its first event instead.
        let key = |(&known, backed): (&u32, u32)| if backed != NO_BLOC { later(backed) } else { known.into() };
        let keys: Vec<u64> = clusters.iter().zip(backed).map(key).collect();
        let events = keys.iter().copied().zip(self.shard.events.first..).filter(|&(key, _)| key != u64::from(NO_BLOC));
        let firsts = self.peers.choose_by_key(events, Ord::min, None)?;
        let firsts = self.peers.look_up(firsts, || keys.iter().copied())?;
        clusters.iter_mut().zip(keys).for_each(|(cluster, key)| *cluster = firsts.get(key).copied().unwrap_or(NO_BLOC));
        Ok(())
    }
}
