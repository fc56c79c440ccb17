//! Checks the inputs against each other, to catch columns that were chosen wrongly.
//!
//! For example, if the ids in a graph's first two columns never report but those in two other columns do, the graph
//! should be read by those. The rules are in [`id_checks`]. This module looks up the ids that they ask about on all
//! workers.

use std::collections::BTreeSet;

use corroborate_core::error::{Error, Result, quoted};
use corroborate_core::remedy::COLUMNS;
use corroborate_core::shard::{Id, MAX_LABELS};
use corroborate_input::id_checks::{self, Verdict};
use corroborate_input::{ChosenBy, GraphColumns, IdEvidence, Kind, Tables, fold};
use corroborate_mesh::Mesh;

use super::files::RawRows;
use crate::dataflow::load::collectives::{any_of_each, smallest};
use crate::dataflow::load::data::WorkerData;
use crate::dataflow::load::known_labels::KnownFile;
use crate::dataflow::load::vocabulary::unreported;

/// The maximum number of files of one kind that are checked.
const MAX_TABLES: usize = 64;

/// A sample of the ids in one input table, with the name that messages use for the table.
struct TableSample {
    name: String,
    kind: Kind,
    evidence: IdEvidence,
}

/// The result of checks that have not refused the data.
#[derive(Default)]
pub struct CrossCheck {
    pub warnings: Vec<String>,
    /// Other columns by which the graph should be read again, and the reason.
    pub instead: Option<(GraphColumns, String)>,
}

/// Keeps the ids for which `test` is true on any worker. All workers must pass the same ids.
fn held_anywhere(mesh: &mut Mesh, ids: BTreeSet<String>, test: impl Fn(&str) -> bool) -> Result<BTreeSet<String>> {
    let held = any_of_each(mesh, ids.iter().map(|id| test(id)))?;
    Ok(ids.into_iter().zip(held).filter_map(|(id, is_held)| is_held.then_some(id)).collect())
}

fn of_kind(tables: &[TableSample], kind: Kind) -> impl Iterator<Item = &TableSample> + Clone {
    tables.iter().filter(move |table| table.kind == kind)
}

/// Checks the graphs' columns. `agents` has those of the sampled ids that have reports.
fn judge_links(tables: &[TableSample], agents: &BTreeSet<String>) -> Result<CrossCheck> {
    let mut found = CrossCheck::default();
    for TableSample { name, evidence, .. } in of_kind(tables, Kind::Graph) {
        match id_checks::of_links(evidence, &|id| agents.contains(id)) {
            Verdict::Holds => {}
            Verdict::Doubtful(warning) => found.warnings.push(format!("{name}: {warning}")),
            Verdict::Otherwise(columns, why) => {
                found.instead = found.instead.or(Some((columns, format!("{name}: {why}"))))
            }
            Verdict::Refuted(problem) => return Err(Error::in_file(Some(name.clone()), problem)),
        }
    }
    Ok(found)
}

/// Checks the rows that were read, unless some had to be discarded. In an update, the ids of the `model` count too.
pub fn cross_check(mesh: &mut Mesh, read: &mut RawRows, model: Option<&WorkerData>) -> Result<CrossCheck> {
    let RawRows { tables: rows, account } = read;
    if mesh.any(rows.sketches.is_some())? {
        return Ok(CrossCheck::default());
    }
    let in_memory = mesh.all_gather(std::mem::take(&mut rows.evidence))?;
    let in_memory = in_memory.into_iter().map(|(kind, ids)| (format!("the {kind:?}").to_lowercase(), kind, ids));
    let in_files = account.notes.iter().filter_map(|note| Some((note.path.clone(), note.kind, note.evidence.clone()?)));
    let mut seen = [0; Kind::COUNT];
    let mut merged: Vec<TableSample> = Vec::new();
    for part in in_memory.chain(in_files).map(|(name, kind, evidence)| TableSample { name, kind, evidence }) {
        seen[part.kind as usize] += 1;
        // The parts of one graph are judged together.
        let mut graphs = merged.iter_mut().filter(|table| table.kind == Kind::Graph && part.kind == Kind::Graph);
        if seen[part.kind as usize] <= MAX_TABLES && !graphs.any(|graph| graph.evidence.absorb(&part.evidence)) {
            merged.push(part);
        }
    }
    let tables = &merged;
    let asked: BTreeSet<String> =
        of_kind(tables, Kind::Graph).flat_map(|table| id_checks::questions(&table.evidence)).collect();
    let reporters = rows.reporters_among(asked.iter().filter_map(|id| rows.agents.find(id.as_bytes())));
    // The role is 0 for an agent, and 1 for an event.
    let in_model = |role: usize, id: &str| {
        model.is_some_and(|data| [&data.agents, &data.events][role].ids.find(Id::parse(id.as_bytes())).is_some())
    };
    let is_reporter = |id: &str| rows.agents.find(id.as_bytes()).is_some_and(|agent| reporters.contains(&agent));
    let mut found = judge_links(tables, &held_anywhere(mesh, asked, |id| in_model(0, id) || is_reporter(id))?)?;

    // An id such as "7.0" beside the id "7" suggests that some program has written whole numbers as floats.
    for (role, name) in ["agent", "event"].into_iter().enumerate() {
        let floats = || of_kind(tables, Kind::Reports).filter_map(|table| Some((table, table.evidence.ids.get(role)?)));
        let floats = || floats().flat_map(|(table, ids)| id_checks::floats(ids).map(move |pair| (table, pair)));
        let is_id = |id: &str| [&rows.agents, &rows.events][role].contains(id.as_bytes()) || in_model(role, id);
        let twins = held_anywhere(mesh, floats().map(|(_, (_, whole))| whole.into()).collect(), is_id)?;
        if let Some((table, (float, whole))) = floats().find(|(_, (_, whole))| twins.contains(*whole)) {
            let cause = format!("the {name} {} is written as {} elsewhere", quoted(float), quoted(whole));
            if table.evidence.chosen != ChosenBy::User {
                let problem =
                    format!("{cause}; write the ids alike, or if they are two, name the columns with {COLUMNS}");
                return Err(Error::in_file(Some(table.name.clone()), problem));
            }
            found.warnings.push(format!("{}: {cause}, and they are taken as two", table.name));
        }
    }
    Ok(found)
}

/// Checks that the gold labels of a batch occur in the model or in the batch's reports. Returns the warnings.
pub fn check_new_gold(mesh: &mut Mesh, model: &WorkerData, rows: &Tables, is_label_named: bool) -> Result<Vec<String>> {
    if model.labels.names.is_empty() {
        return Ok(Vec::new());
    }
    let spellings: Vec<String> = rows.gold.labels.counted.iter().map(|(label, _)| label.clone()).collect();
    let new = spellings.iter().filter(|label| model.labels.find(label).is_none()).cloned();
    let new = BTreeSet::from_iter(smallest(mesh, MAX_LABELS, new)?);
    let in_batch: BTreeSet<String> = rows.labels.counted.iter().map(|(label, _)| fold(label)).collect();
    let unknown = &new - &held_anywhere(mesh, new.clone(), |label| in_batch.contains(&fold(label)))?;
    let is_reported = rows.gold.rows.iter().map(|&[_, label]| !unknown.contains(&spellings[label as usize]));
    let file = KnownFile { kind: Kind::Gold, path: None, is_label_named };
    let warning = file.check(mesh, &spellings, &model.labels.names, is_reported)?;
    Ok(warning.into_iter().chain(unreported(&unknown)).collect())
}
