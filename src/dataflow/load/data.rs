//! One worker's shard, with its ids and its routes. It never changes once it is made.

use bytemuck::{Pod, Zeroable};

use super::candidates::{self, Candidates, LabelledReports};
use super::copies::routes_covering;
use super::ids::PartitionedIds;
use super::known::Groups;
use super::lexicon::Vocabulary;
use crate::dataflow::Mesh;
use crate::dataflow::exchange::Routes;
use crate::error::Result;
use crate::input::Labels;
use crate::model::{EventReports, Per};
use crate::shard::build::{Report, Rows};
use crate::shard::tallies::Tallies;
use crate::shard::{Past, Reports, Shard, Sizes, link_matrix};

pub struct WorkerData {
    pub shard: Shard,
    pub agents: PartitionedIds,
    pub events: PartitionedIds,
    /// Empty if they are too many to list.
    pub labels: Labels,
    /// The names and routes of each event's candidates, if the shard has that form.
    pub candidates: Option<Candidates>,
    pub groups: Groups,
    pub tallies: Tallies,
    pub census: Census,
    pub(in crate::dataflow) agent_routes: Routes,
    pub(in crate::dataflow) event_routes: Routes,
}

/// How many agents of the job have reports, links, and both.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Census {
    pub with_reports: u64,
    pub with_links: u64,
    pub with_both: u64,
}

/// All that a worker's data is made of. Its rows are those of own agents and events, in global indices.
pub struct Parts {
    pub agents: PartitionedIds,
    pub events: PartitionedIds,
    pub vocabulary: Vocabulary,
    /// See [`Shard::block_size`].
    pub block_size: u32,
    pub neighbours: Rows<u32>,
    /// The event of each report, and its label.
    pub reported: Rows<u32>,
    pub labels: Vec<u32>,
    pub tallies: Tallies,
    /// Own events, with their labels.
    pub gold: Vec<(u32, u32)>,
    pub groups: Groups,
}

impl WorkerData {
    /// The vocabulary decides here, once, whether the shard has a matrix or candidates.
    pub fn new(mesh: &mut Mesh, parts: Parts) -> Result<Self> {
        let Parts {
            agents,
            events,
            vocabulary,
            block_size,
            mut neighbours,
            mut reported,
            labels,
            tallies,
            gold,
            groups,
        } = parts;
        let [reports, link_ends] = mesh.count([labels.len() as u64, neighbours.values.len() as u64])?;
        let sizes = Sizes {
            agents: agents.partition.total(),
            events: events.partition.total(),
            labels: vocabulary.len(),
            reports,
            links: link_ends / 2,
        };
        let (listed, candidates, labelled) = match vocabulary {
            Vocabulary::Listed(listed) => {
                let labelled = LabelledReports::of_matrix(&listed, labels, gold);
                (listed, None, labelled)
            }
            Vocabulary::Partitioned(lexicon) => {
                let listed = lexicon.listed(mesh)?;
                let (candidates, labelled) = candidates::find(mesh, &events, lexicon, &reported.values, labels, &gold)?;
                (listed, Some(candidates), labelled)
            }
        };
        let agent_routes = routes_covering(mesh, &agents.partition, &mut neighbours.values)?;
        let event_routes = routes_covering(mesh, &events.partition, &mut reported.values)?;
        let event_reports = event_routes
            .total(mesh, 1, |sums| reported.values.iter().for_each(|&event| sums.add(event as usize, 1)))?;
        let shard = Shard {
            sizes,
            agents: agent_routes.space.clone(),
            events: event_routes.space.clone(),
            links: link_matrix(&agent_routes.space, neighbours)?,
            reports: Reports::new(reported, labelled.places)?,
            event_reports: event_reports.iter().map(|&reports| reports as u32).collect(),
            block_size: block_size as usize,
            label_values: labelled.values,
            claims: labelled.claims,
            gold: labelled.gold,
            past: Past::default(),
        };
        let mut census = Census::default();
        for agent in 0..shard.own_agents() {
            let reports = !shard.reports.of(agent).is_empty();
            let links = !shard.link_ends(agent).is_empty();
            census.with_reports += u64::from(reports);
            census.with_links += u64::from(links);
            census.with_both += u64::from(reports && links);
        }
        let census = mesh.total(census)?;
        Ok(Self {
            shard,
            agents,
            events,
            labels: listed,
            candidates,
            groups,
            tallies,
            census,
            agent_routes,
            event_routes,
        })
    }

    /// The routes of the rows of [`Shard::cells`].
    pub(in crate::dataflow) fn cell_routes(&self) -> &Routes {
        self.candidates.as_ref().map_or(&self.event_routes, |candidates| &candidates.routes)
    }

    /// What a column with a value for each cell has a row for.
    pub fn cells_per(&self) -> Per {
        self.candidates.as_ref().map_or(Per::Event, |_| Per::Candidate)
    }

    /// The label at some place in an own event's row.
    pub fn label_name(&self, event: usize, place: usize) -> &str {
        match &self.candidates {
            Some(candidates) => candidates.name(self.shard.row(event).start + place),
            None => &self.labels.names[place],
        }
    }

    /// The first of the known groups that an own agent is in.
    pub fn group_of(&self, agent: usize) -> Option<&str> {
        let own = &self.groups.own;
        let first = own.get(own.partition_point(|row| (row.0 as usize) < agent))?;
        (first.0 as usize == agent).then_some(&first.1)
    }

    /// Sends each report to the owner of its event.
    pub(in crate::dataflow) fn reports_by_event(&self, mesh: &mut Mesh) -> Result<EventReports> {
        let shard = &self.shard;
        let reports = shard.agents_and_reports().map(|(agent, report)| {
            let agent = shard.agent_index(agent) as u32;
            let event = shard.event_of(report);
            (self.events.partition.owner(event), Report { agent, event, label: shard.reports.labels[report].into() })
        });
        let mut by_event = vec![Vec::new(); shard.events.own.len()];
        for Report { agent, event, label } in mesh.shuffled(reports)? {
            by_event[(event - shard.events.first) as usize].push((agent, label as u16));
        }
        Ok(by_event)
    }
}
