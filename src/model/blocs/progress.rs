//! Runs the searches one stage at a time, so that the caller can save their progress in between.

use corroborate_core::error::{Error, Result};
use corroborate_core::math::random::Random;
use corroborate_core::shard::Shard;
use serde::{Deserialize, Serialize};

use super::agreement::Tally;
use super::links::Suggested;
use super::screen::{SUSPICIOUS, Tested};
use super::search::{BlocPeers, Search};
use super::{FoundBy, NO_BLOC, Screened};
use crate::settings::{BlocSettings, Form, Values};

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
    /// The first search is finished, and perhaps some more. Their votes have been counted.
    Counted,
    /// The flagged blocs are settled, any copiers have been added, and all blocs have their names.
    Complete,
}

/// The few numbers of a [`Progress`] that are the same on every worker. The names are part of the stored format.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Milestone {
    pub stage: SearchStage,
    /// The number of searches that are finished.
    pub(super) searches: u8,
    /// The most blocs that one test of the first search has judged.
    pub(super) blocs_tested: u64,
}

impl Milestone {
    /// A number that rises with every step of the search.
    pub fn number(&self) -> u64 {
        self.stage as u64 + u64::from(self.searches.saturating_sub(1))
    }
}

/// One worker's results of the stages so far. A result is dropped once no later stage needs it.
#[derive(Default)]
pub struct Progress {
    pub milestone: Milestone,
    /// Each local agent's bloc before any have merged.
    pub(super) unmerged: Vec<u32>,
    /// The blocs from the links and the known groups, if there are any of those, and the result of testing them.
    pub(super) linked: Option<Suggested>,
    pub(super) known: Option<Tested>,
    /// The blocs that attendance suggests, and then the result of testing them.
    pub(super) by_attendance: Option<Vec<u32>>,
    pub(super) attended: Option<Tested>,
    pub(super) tally: Tally,
    /// On large data with suspicious blocs, whether each local agent takes part in the further searches.
    pub(super) takes_part: Option<Vec<bool>>,
    /// After the first search, the blocs as they are listed if none is flagged. At the end it is the whole result. It
    /// stays `None` if there was nothing to find blocs by.
    pub found: Option<Screened>,
}

impl Progress {
    /// The number of each local agent's bloc after [`SearchStage::Propagated`], or [`NO_BLOC`] if it has no links.
    ///
    /// Merging joins the pieces of a ring, which the test for coordination needs. But it also joins groups that behave
    /// differently, so the communities are initialised from these blocs.
    pub fn unmerged_blocs(&self, shard: &Shard) -> Vec<u32> {
        let bloc = |(agent, &bloc)| if shard.link_ends(agent).is_empty() { NO_BLOC } else { bloc };
        self.unmerged.iter().enumerate().map(bloc).collect()
    }

    /// The id of each local agent's bloc after [`SearchStage::Merged`], without any test.
    pub fn linked_blocs(&self) -> Option<&[u32]> {
        self.linked.as_ref().map(|linked| &linked.ids[..])
    }
}

