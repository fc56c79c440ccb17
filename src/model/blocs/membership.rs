//! Revises who belongs to the flagged blocs.
//!
//! Links only suggest that. A bystander may have a single link, into a ring, and a real member may have none. So the
//! reports decide. A report *follows* a bloc if it gives the label of that bloc's contrary vote set on its event.
//!
//! 1. Tell every agent the label of the largest contrary vote set on each of its events.
//! 2. For each bloc, estimate how often its members follow it, and how often outsiders do.
//! 3. A member leaves if its reports look more like an outsider's. An outsider joins if its reports look much more like
//!    a member's. Agents in known groups never move.
//!
//! Attendance is weak evidence that agents belong together, so the blocs that it suggests get two stricter rules. A
//! member leaves if it had the chance to follow and never did, and a bloc with few members is dissolved.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::fixed;
use corroborate_core::math::special::ln_rising;
use corroborate_core::shard::Shard;
use corroborate_core::shard::keyed::{Keyed, add};

use super::coordination::CoordinatedVotes;
use super::search::{BlocPeers, Search, sum_by_bloc};
use super::{FoundBy, NO_BLOC};

/// The concentration, in reports, of one member's rate of following around the rate of its bloc.
const MEMBER_WEIGHT: f64 = 2.0;
/// The log-likelihood ratio that an outsider needs to join.
const MIN_EVIDENCE_TO_JOIN: f64 = 6.0;
/// The smallest bloc that attendance can suggest. Two or three agents share some events in any data.
const MIN_MEMBERS: i64 = 5;

/// The bloc and the label of the largest contrary vote set on an event. All fields are 0 if the event has none.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct ContraryLabel {
    exists: u32,
    bloc: u32,
    label: u32,
}

/// Step 1, for the local events.
fn contrary_labels(shard: &Shard, found: &[CoordinatedVotes]) -> Vec<ContraryLabel> {
    let mut labels = vec![ContraryLabel::default(); shard.events.local.len()];
    for on_event in found.chunk_by(|a, b| a.event == b.event) {
        if let Some(set) = on_event.iter().filter(|set| set.is_contrary).max_by_key(|set| (set.size, set.bloc)) {
            labels[set.event as usize] = ContraryLabel { exists: 1, bloc: set.bloc, label: set.label };
        }
    }
    labels
}

/// Lists a local agent's chances to follow: for each of its reports on an event with a contrary label, the bloc of that
/// label and whether the report follows it. `labels` has a row for the event in each slot.
fn chances(shard: &Shard, labels: &[ContraryLabel], agent: usize) -> impl Iterator<Item = (u32, bool)> {
    shard.reports.of(agent).filter_map(|report| {
        let ContraryLabel { exists, bloc, label } = labels[shard.reports.events[report] as usize];
        (exists != 0).then(|| (bloc, label == u32::from(shard.reports.labels[report])))
    })
}

/// Returns each bloc that a local agent follows, with the number of reports that do.
fn followed(shard: &Shard, labels: &[ContraryLabel], agent: usize) -> Vec<(u32, i64)> {
    let mut blocs: Vec<u32> = chances(shard, labels, agent).filter_map(|(bloc, hit)| hit.then_some(bloc)).collect();
    blocs.sort_unstable();
    blocs.chunk_by(|a, b| a == b).map(|same| (same[0], same.len() as i64)).collect()
}

/// Removes the members who had the chance to follow their bloc and never did, and returns whether there were any.
/// The likelihood ratio alone could never tell a bystander with one or two reports from a member.
fn release_dissenters(shard: &Shard, blocs: &mut [u32], labels: &[ContraryLabel]) -> bool {
    let mut has_released = false;
    for (agent, current) in blocs.iter_mut().enumerate().filter(|(_, bloc)| **bloc != NO_BLOC) {
        let mut chances = chances(shard, labels, agent).filter(|(bloc, _)| bloc == current).peekable();
        if chances.peek().is_some() && chances.all(|(_, follows)| !follows) {
            (*current, has_released) = (NO_BLOC, true);
        }
    }
    has_released
}

/// The sums that show how a bloc is followed.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct FollowerSums {
    /// The number of members who have reports, and the number of those reports.
    members: i64,
    reports: i64,
    /// The number of members who follow the bloc at least once.
    followers: i64,
    /// The number of outsiders' reports that follow it.
    from_outside: i64,
    /// `repeats / hits` estimates how often a member who has followed once does so again. `hits` counts the following
    /// reports of members with two reports or more. Each adds to `repeats`, in fixed point, the share of its agent's
    /// other reports that follow too.
    repeats: i64,
    hits: i64,
}

impl FollowerSums {
    /// The terms of a member who follows its bloc with `hits` of its `reports`.
    pub fn of_member(hits: i64, reports: usize) -> Self {
        let reports = reports as i64;
        let rate = (hits - 1) as f64 / (reports - 1).max(1) as f64;
        Self {
            members: reports.min(1),
            reports,
            followers: hits.min(1),
            from_outside: 0,
            repeats: fixed::from_real(hits as f64 * rate),
            hits: if reports > 1 { hits } else { 0 },
        }
    }

