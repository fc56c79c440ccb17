//! Brings a fitted model up to date.
//!
//! The ids of a batch of changes are placed among the model's ([`names`]). A differential dataflow consolidates the
//! changes and derives what they disturb ([`ledger`]). The shard and the state are spliced ([`splice`]), and the
//! blocs are looked for again where the batch calls for it ([`rescreen`]). Then the disturbance spreads for as long as beliefs move ([`spread`]).

mod ledger;
mod names;
mod relabel;
mod rescreen;
mod splice;
mod spread;
mod verdicts;

use serde::{Deserialize, Serialize};

use super::{Engine, Mesh};
use crate::error::{Error, Result, quoted};
use crate::input::Tables;
use crate::settings::Settings;
use ledger::{Key, Verdict};
use names::Names;
use relabel::Relabelling;
use splice::Known;
pub use verdicts::{Changed, Verdicts};

/// One worker's part of a batch. Any worker can have any row.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Changes {
    /// Agent, event and label, and whether the row is removed.
    pub reports: Vec<([String; 3], bool)>,
    pub links: Vec<([String; 2], bool)>,
    /// Rows of agent and group that replace the model's, on all workers or on none.
    #[serde(skip)]
    pub groups: Option<Vec<[String; 2]>>,
    /// Events with their known labels, which replace any that the model has for them.
    #[serde(skip)]
    pub gold: Vec<[String; 2]>,
}

impl Changes {
    pub fn take(&mut self, tables: &Tables, removed: bool) {
        let agent = |handle: u32| tables.agents.id(handle).to_string();
        let label = |handle: u32| tables.labels.counted[handle as usize].0.clone();
        self.reports.extend(
            tables
                .reports
                .iter()
                .flatten()
                .map(|row| ([agent(row.agent), tables.events.id(row.event).to_string(), label(row.label)], removed)),
        );
        let gold = &tables.gold;
        self.gold.extend(
            gold.rows.iter().map(|&[event, label]| {
                [gold.events.id(event).to_string(), gold.labels.counted[label as usize].0.clone()]
            }),
        );
        self.links.extend(tables.links.iter().flatten().map(|link| (link.map(agent), removed)));
    }
}

/// What a batch has done, over all workers.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Applied {
    pub reports_added: u64,
    pub reports_removed: u64,
    pub links_added: u64,
    pub links_removed: u64,
    pub reports_already_there: u64,
    pub links_already_there: u64,
    pub reports_not_found: u64,
    pub links_not_found: u64,
    pub agents_disturbed: u64,
    pub events_disturbed: u64,
    /// Those left with no report and no link.
    pub agents_gone: u64,
    /// How often an agent was worked out afresh, and in how many waves.
    pub agents_revised: u64,
    pub waves: u64,
    pub gold_added: u64,
    /// Rows of gold for events that the model does not have.
    pub gold_not_found: u64,
    /// The labels or the gold are others, a graph has come or gone, or the fit rests on many reports that have turned out to be
    /// in concert. So the model has to start again.
    pub refitted: bool,
    /// Blocs were looked for again, and so many reports have come to count otherwise.
    pub screened: bool,
    pub reports_reweighed: u64,
}

impl Applied {
    pub fn rows(&self) -> u64 {
        self.reports_added + self.reports_removed + self.links_added + self.links_removed
    }
}

