//! Tests suggested blocs, and weighs their coordinated reports.
//!
//! One *test* takes suggested blocs, merges those that vote together, and decides which are flagged. It then revises
//! their members and decides again, until nobody moves.
//!
//! Links and attendance divide the agents in different ways, so each suggestion is tested by itself. But a ring that
//! one of them misses outvotes the honest blocs in that test, and makes them look contrary. So if attendance flags a
//! bloc that the links have not found, both kinds are tested once more, together.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;
use corroborate_core::math::random::Random;
use corroborate_core::shard::keyed::pair;

use super::links::Suggested;
use super::merge::later;
use super::search::{BlocPeers, Search, sum_by_bloc};
use super::{Blocs, CoordinatedVotes, CoordinatedWeight, FoundBy, NO_BLOC, Screened};
use crate::settings::Values;

/// The limits on how often one test merges blocs that vote together, and revises their members.
const MAX_MERGES: u64 = 4;
const MAX_REVISIONS: usize = 3;
/// A bloc that the links have flagged is *confirmed* if attendance has flagged the agents of this share of its reports.
const CONFIRMED_SHARE: f64 = 0.5;
/// A bloc that attendance has flagged is nothing new if this share of its reports is in confirmed blocs.
const FOUND_ALREADY_SHARE: f64 = 0.6;

impl Screened {
    /// Returns the result for blocs from links or known groups, of which none is flagged.
    pub(super) fn unflagged(of_agents: Vec<u32>) -> Self {
        let found_by = of_agents.iter().map(|&bloc| (bloc != NO_BLOC).then_some(FoundBy::Links)).collect();
        Self { blocs: Blocs { of_agents, found_by, coordinated: Vec::new() }, weights: Vec::new() }
    }
}

/// How much each report counts that gives the `label` of a coordinated vote set. See [`CoordinatedWeight`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct VoteShare {
    label: u32,
    part: f32,
    weight: f32,
}

