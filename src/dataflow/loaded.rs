//! One worker's shard, and all that goes with it.

use super::Mesh;
use super::candidates::{self, Candidates};
use super::intern::Spread;
use super::lexicon::Vocabulary;
use super::place::{Groups, Truths, place_groups};
use super::routes::Routes;
use crate::error::{Error, Result, listed};
use crate::input::{Counts, FileNote, Labels};
use crate::model::EventReports;
use crate::shard::build::Rows;
use crate::shard::{Shard, Sizes};

pub struct Loaded {
    pub shard: Shard,
    /// With the ids of the own ones.
    pub agents: Spread,
    pub events: Spread,
    /// Empty if they are too many to list.
    pub labels: Labels,
    /// With the shard's claims.
    pub candidates: Option<Candidates>,
    pub truth: Truths,
    pub groups: Groups,
    /// These three are the same on every worker.
    pub counts: Counts,
    pub notes: Vec<FileNote>,
    pub warnings: Vec<String>,
    pub(super) agent_routes: Routes,
    pub(super) event_routes: Routes,
    candidate_routes: Option<Routes>,
}

/// The rows of own agents and events, in global indices.
pub struct Parts {
    pub sizes: Sizes,
    pub neighbours: Rows<u32>,
    pub events: Rows<u32>,
    /// For each report.
    pub labels: Vec<u32>,
    /// Own events, with their labels.
    pub gold: Vec<(u32, u32)>,
}

impl Loaded {
    /// Makes a shard, finds its routes, and sums its counts over all workers.
    pub fn new(
        mesh: &mut Mesh<'_>,
        parts: Parts,
        [agents, events]: [Spread; 2],
        vocabulary: Vocabulary,
        mut counts: Counts,
    ) -> Result<Self> {
        let own = [&agents, &events].map(|spread| spread.partition.range(mesh.index()));
        let mut shard = Shard::new(parts.sizes, own, parts.neighbours, parts.events, Vec::new())?;
        let (labels, candidates, candidate_routes) = match vocabulary {
            Vocabulary::Listed(labels) => {
                shard.reports.labels = parts.labels.into_iter().map(|label| label as u16).collect();
                shard.gold = parts.gold.into_iter().map(|(event, label)| (event, label as u16)).collect();
                let values = candidates::numbers(&labels.names);
                let unit = candidates::smallest_gap(&values);
                shard.label_values = values.into_iter().map(|value| value / unit).collect();
                (labels, None, None)
            }
            Vocabulary::Spread(lexicon) => {
                let labels = lexicon.listed(mesh)?;
                let (candidates, partition) =
                    Candidates::find(mesh, &mut shard, &events, lexicon, parts.labels, &parts.gold)?;
                (labels, Some(candidates), Some(Routes::new(mesh, shard.cells().0, &partition)?))
            }
        };
        for agent in 0..shard.own_agents() {
            let (reports, links) = (!shard.reports.of(agent).is_empty(), !shard.link_ends(agent).is_empty());
            counts.agents_with_reports += u64::from(reports);
            counts.agents_with_links += u64::from(links);
            counts.agents_with_both += u64::from(reports && links);
        }
        let counts = mesh.total_counts(counts)?;
        let agent_routes = Routes::new(mesh, &shard.agents, &agents.partition)?;
        let event_routes = Routes::new(mesh, &shard.events, &events.partition)?;
        shard.event_reports = event_routes.total(mesh, std::mem::take(&mut shard.event_reports), &shard.events)?;
        let (truth, groups, notes, warnings) = Default::default();
        Ok(Self {
            shard,
            agents,
            events,
            labels,
            candidates,
            truth,
            groups,
            counts,
            notes,
            warnings,
            agent_routes,
            event_routes,
            candidate_routes,
        })
    }

    /// The routes of the rows of [`Shard::cells`].
    pub(super) fn cell_routes(&self) -> &Routes {
        self.candidate_routes.as_ref().unwrap_or(&self.event_routes)
    }

    /// The label at some place in an own event's row.
    pub fn label_name(&self, event: usize, place: usize) -> &str {
        match &self.candidates {
            Some(candidates) => candidates.name(self.shard.row(event).start + place),
            None => &self.labels.names[place],
        }
    }

    /// Takes rows of agent and group, from any workers, in place of the groups that it has.
    pub fn take_groups(&mut self, mesh: &mut Mesh<'_>, rows: Vec<[String; 2]>, file: Option<String>) -> Result<()> {
        let (count, unused);
        (count, (self.groups, unused)) = (rows.len() as u64, place_groups(mesh, rows, &self.agents)?);
        let [count, unused] = mesh.count([count, unused])?;
        self.counts.unused_group_rows += unused;
        if count > 0 && count == unused {
            let some: Vec<String> = self.agents.ids.iter().take(3).map(|id| id.to_string()).collect();
            let some = listed(mesh.all_gather(&some)?.concat(), 3);
            let problem = format!(
                "none of the agents in the groups has a report or a link; those that do have ids such as {some}"
            );
            return Err(Error::Input { file, line: None, problem });
        }
        Ok(())
    }

    /// The first of the known groups that an own agent is in.
    pub fn group_of(&self, agent: usize) -> Option<&str> {
        let first = self.groups.get(self.groups.partition_point(|row| (row.0 as usize) < agent))?;
        (first.0 as usize == agent).then_some(&first.1)
    }

    /// Sends each report to the owner of its event.
    pub(super) fn reports_by_event(&self, mesh: &mut Mesh<'_>) -> Result<EventReports> {
        let (shard, mut parts) = (&self.shard, vec![Vec::new(); mesh.workers()]);
        for agent in 0..shard.own_agents() {
            for report in shard.reports.of(agent) {
                let event = shard.events.global[shard.reports.events[report] as usize];
                parts[self.events.partition.owner(event)].push([
                    event,
                    shard.agent_index(agent) as u32,
                    shard.reports.labels[report].into(),
                ]);
            }
        }
        let mut by_event = vec![Vec::new(); shard.events.own.len()];
        for [event, agent, label] in mesh.all_to_all(|to| &parts[to])?.into_iter().flatten() {
            by_event[(event - shard.events.first) as usize].push((agent, label as u16));
        }
        Ok(by_event)
    }
}
