//! Runs the search one stage at a time, so that the caller can save its progress in between.

use corroborate_core::error::{Error, Result};
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;
use serde::{Deserialize, Serialize};

use super::graph::Graph;
use super::links::Suggested;
use super::search::{BlocPeers, Search};
use super::{FoundBy, NO_BLOC, Screened};
use crate::settings::{Form, Values};

/// The last stage of the search that has been finished. The names and their order are part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SearchStage {
    #[default]
    NotBegun,
    /// Label propagation has found the first blocs in the graph.
    Propagated,
    /// They have been merged with each other and with the known groups.
    Merged,
    LinksTested,
    /// Blocs have been suggested from who reports on which events.
    AttendanceSuggested,
    AttendanceTested,
    /// The results of the two tests have been combined, and any copiers added.
    Complete,
}

/// One worker's results of the stages so far. A result is dropped once no later stage needs it.
#[derive(Default)]
pub struct Progress {
    pub stage: SearchStage,
    /// Each local agent's bloc before any have merged.
    pub(super) unmerged: Vec<u32>,
    /// The blocs from the links and the known groups, if there are any of those.
    pub(super) linked: Option<Suggested>,
    /// The result of testing them. At the end it is the result of the whole search, unless there was nothing to find
    /// blocs by.
    pub found: Option<Screened>,
    /// The blocs that attendance suggests, and then the result of testing them.
    pub(super) by_attendance: Option<Vec<u32>>,
    pub(super) attended: Option<Screened>,
}

impl Progress {
    /// The number of each local agent's bloc after [`SearchStage::Propagated`], or [`NO_BLOC`] if it has no links.
    ///
    /// Merging joins the pieces of a ring, which the test for coordination needs. But it also joins groups that behave
    /// differently, so the communities are initialised from these blocs.
    pub fn unmerged_blocs(&self, shard: &Shard) -> Vec<u32> {
        let graph = Graph::of_agents(shard);
        let bloc = |(agent, &bloc)| if graph.link_ends(agent).is_empty() { NO_BLOC } else { bloc };
        self.unmerged.iter().enumerate().map(bloc).collect()
    }

    /// The id of each local agent's bloc after [`SearchStage::Merged`], without any test.
    pub fn linked_blocs(&self) -> Option<&[u32]> {
        self.linked.as_ref().map(|linked| &linked.ids[..])
    }
}

impl<P: BlocPeers> Search<'_, P> {
    /// Runs the next stage. Returns whether it had anything to do, so that its result is worth saving.
    pub fn advance(&mut self, progress: &mut Progress, values: &Values) -> Result<bool> {
        let Progress { stage, unmerged, linked, found, by_attendance, attended } = progress;
        let agents = self.shard.local_agents();
        let has_links = self.shard.sizes.links > 0 || self.has_groups;
        let has_candidates = self.shard.form() == Form::Candidates;
        let attends = values.blocs.attendance;
        let random = Random::new(values.seed, "blocs");
        let has_worked;
        (*stage, has_worked) = match *stage {
            SearchStage::NotBegun => {
                *unmerged = self.unmerged(values.seed)?;
                (SearchStage::Propagated, self.shard.sizes.links > 0)
            }
            SearchStage::Propagated => {
                *linked = has_links.then(|| self.suggest_by_links(unmerged.clone(), values.seed)).transpose()?;
                (SearchStage::Merged, has_links)
            }
            SearchStage::Merged => {
                *found = match linked {
                    Some(suggested) => Some(self.test(suggested.clone(), FoundBy::Links, values)?),
                    None => (attends || has_candidates).then(|| Screened::unflagged(vec![NO_BLOC; agents])),
                };
                (SearchStage::LinksTested, has_links)
            }
            SearchStage::LinksTested => {
                if attends {
                    let cores = by_attendance.insert(self.suggest_by_attendance(random.keyed(u64::MAX / 2))?);
                    self.groups.iter().for_each(|&(agent, _)| cores[agent as usize] = NO_BLOC);
                }
                (SearchStage::AttendanceSuggested, attends)
            }
            SearchStage::AttendanceSuggested => {
                // Agents who share an event cluster are listed as a bloc only if the test flags them, so they get no
                // ids here.
                let suggested = by_attendance.take().map(|cores| Suggested { ids: vec![NO_BLOC; agents], cores });
                *attended = suggested.map(|suggested| self.test(suggested, FoundBy::Attendance, values)).transpose()?;
                (SearchStage::AttendanceTested, attends)
            }
            SearchStage::AttendanceTested => {
                let linked = linked.take();
                let mut has_worked = has_candidates;
                if let Some((attended, known)) = attended.take().and_then(|attended| Some((attended, found.take()?))) {
                    let has_flagged = self.any(!attended.blocs.coordinated.is_empty())?;
                    has_worked |= has_flagged;
                    *found =
                        Some(if has_flagged { self.add_attendance(linked, known, attended, values)? } else { known });
                }
                if let Some(found) = found.as_mut().filter(|_| has_candidates) {
                    self.add_copiers(found, random)?;
                }
                (SearchStage::Complete, has_worked)
            }
            SearchStage::Complete => return Err(Error::internal("the search for blocs has no more stages")),
        };
        Ok(has_worked)
    }
}
