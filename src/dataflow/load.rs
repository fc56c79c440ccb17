//! From inputs to shards. No worker ever holds all ids, links or reports.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::intern::{self, Spread};
use super::place::{Groups, place_groups, place_known};
use super::routes::Routes;
use super::{Mesh, assemble, read};
use crate::error::{Error, Result, listed, shown};
use crate::input::{Counts, FileNote, Kind, Known, Labels, ReadOptions, Tables};
use crate::model::EventReports;
use crate::shard::{Partition, Shard, Sizes};

/// Fills the tables of one worker, given its index and the number of workers.
pub type Generator = dyn Fn(&mut Tables, usize, usize) -> Result<()> + Send + Sync;

#[derive(Clone)]
pub enum Source {
    Files(Vec<(Kind, PathBuf)>, Box<ReadOptions>),
    Memory(Arc<Generator>),
}

/// One worker's shard, and all that goes with it.
pub struct Loaded {
    pub shard: Shard,
    /// With the ids of the own ones.
    pub agents: Spread,
    pub events: Spread,
    pub labels: Labels,
    /// Own events with a known truth, in order. A truth that no agent has reported has no label.
    pub truth: Vec<(u32, Option<u16>)>,
    pub groups: Groups,
    /// These three are the same on every worker.
    pub counts: Counts,
    pub notes: Vec<FileNote>,
    pub warnings: Vec<String>,
    pub(super) agent_routes: Routes,
    pub(super) event_routes: Routes,
}

/// `admit` may refuse the data from its sizes, before repeats are merged and before most memory is needed.
pub fn load(mesh: &mut Mesh<'_>, source: &Source, admit: &dyn Fn(&Sizes) -> Result<()>) -> Result<Loaded> {
    let (mut tables, mut warnings) = (Tables::default(), Vec::new());
    match source {
        Source::Files(paths, options) => tables = read::read(mesh, paths, options, &mut warnings)?,
        Source::Memory(generate) => generate(&mut tables, mesh.index(), mesh.workers())?,
    }
    let Tables {
        agents,
        events,
        labels: spellings,
        mut reports,
        times,
        mut links,
        truth,
        gold,
        groups,
        mut counts,
        notes,
        pending: _,
    } = tables;
    let file_of = |kind: Kind| notes.iter().find(|note| note.kind == kind).map(|note| note.path.clone());
    let about = |kind: Kind, problem: String| Error::Input { file: file_of(kind), line: None, problem };

    // A gold label is a label even if no one has reported it. Truth files add none.
    let all_spellings =
        spellings.counted.iter().cloned().chain(gold.labels.counted.iter().map(|(label, _)| (label.clone(), 0)));
    let labels = Labels::merge(mesh.all_gather(&all_spellings.collect::<Vec<_>>())?.concat());
    let labels = labels.map_err(|error| about(Kind::Reports, error.to_string()))?;
    let label_of: Vec<u32> =
        spellings.counted.iter().filter_map(|(label, _)| labels.find(label).map(u32::from)).collect();

    let (indices, agents) = intern::intern(mesh, agents)?;
    links.iter_mut().flatten().flatten().for_each(|agent| *agent = indices.of(*agent));
    reports.iter_mut().flatten().for_each(|report| report.agent = indices.of(report.agent));
    drop(indices);
    let (indices, events) = intern::intern(mesh, events)?;
    reports
        .iter_mut()
        .flatten()
        .for_each(|report| (report.event, report.label) = (indices.of(report.event), label_of[report.label as usize]));
    drop(indices);

    let [report_rows, link_rows] =
        mesh.count([reports.iter().flatten().count() as u64, links.iter().flatten().count() as u64])?;
    if report_rows == 0 {
        return Err(about(Kind::Reports, "there is no report with a label; check the label column".into()));
    }
    let (agent_count, event_count) = (agents.partition.total(), events.partition.total());
    let mut sizes = Sizes {
        agents: agent_count,
        events: event_count,
        labels: labels.names.len(),
        reports: report_rows,
        links: link_rows,
    };
    admit(&sizes)?;

    let partition = assemble::balance(mesh, agent_count, &reports, &links)?;
    let agents = agents.moved(mesh, partition)?;
    let events = events.moved(mesh, Partition::even(event_count, mesh.workers()))?;
    let (report_events, report_labels) = assemble::reports(mesh, &agents.partition, reports, times, &mut counts)?;
    let neighbours = assemble::links(mesh, &agents.partition, links)?;
    let [report_count, link_ends] = mesh.count([report_labels.len() as u64, neighbours.values.len() as u64])?;
    (sizes.reports, sizes.links) = (report_count, link_ends / 2);

    let own = [&agents, &events].map(|spread| spread.partition.range(mesh.index()));
    let mut shard = Shard::new(sizes, own, neighbours, report_events, report_labels)?;
    let mut place =
        |kind: Kind, known: Known, unused: &mut u64| place_known(mesh, known, file_of(kind), &events, &labels, unused);
    let truth = place(Kind::Truth, truth, &mut counts.unused_truth_rows)?;
    shard.gold = place(Kind::Gold, gold, &mut counts.unused_gold_rows)?
        .into_iter()
        .filter_map(|(event, label)| Some((event, label?)))
        .collect();

    let mut loaded = Loaded::new(mesh, shard, [agents, events], labels, counts)?;
    loaded.counts.repeated_links = link_rows - sizes.links;
    let refuted = |note: &FileNote| Some((note.path.clone(), note.guess.as_ref()?.refutation(&sizes, &loaded.counts)?));
    if let Some((file, problem)) = notes.iter().find_map(refuted) {
        return Err(Error::Input { file: Some(file), line: None, problem });
    }
    if loaded.counts.agents_with_both == 0 && sizes.links > 0 {
        return Err(about(Kind::Graph, loaded.show_mismatch(mesh)?));
    }
    loaded.take_groups(mesh, groups, file_of(Kind::Groups))?;
    let counts = &loaded.counts;
    for (kind, rows, unused) in [
        (Kind::Truth, counts.truth_rows, counts.unused_truth_rows),
        (Kind::Gold, counts.gold_rows, counts.unused_gold_rows),
    ] {
        if rows > 0 && rows == unused {
            let some = mesh
                .all_gather(&loaded.events.ids.iter().take(3).map(|id| id.to_string()).collect::<Vec<_>>())?
                .concat();
            return Err(about(
                kind,
                format!("none of its events has a report; those that do have ids such as {}", listed(some, 3)),
            ));
        }
    }
    warnings.extend(counts.warnings(&loaded.labels));
    Ok(Loaded { truth, notes, warnings, ..loaded })
}

