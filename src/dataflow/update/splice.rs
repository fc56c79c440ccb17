//! Makes the shard and the state for the changed data, by copying all that stays.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::ledger::{Found, LINK, Verdict};
use super::names::{NONE, Names, Renumbering};
use super::relabel::Relabelled;
use crate::dataflow::load::{Groups, Parts, Vocabulary, place_groups};
use crate::dataflow::{Engine, Mesh, WorkerData};
use crate::error::Result;
use crate::model::Per;
use crate::settings::Settings;
use crate::shard::build::Rows;
use crate::shard::{BitSet, Shard};

/// A known label, by its place and that of its event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct Gold {
    pub event: u32,
    pub label: u32,
}

/// All that is to change.
pub struct Plan<'a> {
    pub agents: Names,
    pub events: Names,
    pub vocabulary: Vocabulary,
    pub labels: Relabelled,
    pub found: Found,
    /// For own events.
    pub gold: Vec<Gold>,
    /// Rows of agent and group, in place of the model's.
    pub groups: Option<&'a [[String; 2]]>,
}

pub struct Spliced {
    pub engine: Engine,
    /// The own agents and events that are disturbed and still there.
    pub agents: Vec<u32>,
    pub events: Vec<u32>,
    /// The own reports that the old data had too.
    pub old_reports: BitSet,
    pub agents_gone: u64,
    pub refitted: bool,
    /// The rows of gold that are new, and those for no event of the data.
    pub gold_added: u64,
    pub gold_not_found: u64,
}

/// Stretches of rows that are copied from the old state to the new: where from, where to, and how many.
#[derive(Default)]
struct Copies(Vec<[usize; 3]>);

impl Copies {
    fn of(sources: &[Option<u32>]) -> Self {
        let mut copies = Self::default();
        sources
            .iter()
            .enumerate()
            .for_each(|(to, source)| source.iter().for_each(|&from| copies.add(from as usize, to, 1)));
        copies
    }

    #[inline]
    fn add(&mut self, from: usize, to: usize, rows: usize) {
        match self.0.last_mut() {
            Some(last) if last[0] + last[2] == from && last[1] + last[2] == to => last[2] += rows,
            _ => self.0.push([from, to, rows]),
        }
    }

    /// `old` has `rows` rows.
    fn apply<T: Copy>(&self, old: &[T], rows: usize, new: &mut [T]) {
        let width = old.len() / rows.max(1);
        self.0.iter().for_each(|&[from, to, rows]| {
            new[to * width..][..rows * width].copy_from_slice(&old[from * width..][..rows * width])
        });
    }
}

/// The rows of own agents in new global indices.
struct Merged {
    links: Rows<u32>,
    events: Rows<u32>,
    labels: Vec<u32>,
    reports: Copies,
}

/// A row that an own agent has, gains or loses, in new indices. They sort as the agent's reports and then its links do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    is_link: bool,
    other: u32,
    label: u32,
}

/// The edits of each own agent, in the order of the agents.
fn edits(
    mesh: &mut Mesh,
    [agents, events]: [&Renumbering; 2],
    labels: &Relabelled,
    found: &Found,
) -> Result<Vec<(u32, Entry)>> {
    let changed = found.rows.iter().filter(|(_, verdict)| matches!(verdict, Verdict::Added | Verdict::Removed));
    let (links, reports): (Vec<_>, Vec<_>) = changed.map(|(key, _)| *key).partition(|&(_, _, label)| label == LINK);
    let neighbours = agents.of_places(mesh, links.iter().map(|&(_, other, _)| other))?;
    let reported = events.of_places(mesh, reports.iter().map(|&(_, event, _)| event))?;
    let labels = labels.of_places(mesh, reports.iter().map(|&(_, _, label)| label))?;
    let entries = (neighbours.into_iter().map(|other| Entry { is_link: true, other, label: LINK }))
        .chain(reported.into_iter().zip(labels).map(|(other, label)| Entry { is_link: false, other, label }));
    // A row that leads to an agent or event that has gone is known by that, and needs no edit.
    let edits = links.iter().chain(&reports).zip(entries).filter(|(_, entry)| entry.other != NONE);
    let mut edits: Vec<_> = edits.filter_map(|(&(agent, ..), entry)| Some((agents.own(agent)?, entry))).collect();
    edits.sort_unstable();
    Ok(edits)
}

