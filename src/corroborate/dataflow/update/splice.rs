//! Builds the shard for the changed data, and copies the model's state for all rows that remain.

use std::collections::BTreeMap;
use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_core::shard::{BitSet, MAX_LABELS, Sizes, SlotIndices};
use corroborate_core::splice::RowCopies;
use corroborate_core::table::ReportTable;
use corroborate_mesh::Mesh;
use corroborate_model::Per;
use corroborate_model::settings::Form;

use super::applied::Applied;
use super::consolidate::NetChanges;
use super::edits::{self, NewIndices};
use super::merged_ids::{MergedIds, Renumbering};
use super::prepare::PreparedBatch;
use super::relabel;
use crate::dataflow::load::{Groups, PartitionedIds, RareLabels, SortedData};
use crate::dataflow::rounds::columns_of;
use crate::dataflow::{Engine, WorkerData};

/// The engine that an update starts from.
pub enum OldEngine<'a> {
    /// It is left unchanged, and can still be used afterwards.
    Kept(&'a mut Engine),
    /// Its data, and later its state, are freed as soon as they have been copied. This lowers the peak memory.
    Consumed(Box<Engine>),
}

impl OldEngine<'_> {
    pub fn engine(&self) -> &Engine {
        match self {
            Self::Kept(engine) => engine,
            Self::Consumed(engine) => engine,
        }
    }

    pub fn engine_mut(&mut self) -> &mut Engine {
        match self {
            Self::Kept(engine) => engine,
            Self::Consumed(engine) => engine,
        }
    }
}

/// An engine for the changed data, whose state does not reflect the changes yet.
pub struct Spliced {
    pub engine: Engine,
    /// The local agents and events that the batch has disturbed, unless they were dropped.
    pub agents: Vec<u32>,
    pub events: Vec<u32>,
    /// The local reports that the old data also had.
    pub old_reports: BitSet,
}

/// What is still needed from the old data after it has been freed.
struct OldLayout {
    /// The number of local reports in the shard.
    reports: usize,
    /// The positions in the table of the reports that were set aside.
    set_aside: Vec<usize>,
    matrix: Vec<String>,
    sizes: Sizes,
    form: Form,
    rare: RareLabels,
}

fn set_aside_positions(data: &WorkerData) -> Vec<usize> {
    data.set_aside.reports.iter().map(|report| report.position as usize).collect()
}

impl OldLayout {
    fn of(data: &WorkerData) -> Self {
        Self {
            reports: data.shard.reports.len(),
            set_aside: set_aside_positions(data),
            matrix: data.matrix.names.clone(),
            sizes: data.sizes,
            form: data.shard.form(),
            rare: data.rare.clone(),
        }
    }

    /// Turns moves between the old and new tables into moves between the shards, which lack the reports that are set
    /// aside. If both shards have the same matrix, a report that stays is set aside in both or in neither.
    fn moves_in_shard(&self, mut moved: RowCopies, new: &WorkerData) -> RowCopies {
        let in_shard = |set_aside: &[usize], position: usize| position - set_aside.partition_point(|&at| at < position);
        let (old, new) = (&self.set_aside, &set_aside_positions(new));
        for [from, to, rows] in &mut moved.0 {
            let start = in_shard(old, *from);
            (*from, *to, *rows) = (start, in_shard(new, *to), in_shard(old, *from + *rows) - start);
        }
        moved
    }

    /// A model keeps its form, so a matrix must refuse too many labels.
    fn form_for(&self, labels: usize) -> Result<Form> {
        if self.form == Form::Matrix && labels > MAX_LABELS { Err(relabel::too_many_labels()) } else { Ok(self.form) }
    }
}

