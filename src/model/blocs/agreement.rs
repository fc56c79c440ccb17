//! Lets several searches vote on who is in a flagged bloc.
//!
//! One search is random: label propagation may cut a ring into pieces, or gather a few unlucky agents into a bloc. An
//! agent's *lead* is the number of searches that have flagged it, less the number that have not. The searches go on
//! until nearly every lead is clearly positive or clearly negative, or until there have been as many as the settings
//! allow. Then the agents with a positive lead are the members of the flagged blocs.
//!
//! In an update, an agent who was a member already needs far fewer votes to stay than a newcomer needs to join.
//! Otherwise a bloc that about half of the searches find would be flagged on one night, and cleared on the next.

use bytemuck::{Pod, Zeroable};
use corroborate_core::error::Result;

use super::NO_BLOC;
use super::merge::later;
use super::screen::{ATTENDED, FLAGGED, Tested};
use super::search::{BlocPeers, Search, sum_by_bloc};
use crate::settings::BlocSettings;

/// A lead of this size, in either direction, settles an agent's case. So this is also the least number of searches.
const CLEAR_LEAD: f32 = 3.0;
/// Where there is one ring there are often more, and a few searches in a row may miss one. So once any bloc has been
/// flagged, there are at least this many searches.
const MIN_SEARCHES_WITH_BLOCS: u8 = 5;
/// A bloc is settled if it has at most one open case for this many clear members.
const MEMBERS_FOR_ONE_OPEN: i64 = 20;

/// A member from before an update stays if more than one search in this many flags it.
const STAYING_ONE_IN: i32 = 8;
/// Its earlier bloc counts as much as this many searches.
const EARLIER_MARGIN: u8 = 5;

/// The votes on one agent. The fields are part of the stored format.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Votes {
    /// The number of searches that have flagged it, and how many of those did so by attendance.
    pub all: u8,
    pub by_attendance: u8,
    /// How many more of them have put it into its present bloc than into another, since it joined that bloc. This is
    /// the counter of the Boyer-Moore majority vote.
    margin: u8,
}

/// The votes of the searches so far.
#[derive(Default)]
pub struct Tally {
    pub searches: u8,
    /// The id of the flagged bloc into which most searches have put each local agent, or [`NO_BLOC`]. Blocs of
    /// different searches count as the same if they [match](super::matching).
    pub blocs: Vec<u32>,
    pub votes: Vec<Votes>,
}

impl<P: BlocPeers> Search<'_, P> {
    /// Returns the tally before the first search. It has the flagged blocs from before an update, so that the searches
    /// must outvote those to divide the agents in another way.
    pub(super) fn empty_tally(&mut self) -> Result<Tally> {
        let (earlier, agents) = (self.earlier, 0..self.shard.local_agents());
        let mut blocs = vec![NO_BLOC; agents.len()];
        let mut votes = vec![Votes::default(); agents.len()];
        if earlier.last_serial > 0 {
            let serial = |agent| if earlier.was_member(agent) { earlier.serial(agent) } else { NO_BLOC };
            let keys: Vec<u64> = agents.clone().map(|agent| serial(agent).into()).collect();
            blocs = self.assign_ids(&keys, &[])?.0;
            agents.filter(|&agent| blocs[agent] != NO_BLOC).for_each(|agent| votes[agent].margin = EARLIER_MARGIN);
        }
        Ok(Tally { searches: 0, blocs, votes })
    }

    /// Adds the result of one more search.
    pub(super) fn add_search(&mut self, tally: &mut Tally, tested: &Tested) -> Result<()> {
        let blocs = tested.blocs_with(FLAGGED);
        tally.searches += 1;
        if !self.any(blocs.iter().any(|&bloc| bloc != NO_BLOC))? {
            return Ok(());
        }
        let matches = self.matches(&tally.blocs, &blocs, |_| false)?;
        let predecessors = self.predecessors(matches, &blocs)?;
        let mut keys: Vec<u64> = tally.blocs.iter().map(|&id| id.into()).collect();
        for (agent, &bloc) in blocs.iter().enumerate().filter(|(_, bloc)| **bloc != NO_BLOC) {
            let votes = &mut tally.votes[agent];
            votes.all += 1;
            votes.by_attendance += u8::from(tested.has(agent, ATTENDED));
            let key = predecessors.get(bloc).map_or(later(bloc), |one| one.old.into());
            if key == keys[agent] {
                votes.margin += 1;
            } else if votes.margin > 1 && tally.blocs[agent] != NO_BLOC {
                votes.margin -= 1;
            } else {
                (keys[agent], votes.margin) = (key, 1);
            }
        }
        tally.blocs = self.assign_ids(&keys, &[])?.0;
        Ok(())
    }

    /// Returns an agent's lead. For a member from before an update, several searches that do not flag it count as one.
    fn lead(&self, tally: &Tally, agent: usize) -> f32 {
        let (flagged, searches) = (f32::from(tally.votes[agent].all), f32::from(tally.searches));
        let against = if self.earlier.was_member(agent) { 1.0 / (STAYING_ONE_IN - 1) as f32 } else { 1.0 };
        flagged - against * (searches - flagged)
    }

    /// Whether another search is needed.
    pub(super) fn is_undecided(&mut self, tally: &Tally, settings: &BlocSettings) -> Result<bool> {
        if u32::from(tally.searches) >= settings.searches {
            return Ok(false);
        } else if f32::from(tally.searches) < CLEAR_LEAD {
            return Ok(true);
        }
        let cases = |agent: usize| {
            let lead = self.lead(tally, agent);
            [lead >= CLEAR_LEAD, lead.abs() < CLEAR_LEAD].map(i64::from)
        };
        let cases = sum_by_bloc(&tally.blocs, cases);
        let cases = self.peers.sum_by_key(cases)?;
        let is_early = tally.searches < MIN_SEARCHES_WITH_BLOCS;
        self.any(cases.values().any(|&[clear, open]| is_early || open * MEMBERS_FOR_ONE_OPEN > clear))
    }

    /// Returns the bloc of each local agent on whom the searches agree, and otherwise [`NO_BLOC`].
    pub(super) fn agreed_blocs(&self, tally: &Tally) -> Vec<u32> {
        let bloc = |(agent, &bloc)| if self.lead(tally, agent) > 0.0 { bloc } else { NO_BLOC };
        tally.blocs.iter().enumerate().map(bloc).collect()
    }
}