fn merge(
    mesh: &mut Mesh,
    data: &WorkerData,
    [agents, events]: [&Renumbering; 2],
    labels: &Relabelled,
    found: &Found,
) -> Result<Merged> {
    let old: &Shard = &data.shard;
    let agent_of = data.agent_routes.replicate(mesh, agents.of_old.clone(), 1)?;
    let event_of = data.event_routes.replicate(mesh, events.of_old.clone(), 1)?;
    let (agent_of, event_of) = (&agent_of[..], &event_of[..]);
    let rows = |entries: usize| Rows {
        starts: Vec::with_capacity(agents.sources.len() + 1),
        values: Vec::with_capacity(entries + found.rows.len()),
    };
    let mut merged = Merged {
        links: rows(old.links.nnz()),
        events: rows(old.reports.len()),
        labels: Vec::with_capacity(old.reports.len() + found.rows.len()),
        reports: Copies::default(),
    };
    let edits = edits(mesh, [agents, events], labels, found)?;
    let mut edits = &edits[..];
    let mut disturbed = found.agents.iter().filter_map(|&(place, _)| agents.own(place)).peekable();
    let mut entries = Vec::new();

    let mut agent = 0;
    while let Some(&source) = agents.sources.get(agent as usize) {
        // Agents that are not disturbed are copied in runs, which is nearly all of the work.
        let calm =
            &agents.sources[agent as usize..disturbed.peek().map_or(agents.sources.len(), |&next| next as usize)];
        let run = source
            .map_or(0, |source| calm.iter().zip(source..).take_while(|(found, due)| **found == Some(*due)).count());
        let sources = source.map_or(0..0, |source| source as usize..source as usize + run.max(1));
        let (ends, reports) = (old.link_ends_of_all(sources.clone()), old.reports.of_all(sources.clone()));
        let neighbours = old.links.indices()[ends.clone()].iter().map(|&other| agent_of[other as usize]);
        let old_events = old.reports.events[reports.clone()].iter().map(|&event| event_of[event as usize]);
        let old_labels = reports.clone().map(|report| labels.of_old(old.label_of(report)));
        let (link_count, report_count) = (merged.links.values.len(), merged.labels.len());
        if run > 0 {
            merged
                .links
                .starts
                .extend(sources.clone().map(|source| (link_count + old.link_ends(source).start - ends.start) as u32));
            merged
                .events
                .starts
                .extend(sources.map(|source| (report_count + old.reports.of(source).start - reports.start) as u32));
            merged.reports.add(reports.start, report_count, reports.len());
            merged.links.values.extend(neighbours);
            merged.events.values.extend(old_events);
            merged.labels.extend(old_labels);
            agent += run as u32;
            continue;
        }
        disturbed.next();
        merged.links.starts.push(link_count as u32);
        merged.events.starts.push(report_count as u32);
        let own = edits.split_off(..edits.iter().take_while(|edit| edit.0 == agent).count()).unwrap_or_default();
        agent += 1;
        entries.clear();
        entries.extend(neighbours.map(|other| (Entry { is_link: true, other, label: LINK }, None)));
        entries.extend(
            old_events
                .zip(old_labels)
                .zip(reports)
                .map(|((event, label), report)| (Entry { is_link: false, other: event, label }, Some(report))),
        );
        entries.extend(own.iter().map(|edit| (edit.1, None)));
        entries.sort_unstable();
        // A row that is removed now stands twice.
        for same in entries.chunk_by(|a, b| a.0 == b.0) {
            match *same {
                [(Entry { other: NONE, .. }, _)] | [] | [_, _, ..] => {}
                [(Entry { is_link: true, other, .. }, _)] => merged.links.values.push(other),
                [(Entry { is_link: false, other: event, label }, report)] => {
                    report.into_iter().for_each(|report| merged.reports.add(report, merged.labels.len(), 1));
                    merged.events.values.push(event);
                    merged.labels.push(label);
                }
            }
        }
    }
    merged.links.starts.push(merged.links.values.len() as u32);
    merged.events.starts.push(merged.events.values.len() as u32);
    Ok(merged)
}