impl<P: BlocPeers> Search<'_, P> {
    fn has_links(&self) -> bool {
        self.shard.sizes.links > 0 || self.has_groups
    }

    /// Whether the data is so small that the whole search is repeated.
    pub(super) fn is_small(&self, settings: &BlocSettings) -> bool {
        self.shard.sizes.reports + self.shard.sizes.links <= settings.whole_search_rows
    }

    /// Runs the next stage of one search, up to [`SearchStage::AttendanceTested`]. Returns whether it did anything.
    fn advance_search(&mut self, progress: &mut Progress, settings: &BlocSettings, random: Random) -> Result<bool> {
        let Progress { milestone, unmerged, linked, known, by_attendance, attended, .. } = progress;
        let has_links = self.has_links();
        let has_worked;
        (milestone.stage, has_worked) = match milestone.stage {
            SearchStage::NotBegun => {
                *unmerged = self.unmerged(random)?;
                (SearchStage::Propagated, self.shard.sizes.links > 0)
            }
            SearchStage::Propagated => {
                *linked = has_links.then(|| self.suggest_by_links(unmerged.clone(), random)).transpose()?;
                (SearchStage::Merged, has_links)
            }
            SearchStage::Merged => {
                let cores = linked.as_ref().map(|linked| linked.cores.clone());
                *known = cores.map(|cores| self.test(cores, FoundBy::Links, settings, random)).transpose()?;
                (SearchStage::LinksTested, has_links)
            }
            SearchStage::LinksTested => {
                if settings.attendance {
                    let cores = by_attendance.insert(self.suggest_by_attendance(random.keyed(u64::MAX / 2))?);
                    self.groups.iter().for_each(|&(agent, _)| cores[agent as usize] = NO_BLOC);
                }
                (SearchStage::AttendanceSuggested, settings.attendance)
            }
            _ => {
                let cores = by_attendance.take();
                *attended = cores.map(|cores| self.test(cores, FoundBy::Attendance, settings, random)).transpose()?;
                (SearchStage::AttendanceTested, settings.attendance)
            }
        };
        let counts = [known, attended].into_iter().flatten().map(|tested| tested.count);
        milestone.blocs_tested = counts.fold(milestone.blocs_tested, u64::max);
        Ok(has_worked)
    }

    /// Takes the results of the test of links and of the test of attendance out of `progress`.
    fn take_tests(&self, progress: &mut Progress) -> [Tested; 2] {
        [progress.known.take(), progress.attended.take()]
            .map(|tested| tested.unwrap_or_else(|| Tested::empty(self.shard.local_agents())))
    }

    /// Counts the votes of the first search. On large data, it also decides where the search is to be repeated.
    /// If nothing there is suspicious, the tally stays empty.
    fn end_first_search(&mut self, progress: &mut Progress, settings: &BlocSettings, random: Random) -> Result<()> {
        let agents = self.shard.local_agents();
        let (linked, tests) = (progress.linked.take(), self.take_tests(progress));
        let ids = linked.as_ref().map_or_else(|| vec![NO_BLOC; agents], |linked| linked.ids.clone());
        let found = progress.found.insert(Screened { blocs: self.unflagged_blocs(ids, &tests)?, weights: Vec::new() });
        let is_suspicious =
            |agent| self.earlier.was_member(agent) || tests.iter().any(|one| one.has(agent, SUSPICIOUS));
        let mut is_suspicious: Vec<bool> = (0..agents).map(is_suspicious).collect();
        let is_small = self.is_small(settings);
        if !is_small && !self.any(is_suspicious.contains(&true))? {
            return Ok(());
        }
        let flagged = self.combine_flagged(linked.as_ref(), tests, settings, random)?;
        progress.tally = self.empty_tally()?;
        self.add_search(&mut progress.tally, &flagged)?;
        if !is_small {
            (0..agents).for_each(|agent| is_suspicious[agent] |= flagged.has(agent, SUSPICIOUS));
            progress.takes_part = Some(self.surroundings(&is_suspicious, &found.blocs.of_agents)?);
        }
        Ok(())
    }

    /// Runs one more search from start to end, and counts its votes.
    fn repeat_search(&mut self, tally: &mut Tally, settings: &BlocSettings, random: Random) -> Result<()> {
        let mut progress = Progress::default();
        while progress.milestone.stage < SearchStage::AttendanceTested {
            self.advance_search(&mut progress, settings, random)?;
        }
        let tests = self.take_tests(&mut progress);
        let flagged = self.combine_flagged(progress.linked.as_ref(), tests, settings, random)?;
        self.add_search(tally, &flagged)
    }

    /// Runs the next stage. Returns whether it took long enough that its result is worth saving.
    pub fn advance(&mut self, progress: &mut Progress, values: &Values) -> Result<bool> {
        let settings = &values.blocs;
        let random = Random::new(values.seed, "blocs");
        let has_candidates = self.shard.form() == Form::Candidates;
        match progress.milestone.stage {
            SearchStage::Complete => return Err(Error::internal("the search for blocs has no more stages")),
            SearchStage::Counted => {}
            SearchStage::AttendanceTested if !(self.has_links() || settings.attendance || has_candidates) => {
                progress.milestone.stage = SearchStage::Complete;
                return Ok(false);
            }
            SearchStage::AttendanceTested => {
                self.end_first_search(progress, settings, random)?;
                progress.milestone = Milestone { stage: SearchStage::Counted, searches: 1, ..progress.milestone };
                return Ok(progress.takes_part.is_some());
            }
            _ => return self.advance_search(progress, settings, random),
        }

        let Progress { milestone, tally, takes_part, found: Some(found), .. } = progress else {
            return Err(Error::internal("the first search for blocs has left no result"));
        };
        if let Some(takes_part) = takes_part.as_ref().filter(|_| self.scope.is_none()) {
            self.confine(takes_part, &found.blocs.of_agents, milestone.blocs_tested)?;
        }
        let is_confined = self.scope.is_some();
        if tally.searches > 0 && self.is_undecided(tally, settings)? {
            self.repeat_search(tally, settings, Random::new(values.seed, "more blocs").keyed(tally.searches.into()))?;
            milestone.searches = tally.searches;
            return Ok(is_confined);
        }
        if tally.searches > 0 {
            self.add_flagged(found, &std::mem::take(tally), settings, random)?;
        }
        (self.scope, *takes_part) = (None, None);
        if has_candidates {
            self.add_copiers(found, settings, random)?;
        }
        found.blocs.serials = self.serials(&found.blocs)?;
        milestone.stage = SearchStage::Complete;
        Ok(has_candidates || milestone.searches > 1)
    }
}
