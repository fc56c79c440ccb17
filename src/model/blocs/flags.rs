//! Turns the blocs on which the searches agree into the final result.
//!
//! 1. Find their coordinated vote sets, by comparing each bloc with everyone outside it.
//! 2. Share one vote among the reports of each such set.
//! 3. Release the members who have no report in any of them, unless they are in a known group.
//! 4. Judge each member by its own reports. A report *follows* its bloc if it gives the label of a contrary vote set.
//!    The member's evidence is the log-likelihood ratio of following as often as it does, between a typical member and
//!    an outsider. It is flagged only if that evidence is strong.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::{Keyed, add, pair};

use super::agreement::{Tally, Votes};
use super::membership::FollowerSums;
use super::merge::later;
use super::search::{BlocPeers, Search};
use super::votes::EventVotes;
use super::{
    CoordinatedVotes, CoordinatedWeight, FoundBy, MIN_EVIDENCE_TO_FLAG, MIN_EVIDENCE_TO_STAY, Member, NO_BLOC, Screened,
};
use crate::settings::BlocSettings;

/// What a member needs to know of a coordinated vote set. `part` and `weight` are those of each report that gives the
/// `label`. See [`CoordinatedWeight`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct VoteShare {
    label: u32,
    part: f32,
    weight: f32,
    is_contrary: u32,
}

/// A local agent who stays in its flagged bloc, with the number of its reports that follow the bloc.
struct Follower {
    agent: usize,
    hits: i64,
}

/// Counts for each bloc the outsiders' votes on local events that give the label of one of its contrary sets.
fn followers_outside(votes: &EventVotes, found: &[CoordinatedVotes]) -> Keyed<FollowerSums> {
    let mut sums = Keyed::default();
    let mut labels = Vec::new();
    for sets in found.chunk_by(|a, b| a.event == b.event) {
        labels.clear();
        labels.extend(votes.on(sets[0].event as usize).iter().map(|vote| u32::from(vote.label)));
        labels.sort_unstable();
        for set in sets.iter().filter(|set| set.is_contrary) {
            let alike =
                labels.partition_point(|&one| one <= set.label) - labels.partition_point(|&one| one < set.label);
            add(&mut sums, set.bloc, FollowerSums::of_outsiders(alike as i64 - i64::from(set.agreeing)));
        }
    }
    sums
}