/// Drops the agents and events that are left without any answer or link, and gives the others their new indices.
fn renumber(
    mesh: &mut Mesh,
    data: &WorkerData,
    [agents, events]: [MergedIds; 2],
    net: &NetChanges,
) -> Result<[(PartitionedIds, Renumbering); 2]> {
    // An answer that does not count as a report is still a row that the batch can remove.
    let mut of_agents = BTreeMap::new();
    let mut of_events = BTreeMap::new();
    let uncounted = data.history.uncounted().into_iter().map(|(agent, event)| {
        *of_agents.entry(agent as usize).or_insert(0) += 1;
        (data.events.partition.owner(event), event)
    });
    mesh.shuffle(uncounted, |event| *of_events.entry((event - data.shard.events.first) as usize).or_insert(0) += 1)?;
    let rows_of_agent =
        |agent: usize| data.reports_by(agent) + data.shard.link_ends(agent).len() + of_agents.get(&agent).unwrap_or(&0);
    let rows_of_event = |event: usize| data.reports_on(event) as usize + of_events.get(&event).unwrap_or(&0);
    Ok([
        agents.renumber(mesh, &data.agents, &net.agents, rows_of_agent)?,
        events.renumber(mesh, &data.events, &net.events, rows_of_event)?,
    ])
}

/// Copies the old reports and links into a table, with their new indices.
fn old_table(mesh: &mut Mesh, old: &WorkerData, new: &NewIndices) -> Result<ReportTable> {
    let agents = &old.agent_routes.replicate(mesh, new.agents.of_old.clone(), 1)?;
    let events = &old.event_routes.replicate(mesh, new.events.of_old.clone(), 1)?;
    Ok(old.to_table(0..old.shard.local_agents(), SlotIndices { agents, events }, |label| new.labels.of_old(label)))
}

/// Returns the local gold events with their labels, in the new indices. The `added` rows replace old ones.
fn merge_gold(
    mesh: &mut Mesh,
    old: &WorkerData,
    NewIndices { events, labels, .. }: &NewIndices,
    added: &[[u32; 2]],
    applied: &mut Applied,
) -> Result<Vec<(u32, u32)>> {
    let mut gold = BTreeMap::new();
    for &(event, position) in &old.shard.gold {
        let label = labels.of_old(old.label_at(event as usize, position.into()));
        gold.extend(events.local_of_old(event).map(|event| (event, label)));
    }
    let (mut new, mut not_found) = (0, 0);
    for (&[event, _], label) in added.iter().zip(labels.of_merged(mesh, added.iter().map(|&[_, label]| label))?) {
        match events.local(event) {
            Some(event) => new += u64::from(gold.insert(event, label) != Some(label)),
            None => not_found += 1,
        }
    }
    [applied.gold_added, applied.gold_not_found] = mesh.count([new, not_found])?;
    Ok(gold.into_iter().collect())
}

