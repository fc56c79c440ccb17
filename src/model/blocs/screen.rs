//! Tests the blocs that one search has suggested.
//!
//! One *test* takes suggested blocs, merges those that vote together, and decides which are flagged. It then revises
//! their members and decides again, until nobody moves.
//!
//! Links and attendance divide the agents in different ways, so each suggestion is tested by itself. But a ring that
//! one of them misses outvotes the honest blocs in that test, and makes them look contrary. So if attendance flags a
//! bloc that the links have not found, both kinds are tested once more, together.

use corroborate_core::error::Result;
use corroborate_core::math::random::Random;

use super::links::Suggested;
use super::merge::later;
use super::search::{BlocPeers, Search};
use super::{FoundBy, NO_BLOC};
use crate::settings::BlocSettings;

/// The limit on how often one test revises the members of the flagged blocs.
const MAX_REVISIONS: usize = 3;
/// A bloc that the links have flagged is *confirmed* if attendance has flagged the agents of this share of its reports.
const CONFIRMED_SHARE: f64 = 0.5;
/// A bloc that attendance has flagged is nothing new if this share of its reports is in confirmed blocs.
const FOUND_ALREADY_SHARE: f64 = 0.6;

/// The marks that a test can give an agent. They are bits, and part of the stored format.
pub const FLAGGED: u8 = 1;
pub const SUSPICIOUS: u8 = 2;
pub const ISOLATED: u8 = 4;
/// The agent was suggested by attendance.
pub const ATTENDED: u8 = 8;

/// The result of one test.
pub struct Tested {
    /// The number of each local agent's bloc, after merges and revisions.
    pub blocs: Vec<u32>,
    /// The marks of each local agent.
    pub marks: Vec<u8>,
    /// The number of blocs that had enough votes to be tested, over all workers.
    pub count: u64,
}

impl Tested {
    /// Returns the result of a test in which nobody took part.
    pub fn empty(agents: usize) -> Self {
        Self { blocs: vec![NO_BLOC; agents], marks: vec![0; agents], count: 0 }
    }

    pub fn has(&self, agent: usize, mark: u8) -> bool {
        self.marks[agent] & mark != 0
    }

    /// Returns each local agent's bloc if the agent has a `mark`, and otherwise [`NO_BLOC`].
    pub fn blocs_with(&self, mark: u8) -> Vec<u32> {
        self.blocs
            .iter()
            .zip(&self.marks)
            .map(|(&bloc, marks)| if marks & mark != 0 { bloc } else { NO_BLOC })
            .collect()
    }

    fn mark(&mut self, mark: u8, applies: impl Fn(usize) -> bool) {
        self.marks.iter_mut().enumerate().for_each(|(agent, marks)| *marks |= mark * u8::from(applies(agent)));
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Tests the suggested blocs. `blocs` has the number of each local agent's.
    pub(super) fn test(
        &mut self,
        mut blocs: Vec<u32>,
        by: FoundBy,
        settings: &BlocSettings,
        random: Random,
    ) -> Result<Tested> {
        self.dissolve_small(&mut blocs, by)?;
        if !self.any(blocs.iter().any(|&bloc| bloc != NO_BLOC))? {
            return Ok(Tested::empty(blocs.len()));
        }
        let mut votes = self.gather_votes(&blocs)?;
        self.merge_co_voters(&mut votes, &mut blocs, random)?;
        let marks = vec![if by == FoundBy::Attendance { ATTENDED } else { 0 }; blocs.len()];
        let mut tested = Tested { blocs: Vec::new(), marks, count: 0 };
        let is_isolated = self.find_isolated(&votes, &blocs)?;
        tested.mark(ISOLATED, |agent| is_isolated[agent]);
        if self.shard.sizes.labels == 1 {
            return Ok(Tested { blocs, ..tested });
        }
        let (decision, count) = self.decide(&votes, settings)?;
        if !self.any(!decision.suspicious.is_empty())? {
            return Ok(Tested { blocs, count, ..tested });
        }
        let suspicious = self.peers.look_up(decision.suspicious, || blocs.iter().copied())?;
        tested.mark(SUSPICIOUS, |agent| suspicious.get(blocs[agent]).is_some());

        let mut found = decision.found;
        for _ in 0..MAX_REVISIONS {
            let old = blocs.clone();
            if !self.any(!found.is_empty())? || !self.revise_members(&mut blocs, &found, by)? {
                break;
            }
            (0..old.len())
                .filter(|&agent| old[agent] != blocs[agent])
                .for_each(|agent| tested.marks[agent] &= !ISOLATED);
            self.move_votes(&mut votes, &old, &blocs)?;
            found = self.decide(&votes, settings)?.0.found;
        }
        let flagged = self.flagged_blocs(&blocs, &found)?;
        tested.mark(FLAGGED | SUSPICIOUS, |agent| flagged[agent] != NO_BLOC);
        Ok(Tested { blocs, count, ..tested })
    }

    /// Returns the flagged blocs of one whole search. `known` is the result of testing the `linked` blocs, and
    /// `attended` that of testing those from attendance.
    pub(super) fn combine_flagged(
        &mut self,
        linked: Option<&Suggested>,
        [known, attended]: [Tested; 2],
        settings: &BlocSettings,
        random: Random,
    ) -> Result<Tested> {
        let Some(linked) = linked else { return Ok(attended) };
        if !self.any(attended.marks.iter().any(|marks| marks & FLAGGED != 0))? {
            return Ok(known);
        }
        let [by_links, by_attendance] = [&known, &attended].map(|tested| tested.blocs_with(FLAGGED));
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
        let mut both = self.test(agents.map(core).collect(), FoundBy::Links, settings, random)?;
        both.mark(ATTENDED, is_new);
        Ok(both)
    }
}