impl Loaded {
    /// Finds the routes of a shard, and sums its counts over all workers.
    pub fn new(
        mesh: &mut Mesh<'_>,
        mut shard: Shard,
        [agents, events]: [Spread; 2],
        labels: Labels,
        mut counts: Counts,
    ) -> Result<Self> {
        for agent in 0..shard.own_agents() {
            let (reports, links) = (!shard.reports.of(agent).is_empty(), !shard.link_ends(agent).is_empty());
            counts.agents_with_reports += u64::from(reports);
            counts.agents_with_links += u64::from(links);
            counts.agents_with_both += u64::from(reports && links);
        }
        let counts = bytemuck::cast(mesh.count::<{ size_of::<Counts>() / 8 }>(bytemuck::cast(counts))?);
        shard.label_values = labels.values();
        let agent_routes = Routes::new(mesh, &shard.agents, &agents.partition)?;
        let event_routes = Routes::new(mesh, &shard.events, &events.partition)?;
        shard.event_reports = event_routes.total(mesh, std::mem::take(&mut shard.event_reports), &shard.events)?;
        let (truth, groups, notes, warnings) = Default::default();
        Ok(Self { shard, agents, events, labels, truth, groups, counts, notes, warnings, agent_routes, event_routes })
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

    /// Takes the truth from a file.
    pub fn read_truth(&mut self, mesh: &mut Mesh<'_>, path: &Path, options: &ReadOptions) -> Result<()> {
        let tables = read::read(mesh, &[(Kind::Truth, path.into())], options, &mut self.warnings)?;
        let (mut unused, rows) = (tables.counts.unused_truth_rows, tables.counts.truth_rows);
        self.truth = place_known(mesh, tables.truth, Some(shown(path)), &self.events, &self.labels, &mut unused)?;
        [self.counts.truth_rows, self.counts.unused_truth_rows] = mesh.count([rows, unused])?;
        self.notes.extend(tables.notes);
        Ok(())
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

    fn show_mismatch(&self, mesh: &mut Mesh<'_>) -> Result<String> {
        let mut some = |linked: bool| -> Result<String> {
            let agents = (0..self.shard.own_agents()).filter(|&agent| self.shard.link_ends(agent).is_empty() != linked);
            let ids: Vec<String> = agents.take(4).map(|agent| self.agents.ids.get(agent).to_string()).collect();
            Ok(listed(mesh.all_gather(&ids)?.concat(), 3))
        };
        Ok(format!(
            "no id in the graph is that of an agent with reports. The graph has {}; the reports have {}. Write the ids alike in both",
            some(true)?,
            some(false)?
        ))
    }
}