/// The number of a bloc's reports, and how many of them were made by agents of some other set.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Overlap {
    reports: i64,
    inside: i64,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Tests the cores of the suggested blocs.
    pub(super) fn test(&mut self, suggested: Suggested, by: FoundBy, values: &Values) -> Result<Screened> {
        let Suggested { ids, cores: mut blocs } = suggested;
        self.dissolve_small(&mut blocs, by)?;
        if self.shard.sizes.labels == 1 || !self.any(blocs.iter().any(|&bloc| bloc != NO_BLOC))? {
            return Ok(Screened::unflagged(ids));
        }
        let mut votes = self.gather_votes(&blocs)?;
        for level in 0..MAX_MERGES {
            let old = blocs.clone();
            if !self.merge_co_voters(&votes, &mut blocs, Random::new(values.seed, "blocs").keyed(u64::MAX - level))? {
                break;
            }
            self.move_votes(&mut votes, &old, &blocs)?;
        }
        let mut found = self.decide(&votes, &values.blocs)?;
        if !self.any(!found.is_empty())? {
            return Ok(Screened::unflagged(ids));
        }
        for _ in 0..MAX_REVISIONS {
            let old = blocs.clone();
            if !self.revise_members(&mut blocs, &found, by)? {
                break;
            }
            self.move_votes(&mut votes, &old, &blocs)?;
            found = self.decide(&votes, &values.blocs)?;
        }
        drop(votes);
        blocs = self.flagged_blocs(&blocs, &found)?;
        let weights = self.weigh_reports(&blocs, &found)?;

        // Merges and revisions are kept only for flagged blocs. Every other agent returns to its suggested bloc.
        let key = |(&bloc, &id): (&u32, &u32)| if bloc != NO_BLOC { later(bloc) } else { id.into() };
        let keys: Vec<u64> = blocs.iter().zip(&ids).map(key).collect();
        let found_by = Screened::unflagged(ids).blocs.found_by;
        let (of_agents, ids) = self.assign_ids(&keys, &found.iter().map(|set| later(set.bloc)).collect::<Vec<_>>())?;
        // A bloc may have shrunk to one agent who gave an event several reports. It then has no id, and is dropped.
        let with_id = |set: CoordinatedVotes| Some(CoordinatedVotes { bloc: *ids.get(later(set.bloc))?, ..set });
        let coordinated = found.into_iter().filter_map(with_id).collect();
        Ok(Screened { blocs: Blocs { of_agents, found_by, coordinated }, weights })
    }

    /// Returns the weights of the local reports that are in coordinated vote sets. The reports that give a set's
    /// majority label share its vote equally, and the others count for nothing. `blocs` has only the flagged blocs.
    fn weigh_reports(&mut self, blocs: &[u32], found: &[CoordinatedVotes]) -> Result<Vec<CoordinatedWeight>> {
        let shard = self.shard;
        let shares = found.iter().map(|&CoordinatedVotes { event, bloc, label, agreeing, weight, .. }| {
            let share = VoteShare { label, part: 1.0 / agreeing as f32, weight: weight / agreeing as f32 };
            (pair(shard.events.first + event, bloc), share)
        });
        let members = (0..blocs.len()).filter(|&agent| blocs[agent] != NO_BLOC);
        let reports = members.flat_map(|agent| shard.reports.of(agent).map(move |report| (report, blocs[agent])));
        let reports = reports.map(|(report, bloc)| (report, pair(shard.event_of(report), bloc)));
        let shares = self.share_records(shares, reports.clone().map(|(_, key)| key))?;
        let weigh = |(report, key): (usize, u64)| {
            let &VoteShare { label, part, weight } = shares.get(key)?;
            let (part, weight) =
                if label == u32::from(shard.reports.labels[report]) { (part, weight) } else { (0.0, 0.0) };
            Some(CoordinatedWeight { report: report as u32, part, weight })
        };
        Ok(reports.filter_map(weigh).collect())
    }

    /// Adds the flagged blocs that only attendance reveals. `known` is the result of testing the `linked` blocs, and
    /// `attended` that of testing those from attendance, of which some must be flagged.
    pub(super) fn add_attendance(
        &mut self,
        linked: Option<Suggested>,
        known: Screened,
        mut attended: Screened,
        values: &Values,
    ) -> Result<Screened> {
        let Some(linked) = linked else {
            attended.blocs.found_by.fill(Some(FoundBy::Attendance));
            return Ok(attended);
        };

        let by_links = self.flagged_blocs(&known.blocs.of_agents, &known.blocs.coordinated)?;
        let by_attendance = self.flagged_blocs(&attended.blocs.of_agents, &attended.blocs.coordinated)?;
        let is_confirmed = self.overlaps(&by_links, CONFIRMED_SHARE, |agent| by_attendance[agent] != NO_BLOC)?;
        let is_found = self.overlaps(&by_attendance, FOUND_ALREADY_SHARE, |agent| is_confirmed[agent])?;
        let agents = 0..is_found.len();
        let is_new = |agent: usize| by_attendance[agent] != NO_BLOC && !is_found[agent];
        if !self.any(agents.clone().any(is_new))? {
            return Ok(known);
        }
        let key = |agent| if is_new(agent) { later(by_attendance[agent]) } else { linked.ids[agent].into() };
        let (ids, _) = self.assign_ids(&agents.clone().map(key).collect::<Vec<_>>(), &[])?;
        let core = |agent| if is_new(agent) || linked.cores[agent] != NO_BLOC { ids[agent] } else { NO_BLOC };
        let mut both =
            self.test(Suggested { cores: agents.clone().map(core).collect(), ids }, FoundBy::Links, values)?;
        agents.filter(|&agent| is_new(agent)).for_each(|agent| both.blocs.found_by[agent] = Some(FoundBy::Attendance));
        Ok(both)
    }

    /// Returns for each local agent whether the agents who are `inside` made at least `share` of its bloc's reports.
    fn overlaps(&mut self, blocs: &[u32], share: f64, inside: impl Fn(usize) -> bool) -> Result<Vec<bool>> {
        let overlaps = self.peers.totals_by_key(sum_by_bloc(blocs, |agent| {
            let reports = self.shard.reports.of(agent).len() as i64;
            Overlap { reports, inside: if inside(agent) { reports } else { 0 } }
        }))?;
        let is_enough = |overlap: &Overlap| overlap.inside as f64 >= share * overlap.reports as f64;
        Ok(blocs.iter().map(|&bloc| overlaps.get(bloc).is_some_and(is_enough)).collect())
    }
}