/// The engine for the changed data, or `None` if nothing changes. The old one is left as it was.
///
/// Blocs are looked for again if at least `screen_at` rows change, or if the changes look like a bloc's.
/// The inner error is a fault of the changes, which all workers have.
pub fn apply(
    mesh: &mut Mesh<'_>,
    old: &mut Engine,
    settings: &Settings,
    changes: &Changes,
    screen_at: u64,
) -> Result<Result<(Option<Engine>, Applied)>> {
    let data = std::sync::Arc::clone(&old.data);
    let (labels, label_places) = match Relabelling::new(mesh, &data, changes)? {
        Ok(placed) => placed,
        Err(error) => return Ok(Err(error)),
    };
    let agent_ids = changes.reports.iter().map(|row| &row.0[0]).chain(changes.links.iter().flat_map(|row| &row.0));
    let (agents, agent_places) = Names::place(mesh, &data.agents, agent_ids)?;
    let (events, event_places) = Names::place(
        mesh,
        &data.events,
        changes.reports.iter().map(|row| &row.0[1]).chain(changes.gold.iter().map(|row| &row[0])),
    )?;
    let gold = event_places.iter().zip(&label_places).zip(0usize..).skip(changes.reports.len());
    let gold = gold.map(|((&event, &label), row)| (event, label, changes.gold[row - changes.reports.len()][0].clone()));
    let mut gold = mesh.all_gather(&gold.collect::<Vec<_>>())?.concat();
    gold.sort_unstable();
    gold.dedup();
    if let Some(twice) = gold.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Ok(Err(Error::data(format!(
            "the event {} has two different gold labels; keep one",
            quoted(&twice[0].2)
        ))));
    }
    let gold: Vec<[u32; 2]> = gold.into_iter().map(|row| [row.0, row.1]).collect();

    let (reporters, link_ends) = agent_places.split_at(changes.reports.len());
    let mut asked: Vec<(Key, bool)> = Vec::new();
    for ((((_, removed), &agent), &event), label) in
        changes.reports.iter().zip(reporters).zip(&event_places).zip(label_places)
    {
        asked.push(((agent, event, label), *removed));
    }
    for ((_, removed), &[a, b]) in changes.links.iter().zip(link_ends.as_chunks().0) {
        asked.extend([((a, b, ledger::LINK), *removed), ((b, a, ledger::LINK), *removed)]);
    }
    let is_held = |(agent, other, label): Key| {
        let (shard, agent) = (&data.shard, agents.old_index(agent)? - data.shard.agents.first);
        if label == ledger::LINK {
            return shard
                .neighbours(agent as usize)
                .binary_search_by_key(&agents.old_index(other)?, |&m| shard.agents.global[m as usize])
                .ok();
        }
        let (reports, wanted) =
            (shard.reports.of(agent as usize), (events.old_index(other)?, labels.old_index(label)?));
        let start = reports.start
            + shard.reports.events[reports.clone()]
                .partition_point(|&event| shard.events.global[event as usize] < wanted.0);
        let on_event =
            (start..reports.end).take_while(|&i| shard.events.global[shard.reports.events[i] as usize] == wanted.0);
        on_event.into_iter().find(|&i| shard.label_of(i) == wanted.1)
    };
    let found = ledger::consolidate(mesh, asked, [&agents.partition, &events.partition], |key| is_held(key).is_some())?;

    let count = |verdict: Verdict, is_link: bool| {
        found
            .rows
            .iter()
            .filter(|(key, v)| *v == verdict && (key.2 == ledger::LINK) == is_link && (!is_link || key.0 < key.1))
            .count() as u64
    };
    let verdicts = [Verdict::Added, Verdict::Removed, Verdict::AlreadyThere, Verdict::NotFound];
    let [reports_added, reports_removed, reports_already_there, reports_not_found] =
        mesh.count(verdicts.map(|verdict| count(verdict, false)))?;
    let [links_added, links_removed, links_already_there, links_not_found] =
        mesh.count(verdicts.map(|verdict| count(verdict, true)))?;
    let [agents_disturbed, events_disturbed] = mesh.count([found.agents.len() as u64, found.events.len() as u64])?;
    let mut applied = Applied {
        reports_added,
        reports_removed,
        links_added,
        links_removed,
        reports_already_there,
        links_already_there,
        reports_not_found,
        links_not_found,
        agents_disturbed,
        events_disturbed,
        ..Applied::default()
    };
    if applied.rows() == 0 && screen_at > 0 {
        return Ok(Ok((None, applied)));
    }
    if data.shard.sizes.reports + reports_added == reports_removed {
        return Ok(Err(Error::data("the changes would leave no report; delete the model instead")));
    }
    let labels = labels.settle(mesh, &data, applied.rows() > 0 || !gold.is_empty())?;
    let mut spliced = splice::splice(
        mesh,
        old,
        settings,
        labels,
        [agents, events],
        &found,
        Known { groups: changes.groups.as_deref(), gold: &gold },
    )?;
    [applied.gold_added, applied.gold_not_found] = spliced.gold;
    applied.screened = spliced.refitted
        || data.candidates.is_some()
        || applied.rows() >= screen_at
        || rescreen::is_called_for(mesh, &mut spliced)?;
    if applied.screened && !spliced.refitted {
        applied.reports_reweighed = rescreen::rescreen(mesh, &mut spliced, settings)?;
    }
    let mut engine = spliced.engine;
    (applied.agents_gone, applied.refitted) = (spliced.agents_gone, spliced.refitted);
    if !applied.refitted && data.candidates.is_some() {
        (applied.rows() + applied.reports_reweighed > 0).then(|| engine.rebuild(mesh)).transpose()?;
        engine.total_evidence(mesh)?;
    } else if !applied.refitted {
        [applied.agents_revised, applied.waves] = spread::spread(mesh, &mut engine, spliced.agents, spliced.events)?;
    }
    Ok(Ok((Some(engine), applied)))
}
