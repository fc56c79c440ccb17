//! Finds blocs of agents who share their mistakes. This needs no graph, but it needs many possible labels for each
//! event, so that two independent agents seldom give the same wrong one.
//!
//! A *minority report* is one whose label is not the leading label of its event.
//!
//! 1. Find *suspects*: agents who share several minority labels with some other agent.
//! 2. For pairs of suspects, compare the minority labels that they share with the number that chance would give.
//! 3. Where copiers outvote everyone else, the truth is a minority label, and the honest agents share it. So count each
//!    bloc of obvious copiers as one agent, find the leading labels again, and repeat steps 1 and 2.
//! 4. Join overlapping pairs of copiers into blocs. A bloc's reports of one label on one event share one vote.
//!
//! Each report is compared with a bounded number of others, so the work is linear in the number of reports. Those are
//! its neighbours in a random order of the agents, so two copiers may happen not to meet. On small data, several orders
//! are tried. In steps 1 to 3, the source of a vote is its agent.

use std::collections::BTreeMap;

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Keyed, Lookup, add, pair, unpair};

use super::merge::later;
use super::search::{BlocPeers, Owner, Search, both_halves, log_likelihood_ratio};
use super::votes::{EventVotes, Vote};
use super::{CoordinatedVotes, CoordinatedWeight, FoundBy, Member, NO_BLOC, Screened};
use crate::settings::BlocSettings;

/// In step 1, a minority report is compared with this many other reports of the same label.
const SAME_LABEL_COMPARISONS: usize = 4;
/// In step 2, it is compared with this many reports of other suspects on its event.
const SUSPECT_COMPARISONS: usize = 48;
/// The minority labels that two agents must share to become suspects.
const MIN_SHARED: i64 = 4;
/// On small data, the agents are put into up to this many random orders.
const MAX_ORDERS: u64 = 10;
/// The agreement beyond chance that makes two agents copiers, and obvious copiers. As in Cohen's kappa, 0 is chance and
/// 1 is full agreement.
const MIN_EXCESS: f64 = 0.2;
const OBVIOUS_EXCESS: f64 = 0.7;
/// Their agreement must also be this many times what chance would give, with this log-likelihood ratio.
const MIN_LIFT: f64 = 1.5;
const MIN_EVIDENCE: f64 = 10.0;
/// A tempting wrong label is assumed to attract at most this many times its even share of the mistakes.
const MAX_TEMPTING: f64 = 3.0;

/// Divides the agents who report on an event by their labels.
struct Grouping<'a> {
    /// A random number for each agent. It puts them in the same order on every event, so that the same pairs are
    /// compared again and again.
    order: &'a Lookup<u32>,
    /// The number of the bloc of each obvious copier.
    blocs: &'a Lookup<u32>,
}

impl Grouping<'_> {
    /// Returns the agents who give each label, with the leading label first.
    fn by_label(&self, votes: &[Vote]) -> Vec<Vec<u32>> {
        let mut votes = votes.to_vec();
        votes.sort_by_cached_key(|vote| (vote.label, self.order[vote.source]));
        let agents = |same: &[Vote]| same.iter().map(|vote| vote.source).collect();
        let mut groups: Vec<Vec<u32>> = votes.chunk_by(|a, b| a.label == b.label).map(agents).collect();
        let witness = |&agent: &u32| self.blocs.get(agent).map_or((false, agent), |&bloc| (true, bloc));
        groups.sort_by_cached_key(|group| {
            std::cmp::Reverse((group.iter().map(witness).collect::<foldhash::HashSet<_>>().len(), group.len()))
        });
        groups
    }
}

fn unordered_pair(a: u32, b: u32) -> u64 {
    pair(a.min(b), a.max(b))
}