impl<P: BlocPeers> Search<'_, P> {
    /// Steps 2 and 3. The reports that give a set's majority label share its vote equally, and the others count for
    /// nothing.
    fn weigh_reports(
        &mut self,
        blocs: &[u32],
        found: &[CoordinatedVotes],
    ) -> Result<(Vec<CoordinatedWeight>, Vec<Follower>)> {
        let shard = self.shard;
        let shares =
            found.iter().map(|&CoordinatedVotes { event, bloc, label, agreeing, weight, is_contrary, .. }| {
                let [part, weight] = [1.0, weight].map(|whole| whole / agreeing as f32);
                (
                    pair(shard.events.first + event, bloc),
                    VoteShare { label, part, weight, is_contrary: is_contrary.into() },
                )
            });
        let members = (0..blocs.len()).filter(|&agent| blocs[agent] != NO_BLOC);
        let key = |agent: usize, report: usize| pair(shard.event_of(report), blocs[agent]);
        let keys = members.clone().flat_map(|agent| shard.reports.of(agent).map(move |report| key(agent, report)));
        let shares = self.share_records(shares, keys)?;

        let (mut weights, mut followers) = (Vec::new(), Vec::new());
        for agent in members {
            let (before, mut hits) = (weights.len(), 0);
            for report in shard.reports.of(agent) {
                let Some(share) = shares.get(key(agent, report)) else { continue };
                let agrees = share.label == u32::from(shard.reports.labels[report]);
                let (part, weight) = if agrees { (share.part, share.weight) } else { (0.0, 0.0) };
                weights.push(CoordinatedWeight { report: report as u32, part, weight });
                hits += i64::from(agrees && share.is_contrary != 0);
            }
            if weights.len() > before || self.is_in_known_group(agent) {
                followers.push(Follower { agent, hits });
            }
        }
        Ok((weights, followers))
    }

    /// Adds the flagged blocs of the `tally` to the `result`, which so far has only the unflagged ones.
    pub(super) fn add_flagged(
        &mut self,
        result: &mut Screened,
        tally: &Tally,
        settings: &BlocSettings,
        random: Random,
    ) -> Result<()> {
        let shard = self.shard;
        let mut flagged = self.agreed_blocs(tally);
        if !self.any(flagged.iter().any(|&bloc| bloc != NO_BLOC))? {
            return Ok(());
        }
        self.unite_groups(&result.blocs.of_agents, &mut flagged)?;
        let mut votes = self.gather_votes(&flagged)?;
        // The searches may have found one ring in different pieces.
        self.merge_co_voters(&mut votes, &mut flagged, random)?;
        let found = self.weigh_sets(&votes, settings)?;
        let mut sums = followers_outside(&votes, &found);
        drop(votes);
        let flagged = self.flagged_blocs(&flagged, &found)?;
        let followers;
        (result.weights, followers) = self.weigh_reports(&flagged, &found)?;

        // Step 4.
        let reports = |agent: usize| shard.reports.of(agent).len();
        for &Follower { agent, hits } in &followers {
            add(&mut sums, flagged[agent], FollowerSums::of_member(hits, reports(agent)));
        }
        let totals = self.peers.totals_by_key(sums)?;
        let blocs = &mut result.blocs;
        let mut keys: Vec<u64> = blocs.of_agents.iter().map(|&id| id.into()).collect();
        // What is left of an isolated bloc whose members are mostly flagged is not worth listing as one.
        let is_taken_over = self.overlaps(&blocs.of_agents, 0.5, |agent| flagged[agent] != NO_BLOC)?;
        for agent in (0..keys.len()).filter(|&agent| is_taken_over[agent]) {
            blocs.is_isolated[agent] = false;
            if blocs.found_by[agent] == Some(FoundBy::Attendance) {
                (keys[agent], blocs.found_by[agent]) = (NO_BLOC.into(), None);
            }
        }
        for Follower { agent, hits } in followers {
            let log_ratio = totals[flagged[agent]].log_ratio(hits, reports(agent), shard.sizes.reports);
            let evidence = if hits > 0 { log_ratio.max(0.0) as f32 } else { 0.0 };
            let Votes { all: agreeing_searches, by_attendance, .. } = tally.votes[agent];
            let was_flagged = self.earlier.was_flagged.get(agent) == Some(&true);
            let is_flagged = evidence >= if was_flagged { MIN_EVIDENCE_TO_STAY } else { MIN_EVIDENCE_TO_FLAG };
            let searches = tally.searches;
            blocs.members.push(Member { agent: agent as u32, evidence, is_flagged, agreeing_searches, searches });
            let way = if 2 * by_attendance > agreeing_searches { FoundBy::Attendance } else { FoundBy::Links };
            (keys[agent], blocs.found_by[agent], blocs.is_isolated[agent]) = (later(flagged[agent]), Some(way), false);
        }

        let ids;
        (blocs.of_agents, ids) =
            self.assign_ids(&keys, &found.iter().map(|set| later(set.bloc)).collect::<Vec<_>>())?;
        // A bloc may have shrunk to one agent who gave an event several reports. It then has no id, and is dropped.
        let with_id = |set: CoordinatedVotes| Some(CoordinatedVotes { bloc: *ids.get(later(set.bloc))?, ..set });
        blocs.coordinated = found.into_iter().filter_map(with_id).collect();
        blocs.members.retain(|member| blocs.of_agents[member.agent as usize] != NO_BLOC);
        Ok(())
    }
}