/// The gold of the own events, and how many of the batch's rows are new and how many are for no event.
fn merge_gold(
    mesh: &mut Mesh,
    old: &Shard,
    events: &Renumbering,
    labels: &Relabelled,
    added: &[Gold],
) -> Result<(Vec<(u32, u32)>, [u64; 2])> {
    let kept = old.gold.iter().filter(|&&(event, _)| events.of_old[event as usize] != NONE).map(|&(event, place)| {
        (events.of_old[event as usize] - events.first, labels.of_old(old.label_at(event as usize, place.into())))
    });
    let mut gold: BTreeMap<u32, u32> = kept.collect();
    let (mut new, mut not_found) = (0, 0);
    for (row, label) in added.iter().zip(labels.of_places(mesh, added.iter().map(|row| row.label))?) {
        match events.own(row.event) {
            Some(event) => new += u64::from(gold.insert(event, label) != Some(label)),
            None => not_found += 1,
        }
    }
    Ok((gold.into_iter().collect(), mesh.count([new, not_found])?))
}

pub fn splice(mesh: &mut Mesh, old: &mut Engine, settings: &Settings, plan: Plan<'_>) -> Result<Spliced> {
    let data = Arc::clone(&old.data);
    let (was, found) = (&data.shard, &plan.found);
    let rows_of_agent = |agent: usize| was.reports.of(agent).len() + was.link_ends(agent).len();
    let (agent_ids, agents) = plan.agents.settle(mesh, &data.agents, &found.agents, rows_of_agent)?;
    let (event_ids, events) =
        plan.events.settle(mesh, &data.events, &found.events, |event| was.event_reports[event] as usize)?;
    let merged = merge(mesh, &data, [&agents, &events], &plan.labels, found)?;
    let (gold, [gold_added, gold_not_found]) = merge_gold(mesh, was, &events, &plan.labels, &plan.gold)?;
    let groups = match plan.groups {
        Some(rows) => place_groups(mesh, rows.into(), &agent_ids)?,
        None => {
            let members = data.groups.own.iter().map(|(agent, group)| (agents.of_old[*agent as usize], group));
            let members = members.filter(|(agent, _)| *agent != NONE);
            Groups::new(mesh, members.map(|(agent, group)| (agent - agents.first, group.clone())).collect())?
        }
    };
    groups.check(mesh, &agent_ids, None)?;
    let parts = Parts {
        agents: agent_ids,
        events: event_ids,
        vocabulary: plan.vocabulary,
        block_size: 1,
        neighbours: merged.links,
        reported: merged.events,
        labels: merged.labels,
        gold,
        groups,
    };
    let data = Arc::new(WorkerData::new(mesh, parts)?);
    let sizes = data.shard.sizes;
    let mut engine = Engine::new(mesh, data, settings)?;
    let refitted = gold_added > 0
        || was.matrix_labels().is_some_and(|labels| labels != sizes.labels)
        || (sizes.links == 0) != (was.sizes.links == 0);
    if !refitted {
        let (of_agents, of_events) = (Copies::of(&agents.sources), Copies::of(&events.sources));
        for (from, to) in old.columns().into_iter().zip(engine.columns()) {
            match from.per {
                Per::Agent => of_agents.apply(from.bytes, was.own_agents(), to.bytes),
                Per::Report => merged.reports.apply(from.bytes, was.reports.len(), to.bytes),
                Per::Event => of_events.apply(from.bytes, was.events.own.len(), to.bytes),
                // These are worked out afresh, unless no row has changed.
                Per::Candidate if from.bytes.len() != to.bytes.len() => {}
                Per::Job | Per::Candidate => to.bytes.copy_from_slice(from.bytes),
            }
        }
        engine.resume(mesh, old.round)?;
    }
    let mut old_reports = BitSet::default();
    merged
        .reports
        .0
        .iter()
        .flat_map(|&[_, to, rows]| to..to + rows)
        .for_each(|report| old_reports.insert(report as u32));
    Ok(Spliced {
        engine,
        agents: found.agents.iter().filter_map(|&(place, _)| agents.own(place)).collect(),
        events: found.events.iter().filter_map(|&(place, _)| events.own(place)).collect(),
        old_reports,
        agents_gone: agents.lost,
        refitted,
        gold_added,
        gold_not_found,
    })
}