    /// The terms of some outsiders' reports that follow a bloc.
    pub fn of_outsiders(hits: i64) -> Self {
        Self { from_outside: hits, ..Self::default() }
    }

    /// Returns the log-likelihood ratio between "member" and "outsider" for an agent that follows with `hits` of its
    /// `reports`. A member's count is beta-binomial, and an outsider's is binomial.
    pub fn log_ratio(&self, hits: i64, reports: usize, all_reports: u64) -> f64 {
        let member = ((fixed::to_real(self.repeats) + 0.5) / (self.hits as f64 + 1.0)).clamp(0.01, 0.99);
        let outsider =
            ((self.from_outside as f64 + 1.0) / (all_reports as f64 - self.reports as f64 + 2.0)).min(member);
        let (hits, misses) = (hits as usize, reports - hits as usize);
        ln_rising(MEMBER_WEIGHT * member, hits) + ln_rising(MEMBER_WEIGHT * (1.0 - member), misses)
            - ln_rising(MEMBER_WEIGHT, reports)
            - hits as f64 * outsider.ln()
            - misses as f64 * (-outsider).ln_1p()
    }
}

/// Step 2. Returns the sums of some local `agents` for the blocs that they are in or follow.
fn follower_sums(shard: &Shard, agents: &[usize], blocs: &[u32], labels: &[ContraryLabel]) -> Keyed<FollowerSums> {
    let mut sums = Keyed::default();
    for &agent in agents {
        let mut own_hits = 0;
        for (bloc, hits) in followed(shard, labels, agent) {
            if bloc == blocs[agent] { own_hits = hits } else { add(&mut sums, bloc, FollowerSums::of_outsiders(hits)) }
        }
        if blocs[agent] != NO_BLOC {
            add(&mut sums, blocs[agent], FollowerSums::of_member(own_hits, shard.reports.of(agent).len()));
        }
    }
    sums
}

impl<P: BlocPeers> Search<'_, P> {
    /// Moves agents into and out of the blocs of the vote sets that were `found`. Returns whether any agent has moved.
    pub(super) fn revise_members(
        &mut self,
        blocs: &mut [u32],
        found: &[CoordinatedVotes],
        by: FoundBy,
    ) -> Result<bool> {
        let shard = self.shard;
        let local = bytemuck::pod_collect_to_vec(&contrary_labels(shard, found));
        let labels = self.peers.replicate(self.event_routes, local, size_of::<ContraryLabel>() / size_of::<u32>())?;
        let labels: &[ContraryLabel] = bytemuck::cast_slice(&labels);
        let mut has_moved = by == FoundBy::Attendance && release_dissenters(shard, blocs, labels);
        let agents: Vec<usize> = (0..blocs.len()).filter(|&agent| self.takes_part(agent)).collect();
        let totals = self.peers.totals_by_key(follower_sums(shard, &agents, blocs, labels))?;
        for agent in agents.into_iter().filter(|&agent| !self.is_in_known_group(agent)) {
            let current = &mut blocs[agent];
            let followed = followed(shard, labels, agent);
            let log_ratio =
                |bloc, hits| totals[bloc].log_ratio(hits, shard.reports.of(agent).len(), shard.sizes.reports);
            // This is `None` if no member follows the agent's bloc, so that the reports say nothing about it.
            let stays = totals.get(*current).filter(|bloc| bloc.followers > 0).map(|bloc| {
                let prior = (bloc.followers as f64 / bloc.members as f64).clamp(0.05, 0.95);
                let hits = followed.iter().find(|(bloc, _)| bloc == current).map_or(0, |&(_, hits)| hits);
                (prior / (1.0 - prior)).ln() + log_ratio(*current, hits) > 0.0
            });
            let most_followed = followed.iter().max_by_key(|&&(bloc, hits)| (hits, bloc));
            let new = match (stays, most_followed) {
                (Some(true), _) => *current,
                (_, Some(&(bloc, hits))) if hits >= 2 && log_ratio(bloc, hits) > MIN_EVIDENCE_TO_JOIN => bloc,
                (Some(false), _) => NO_BLOC,
                (None, _) => *current,
            };
            has_moved |= std::mem::replace(current, new) != new;
        }
        self.dissolve_small(blocs, by)?;
        self.any(has_moved)
    }

    /// Dissolves the blocs with too few members, if they were suggested by attendance.
    pub(super) fn dissolve_small(&mut self, blocs: &mut [u32], by: FoundBy) -> Result<()> {
        if by == FoundBy::Attendance {
            let members = self.peers.totals_by_key(sum_by_bloc(blocs, |_| 1i64))?;
            let is_small = |bloc: u32| members.get(bloc).is_some_and(|&count| count < MIN_MEMBERS);
            blocs.iter_mut().filter(|bloc| is_small(**bloc)).for_each(|bloc| *bloc = NO_BLOC);
        }
        Ok(())
    }
}
