//! Makes the shard and the state for the changed data, by copying all that stays.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ledger::{Found, LINK, Verdict};
use super::names::{Names, Renumbering};
use super::relabel::Relabelled;
use crate::dataflow::{Engine, Loaded, Mesh, Parts};
use crate::error::Result;
use crate::input::Counts;
use crate::model::Per;
use crate::settings::Settings;
use crate::shard::build::Rows;
use crate::shard::{BitSet, Shard, Sizes};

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
    pub gold: [u64; 2],
}

/// What the user knows.
pub struct Known<'a> {
    /// Rows of agent and group, in place of the model's.
    pub groups: Option<&'a [[String; 2]]>,
    /// The places of events and of their labels, on every worker.
    pub gold: &'a [[u32; 2]],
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

fn merge(old: &Shard, [agents, events]: [&Renumbering; 2], first: u32, labels: &Relabelled, found: &Found) -> Merged {
    let (agent_of, event_of) = (agents.of_old(&old.agents.global), events.of_old(&old.events.global));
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
    // A row that leads to an agent or event that has gone is known by that, and needs no edit.
    let edit = |&((agent, other, label), verdict): &(_, Verdict)| {
        let other = if label == LINK { agents } else { events }.of_place(other)?;
        matches!(verdict, Verdict::Added | Verdict::Removed).then_some((
            agents.of_place(agent)? - first,
            (label == LINK, other, if label == LINK { LINK } else { labels.of_place(label) }),
            verdict,
        ))
    };
    let edits: Vec<_> = found.rows.iter().filter_map(edit).collect();
    let (mut edits, mut disturbed) =
        (&edits[..], found.agents.iter().filter_map(|row| Some(agents.of_place(row.0)? - first)).peekable());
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
        entries.extend(neighbours.map(|other| ((true, other, LINK), None)));
        entries.extend(
            old_events
                .zip(old_labels)
                .zip(reports)
                .map(|((event, label), report)| ((false, event, label), Some(report))),
        );
        entries.extend(own.iter().map(|edit| (edit.1, None)));
        entries.sort_unstable();
        // A row that is removed now stands twice.
        for same in entries.chunk_by(|a, b| a.0 == b.0) {
            match *same {
                [((_, u32::MAX, _), _)] | [] | [_, _, ..] => {}
                [((true, other, _), _)] => merged.links.values.push(other),
                [((false, event, label), report)] => {
                    report.into_iter().for_each(|report| merged.reports.add(report, merged.labels.len(), 1));
                    merged.events.values.push(event);
                    merged.labels.push(label);
                }
            }
        }
    }
    merged.links.starts.push(merged.links.values.len() as u32);
    merged.events.starts.push(merged.events.values.len() as u32);
    merged
}

pub fn splice(
    mesh: &mut Mesh<'_>,
    old: &mut Engine,
    settings: &Settings,
    labels: Relabelled,
    [agents, events]: [Names; 2],
    found: &Found,
    known: Known<'_>,
) -> Result<Spliced> {
    let data = Arc::clone(&old.data);
    let was = &data.shard;
    let agents = agents
        .settle(mesh, &data.agents, &found.agents, |agent| was.reports.of(agent).len() + was.link_ends(agent).len())?;
    let events = events.settle(mesh, &data.events, &found.events, |event| was.event_reports[event] as usize)?;
    let own = [&agents, &events].map(|ids| ids.spread.partition.range(mesh.index()));
    let merged = merge(was, [&agents, &events], own[0].start, &labels, found);

    let [reports, link_ends] = mesh.count([merged.labels.len() as u64, merged.links.values.len() as u64])?;
    let sizes = Sizes {
        agents: agents.spread.partition.total(),
        events: events.spread.partition.total(),
        labels: labels.len(),
        reports,
        links: link_ends / 2,
    };
    let still_there = |ids: &Renumbering, places: &[(u32, i64)], first: u32| {
        places.iter().filter_map(|row| Some(ids.of_place(row.0)? - first)).collect()
    };
    let (disturbed_agents, disturbed_events) =
        (still_there(&agents, &found.agents, own[0].start), still_there(&events, &found.events, own[1].start));
    let gold = events.of_old(&was.gold.iter().map(|gold| gold.0 + was.events.first).collect::<Vec<_>>());
    let gold = gold
        .into_iter()
        .zip(&was.gold)
        .filter(|gold| gold.0 != u32::MAX)
        .map(|(event, old)| (event - own[1].start, labels.of_old(was.label_at(old.0 as usize, old.1.into()))));
    let (mut gold, mut added): (BTreeMap<u32, u32>, _) = (gold.collect(), 0);
    let found_events =
        known.gold.iter().filter_map(|&[event, label]| Some((events.of_place(event)?, labels.of_place(label))));
    for (event, label) in found_events.clone().filter(|row| own[1].contains(&row.0)) {
        added += u64::from(gold.insert(event - own[1].start, label) != Some(label));
    }
    let new_gold = [mesh.count([added])?[0], (known.gold.len() - found_events.count()) as u64];
    let parts = Parts {
        sizes,
        neighbours: merged.links,
        events: merged.events,
        labels: merged.labels,
        gold: gold.into_iter().collect(),
    };

    let (of_agents, of_events, agents_gone) = (Copies::of(&agents.sources), Copies::of(&events.sources), agents.lost());
    let members = agents.of_old(&data.groups.iter().map(|row| row.0 + was.agents.first).collect::<Vec<_>>());
    let mut loaded = Loaded::new(mesh, parts, [agents.spread, events.spread], labels.vocabulary, Counts::default())?;
    loaded.shard.block_size = 1;
    let members = members.into_iter().zip(&data.groups).filter(|row| row.0 != u32::MAX);
    loaded.groups = members.map(|(agent, row)| (agent - own[0].start, row.1.clone())).collect();
    known.groups.map(|rows| loaded.take_groups(mesh, rows.into(), None)).transpose()?;
    let mut engine = Engine::new(mesh, Arc::new(loaded), settings)?;
    let refitted = new_gold[0] > 0
        || was.claims.is_none() && sizes.labels != was.sizes.labels
        || (sizes.links == 0) != (was.sizes.links == 0);
    if !refitted {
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
        agents: disturbed_agents,
        events: disturbed_events,
        old_reports,
        agents_gone,
        refitted,
        gold: new_gold,
    })
}