/// Step 1. Counts the minority labels that pairs of agents share, among the reports that are compared.
fn shared_labels(votes: &EventVotes, grouping: &Grouping<'_>) -> Keyed<i64> {
    let mut counts = Keyed::default();
    let can_share =
        |votes: &&[Vote]| votes.len() > 3 && votes.iter().filter(|vote| vote.label != votes[0].label).nth(1).is_some();
    for votes in (0..votes.events()).map(|event| votes.on(event)).filter(can_share) {
        for group in grouping.by_label(votes).iter().skip(1) {
            for (position, &agent) in group.iter().enumerate() {
                let others = group[position + 1..].iter().take(SAME_LABEL_COMPARISONS);
                others.for_each(|&other| add(&mut counts, unordered_pair(agent, other), 1));
            }
        }
    }
    counts
}

/// The sums for a pair of agents, over the minority reports of either one on events that both have reported on.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct PairSums {
    reports: i64,
    /// The number of those for which the other agent gives the same label.
    same: i64,
    /// How many that would be by chance, in fixed point.
    by_chance: i64,
    /// The same, given the events on which the other agent is in a minority too. Two weak agents both fail on the hard
    /// events, and if there are few labels they then often agree.
    if_both_wrong: i64,
}

impl PairSums {
    /// Returns the log-likelihood ratio against chance, if the totals show that one agent copies the other, or that
    /// both copy a third.
    fn evidence_of_copying(&self, min_excess: f64) -> Option<f32> {
        let reports = self.reports as f64;
        let share = (self.same as f64 / reports).min(1.0 - 1e-6);
        let chance = (fixed::to_real(self.by_chance.max(self.if_both_wrong)) / reports).clamp(1e-3, 0.99);
        let is_often =
            self.same >= 2 * MIN_SHARED && share - chance >= min_excess * (1.0 - chance) && share > MIN_LIFT * chance;
        let evidence = log_likelihood_ratio(reports, share, chance);
        (is_often && evidence > MIN_EVIDENCE).then_some(evidence as f32)
    }
}

/// Step 2. Returns this worker's sums for pairs of `suspects`. `labels` is the number of labels in the data.
fn pair_sums(votes: &EventVotes, labels: usize, suspects: &Lookup<u32>, grouping: &Grouping<'_>) -> Keyed<PairSums> {
    let mut sums = Keyed::default();
    let is_suspect = |agent: u32| suspects.get(agent).is_some();
    let has_two = |votes: &&[Vote]| votes.iter().filter(|vote| is_suspect(vote.source)).nth(1).is_some();
    for votes in (0..votes.events()).map(|event| votes.on(event)).filter(has_two) {
        let groups = grouping.by_label(votes);
        let agents = groups.iter().enumerate().flat_map(|(i, group)| group.iter().map(move |&agent| (agent, i)));
        let mut present: Vec<(u32, usize)> = agents.filter(|&(agent, _)| is_suspect(agent)).collect();
        present.sort_by_cached_key(|&(agent, group)| (grouping.order[agent], group));
        for (position, &(agent, group)) in present.iter().enumerate().filter(|&(_, &(_, group))| group > 0) {
            let alike = (groups[group].len() - 1) as f64;
            let by_chance = fixed::from_real(alike / (votes.len() - 1) as f64);
            let in_minority = alike / (votes.len() - groups[0].len() - 1).max(1) as f64;
            let in_minority = fixed::from_real(in_minority.min(MAX_TEMPTING / (labels - 1) as f64));
            let near = present[position.saturating_sub(SUSPECT_COMPARISONS / 2)..].iter().take(SUSPECT_COMPARISONS + 1);
            near.filter(|(other, _)| *other != agent).for_each(|&(other, their_group)| {
                let same = (their_group == group).into();
                let if_both_wrong = if their_group > 0 { in_minority } else { 0 };
                add(&mut sums, unordered_pair(agent, other), PairSums { reports: 1, same, by_chance, if_both_wrong });
            });
        }
    }
    sums
}