/// Builds the engine for the changed data, and records in `applied` what this step finds.
pub fn splice(mesh: &mut Mesh, mut old: OldEngine<'_>, batch: PreparedBatch, applied: &mut Applied) -> Result<Spliced> {
    let PreparedBatch { agents, events, vocabulary, labels, net, counts_again, gold, groups } = batch;
    let (round, data) = (old.engine().round, Arc::clone(&old.engine().data));
    let settings = old.engine().settings.clone();
    let earlier_blocs = old.engine_mut().blocs_for_update(mesh)?;
    let mut consumed_state;
    let (old_model, old_tables) = match old {
        OldEngine::Kept(engine) => (&mut engine.model, &mut engine.tables),
        OldEngine::Consumed(engine) => {
            consumed_state = (engine.model, engine.tables);
            (&mut consumed_state.0, &mut consumed_state.1)
        }
    };
    let old_columns = columns_of(&mut **old_model, old_tables, data.cells_per());

    // 1. Copy the old data into the new indices, and free it.
    let [(agent_ids, agents), (event_ids, events)] = renumber(mesh, &data, [agents, events], &net)?;
    let new = NewIndices { agents, events, labels };
    let mut table = old_table(mesh, &data, &new)?;
    let gold = merge_gold(mesh, &data, &new, &gold, applied)?;
    let member = |(agent, group): &(u32, String)| Some((new.agents.local_of_old(*agent)?, group.clone()));
    let groups = match groups {
        Some(rows) => Groups::from_rows(mesh, rows, &agent_ids)?,
        None => Groups::new(mesh, data.groups.local.iter().filter_map(member).collect())?,
    };
    groups.check(mesh, &agent_ids, None)?;
    let old = OldLayout::of(&data);
    drop(data);

    // 2. Merge the batch into the table.
    let merged = table.merge(&new.agents.sources, &edits::of(mesh, &net, &new, counts_again)?);
    let switched_events =
        mesh.shuffled(merged.switched.iter().map(|&(_, event)| (event_ids.partition.owner(event), event)))?;
    let [switched, revived] = mesh.count([merged.switched.len() as u64, merged.revived])?;
    let is_unchanged = applied.rows() + applied.gold_added + switched == 0 && vocabulary.len() == old.sizes.labels;
    // A superseded label that is given again counts as an added report.
    applied.reports_added += revived;
    applied.reports_already_there -= revived;
    applied.voices_turned = switched.saturating_sub(revived);
    applied.conflicts = mesh.total(merged.counts)?;
    applied.agents_gone = new.agents.lost;

    // 3. Build the shard. Merely opening a model must not change it, even if an earlier release has fitted its rare
    //    labels.
    let rare = if is_unchanged {
        Some(old.rare.clone())
    } else {
        settings.values().keep_rare_labels.then(RareLabels::default)
    };
    let mut sorted =
        SortedData { agents: agent_ids, events: event_ids, vocabulary, block_size: 1, table, gold, groups };
    if applied.reports_removed + applied.gold_added > 0 {
        relabel::drop_unused(mesh, &mut sorted)?;
    }
    let mut data = WorkerData::new(mesh, sorted, rare, &|labels| old.form_for(labels))?;
    data.earlier_blocs = { earlier_blocs }.moved(&new.agents.sources);
    let data = Arc::new(data);

    // 4. Copy the state of the rows that remain.
    applied.refitted =
        applied.gold_added > 0 || data.matrix.names != old.matrix || (data.sizes.links > 0) != (old.sizes.links > 0);
    let of_reports = old.moves_in_shard(merged.moved, &data);
    let mut engine = Engine::with_replicas(mesh, data, &settings)?;
    if !applied.refitted {
        let (of_agents, of_events) = (RowCopies::of(&new.agents.sources), RowCopies::of(&new.events.sources));
        for (from, to) in old_columns.into_iter().zip(engine.columns()) {
            match from.per {
                Per::Agent => of_agents.apply(from.bytes, new.agents.of_old.len(), to.bytes),
                Per::Report => of_reports.apply(from.bytes, old.reports, to.bytes),
                Per::Event => of_events.apply(from.bytes, new.events.of_old.len(), to.bytes),
                // The state of candidates is rebuilt later, unless no row has changed.
                Per::Candidate if from.bytes.len() != to.bytes.len() => {}
                Per::Job | Per::Candidate => to.bytes.copy_from_slice(from.bytes),
            }
        }
        engine.resume(mesh, round)?;
    }

    let mut old_reports = BitSet::default();
    of_reports.0.iter().flat_map(|&[_, to, rows]| to..to + rows).for_each(|report| old_reports.insert(report as u32));
    let disturbed_agents = net.agents.iter().filter_map(|&(agent, _)| new.agents.local(agent));
    let disturbed_events = net.events.iter().filter_map(|&(event, _)| new.events.local(event));
    Ok(Spliced {
        engine,
        agents: disturbed_agents.chain(merged.switched.iter().map(|&(agent, _)| agent)).collect(),
        events: disturbed_events.chain(switched_events.iter().map(|event| event - new.events.first)).collect(),
        old_reports,
    })
}