/// Returns an entry for each label that two members of a bloc or more have given on a local event. It is contrary if
/// the agents outside the bloc have given some other label more often.
fn repeated_labels(votes: &EventVotes) -> Vec<CoordinatedVotes> {
    let mut found = Vec::new();
    for event in (0..votes.events()).filter(|&event| votes.sets(event).any(|set| set.size() > 1)) {
        let mut all = BTreeMap::<u32, usize>::new();
        votes.on(event).iter().for_each(|vote| *all.entry(vote.label.into()).or_default() += 1);
        for set in votes.sets(event).filter(|set| set.size() > 1) {
            let mut outside = all.clone();
            set.counts().for_each(|(label, count)| *outside.entry(label).or_default() -= count);
            let most = outside.values().copied().max().unwrap_or(0);
            found.extend(set.counts().filter(|&(_, count)| count > 1).map(|(label, count)| CoordinatedVotes {
                event: event as u32,
                bloc: set.bloc(),
                label,
                size: set.size() as u32,
                agreeing: count as u32,
                is_contrary: outside[&label] < most,
                weight: 0.0,
            }));
        }
    }
    found
}

/// A local agent in one pair of copiers.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Copier {
    pair: u64,
    agent: u32,
    evidence: f32,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Steps 1 and 2. Returns the totals of the pairs of suspects whose keys this worker owns.
    fn compare_suspects(&mut self, votes: &EventVotes, grouping: &Grouping<'_>) -> Result<Keyed<PairSums>> {
        let mut shared = self.peers.sum_by_key(shared_labels(votes, grouping))?;
        shared.retain(|_, count| *count >= MIN_SHARED);
        if !self.any(!shared.is_empty())? {
            return Ok(Keyed::default());
        }
        let suspects = self.share_records(both_halves(&shared).map(|agent| (agent.into(), 1)), votes.sources())?;
        drop(shared);
        self.peers.sum_by_key(pair_sums(votes, self.shard.sizes.labels, &suspects, grouping))
    }

    /// Lists each local agent once for each pair of copiers that it is in.
    fn copying_pairs(&mut self, pairs: &Keyed<PairSums>, min_excess: f64) -> Result<Vec<Copier>> {
        let copying = pairs.iter().filter_map(|(&pair, sums)| Some((pair, sums.evidence_of_copying(min_excess)?)));
        let agents = copying.flat_map(|(pair, evidence)| {
            <[u32; 2]>::from(unpair(pair)).map(|agent| (agent, Copier { pair, agent, evidence }))
        });
        let (mut members, first) = (Vec::new(), self.shard.agents.first);
        self.peers.send(Owner::OfAgent, agents, |agent, one| members.push(Copier { agent: agent - first, ..one }))?;
        Ok(members)
    }

    /// Step 4. Returns the local agent of each of the `copiers`, with the number of its bloc.
    fn join_copiers(&mut self, copiers: &[Copier]) -> Result<Vec<(u32, u32)>> {
        self.join_overlapping(&copiers.iter().map(|copier| (copier.agent, copier.pair)).collect::<Vec<_>>())
    }

    /// Repeats steps 1 and 2 with up to `orders` random orders of the agents, until one adds nothing. A pair's totals
    /// are those of the order that has compared it on the most reports.
    fn compare_in_orders(
        &mut self,
        votes: &EventVotes,
        blocs: &Lookup<u32>,
        orders: u64,
        random: Random,
    ) -> Result<Keyed<PairSums>> {
        let (shard, keys) = (self.shard, &self.keys.agents);
        let mut best = Keyed::default();
        for random in (0..orders).map(|number| random.keyed(number)) {
            let reporters = (0..keys.len()).filter(|&agent| !shard.reports.of(agent).is_empty());
            let draws =
                reporters.map(|agent| (shard.agent_index(agent), random.keyed(keys[agent].into()).bits() as u32));
            let order = &self.share_records(draws, votes.sources())?;
            let mut pairs = self.compare_suspects(votes, &Grouping { order, blocs })?;
            if orders == 1 {
                return Ok(pairs);
            }
            pairs.retain(|key, sums| best.get(key).is_none_or(|best: &PairSums| sums.reports > best.reports));
            if !self.any(!pairs.is_empty())? {
                break;
            }
            best.extend(pairs);
        }
        Ok(best)
    }

    /// Steps 1 to 3. Returns the result of [`Self::copying_pairs`].
    fn find_copiers(&mut self, settings: &BlocSettings, random: Random) -> Result<Vec<Copier>> {
        let shard = self.shard;
        let orders = if self.is_small(settings) { MAX_ORDERS.min(settings.searches.into()) } else { 1 };
        let votes = self.gather_votes(&shard.agents.global[shard.agents.local.clone()])?;
        let mut pairs = self.compare_in_orders(&votes, &Lookup::default(), orders, random)?;
        let obvious = self.copying_pairs(&pairs, OBVIOUS_EXCESS)?;
        let obvious = self.join_copiers(&obvious)?;
        if self.any(!obvious.is_empty())? {
            let blocs = obvious.iter().map(|&(agent, bloc)| (shard.agent_index(agent as usize), bloc));
            let blocs = self.share_records(blocs, votes.sources())?;
            pairs = self.compare_in_orders(&votes, &blocs, orders, random)?;
        }
        self.copying_pairs(&pairs, MIN_EXCESS)
    }

    /// Adds the blocs of copiers to those that were found in other ways. Members of flagged blocs stay where they are.
    pub(super) fn add_copiers(
        &mut self,
        Screened { blocs, weights }: &mut Screened,
        settings: &BlocSettings,
        random: Random,
    ) -> Result<()> {
        let shard = self.shard;
        let mut copiers = self.find_copiers(settings, random)?;
        copiers.retain(|copier| blocs.member(copier.agent as usize).is_none());
        // Each copier is judged by the pair with the strongest evidence.
        copiers.sort_by(|a, b| a.agent.cmp(&b.agent).then(b.evidence.total_cmp(&a.evidence)));
        let strongest = copiers.chunk_by(|a, b| a.agent == b.agent).map(|pairs| pairs[0]);
        blocs.members.extend(strongest.map(|Copier { agent, evidence, .. }| Member {
            agent,
            evidence,
            is_flagged: true,
            ..Member::default()
        }));
        blocs.members.sort_by_key(|member| member.agent);
        let copiers = self.join_copiers(&copiers)?;
        if !self.any(!copiers.is_empty())? {
            return Ok(());
        }
        let mut keys: Vec<u64> = blocs.of_agents.iter().map(|&bloc| bloc.into()).collect();
        for &(agent, bloc) in &copiers {
            keys[agent as usize] = later(bloc);
            blocs.found_by[agent as usize] = Some(FoundBy::Copying);
            blocs.is_isolated[agent as usize] = false;
        }
        blocs.of_agents = self.assign_ids(&keys, &[])?.0;
        // A copier whose only partner is in a flagged bloc has no bloc of its own, so it is not flagged.
        blocs.members.retain(|member| blocs.of_agents[member.agent as usize] != NO_BLOC);

        let mut of_copiers = vec![NO_BLOC; keys.len()];
        copiers.iter().for_each(|&(agent, _)| of_copiers[agent as usize] = blocs.of_agents[agent as usize]);
        blocs.coordinated.extend(repeated_labels(&self.gather_votes(&of_copiers)?));
        blocs.coordinated.sort_by_key(|set| (set.event, set.bloc, set.label));

        // The reports of one bloc that give the same candidate have the same key.
        let reports = shard.agents_and_reports().filter(|&(agent, _)| of_copiers[agent] != NO_BLOC);
        let key = |agent: usize, report: usize| pair(shard.cells().0.global[shard.cell(report)], of_copiers[agent]);
        let reports: Vec<(u32, u64)> = reports.map(|(agent, report)| (report as u32, key(agent, report))).collect();
        let mut alike = Keyed::default();
        reports.iter().for_each(|&(_, key)| add(&mut alike, key, 1i64));
        let alike = self.peers.totals_by_key(alike)?;
        for (report, key) in reports.into_iter().filter(|&(_, key)| alike[key] > 1) {
            weights.push(CoordinatedWeight { report, part: 1.0 / alike[key] as f32, weight: 0.0 });
        }
        weights.sort_by_key(|weight| weight.report);
        Ok(())
    }
}
