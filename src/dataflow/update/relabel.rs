//! The labels while a batch is applied. Labels are only ever added.

use std::collections::BTreeMap;

use super::Changes;
use super::ledger::UNKNOWN;
use super::names::{NONE, Names, Placed, Renumbering};
use crate::dataflow::load::{Lexicon, Vocabulary, add_counts, name_labels};
use crate::dataflow::{Mesh, WorkerData};
use crate::error::{Error, Result};
use crate::input::{self, Labels};
use crate::remedy::FORM;
use crate::shard::MAX_LABELS;

/// A label's *place* is its index among the model's labels and the batch's together.
pub enum Relabelling<'a> {
    Listed(Labels),
    Partitioned {
        old: &'a Lexicon,
        names: Names,
        /// The own places of the new labels that a row adds, in order, with their names.
        added: Vec<(u32, String)>,
    },
}

/// From places and old indices to the new indices.
pub enum Relabelled {
    /// With the new index of each old label. A place is an index already.
    Listed(Vec<u32>),
    /// With that of each old label that an own answer or own gold has.
    Partitioned(foldhash::HashMap<u32, u32>, Renumbering),
}

impl<'a> Relabelling<'a> {
    /// Also returns where the label of each changed report is, and then that of each row of gold. The inner error is a
    /// fault of the changes.
    pub fn new(mesh: &mut Mesh, data: &'a WorkerData, changes: &Changes) -> Result<Result<(Self, Vec<Placed>)>> {
        let of_reports = changes.reports.iter().map(|([_, _, label], is_removed)| (label, *is_removed));
        let rows = of_reports.chain(changes.gold.iter().map(|[_, label]| (label, false)));
        let Some(candidates) = &data.candidates else {
            let spellings = rows.clone().filter(|(_, is_removed)| !is_removed).map(|(label, _)| (label.clone(), 1));
            let fitting = |counts: BTreeMap<String, u64>| data.labels.with(counts.clone()).map(|_| counts);
            let all = mesh.all_reduce(fitting(add_counts(BTreeMap::new(), spellings)), |all, more| {
                Some(add_counts(all?, more?))
            })?;
            let Some(labels) = all.and_then(|all| data.labels.with(all)) else {
                return Ok(Err(Error::data(format!(
                    "the model would have over {MAX_LABELS} labels, which its matrix cannot take; fit it again with {}",
                    FORM.of("candidates")
                ))));
            };
            let locate = |(label, _): (&String, bool)| Placed {
                place: labels.find(label).map_or(UNKNOWN, u32::from),
                old: data.labels.find(label).map_or(NONE, u32::from),
            };
            let placed = rows.map(locate).collect();
            return Ok(Ok((Self::Listed(labels), placed)));
        };
        let folded: Vec<String> = rows.clone().map(|(label, _)| input::fold(label)).collect();
        let (names, placed) = Names::place(mesh, &candidates.lexicon.folded, folded.iter())?;
        let new = rows.zip(&placed).filter(|((_, is_removed), placed)| !is_removed && placed.old == NONE);
        let added = name_labels(mesh, &names.partition, new.map(|((label, _), placed)| (placed.place, &**label, 1)))?;
        Ok(Ok((Self::Partitioned { old: &candidates.lexicon, names, added }, placed)))
    }

    /// Without `keeps_new`, the labels stay as they were.
    pub fn settle(self, mesh: &mut Mesh, data: &WorkerData, keeps_new: bool) -> Result<(Vocabulary, Relabelled)> {
        let (old, names, mut added) = match self {
            Self::Partitioned { old, names, added } => (old, names, added),
            Self::Listed(labels) => {
                let labels = if keeps_new { labels } else { data.labels.clone() };
                let of_old = data.labels.names.iter().map(|name| labels.find(name).map_or(NONE, u32::from)).collect();
                return Ok((Vocabulary::Listed(labels), Relabelled::Listed(of_old)));
            }
        };
        added.retain(|_| keeps_new);
        let used: Vec<(u32, i64)> = added.iter().map(|&(place, _)| (place, 1)).collect();
        let (folded, renumbering) = names.settle(mesh, &old.folded, &used, |_| 1)?;
        let mut added = added.into_iter().map(|(_, name)| name);
        let name = |source: &Option<u32>| {
            source.map_or_else(|| added.next().unwrap_or_default(), |source| old.names[source as usize].clone())
        };
        let lexicon = Lexicon { names: renumbering.sources.iter().map(name).collect(), folded };

        let shard = &data.shard;
        let of_gold = shard.gold.iter().map(|&(event, place)| shard.label_at(event as usize, place.into()));
        let held: foldhash::HashSet<u32> = (0..shard.reports.len())
            .map(|report| shard.label_of(report))
            .chain(of_gold)
            .chain(data.tallies.all().iter().map(|tally| tally.label))
            .collect();
        let partition = &old.folded.partition;
        let first = partition.range(mesh.index()).start;
        let inquiry = mesh.ask(held.iter().map(|&label| (partition.owner(label), label)))?;
        let indices = inquiry.answer(mesh, |label| renumbering.of_old[(label - first) as usize])?;
        let of_old = held.iter().copied().zip(indices).collect();
        Ok((Vocabulary::Partitioned(lexicon), Relabelled::Partitioned(of_old, renumbering)))
    }
}

impl Relabelled {
    pub fn of_places(&self, mesh: &mut Mesh, places: impl Iterator<Item = u32>) -> Result<Vec<u32>> {
        match self {
            Self::Listed(_) => Ok(places.collect()),
            Self::Partitioned(_, renumbering) => renumbering.of_places(mesh, places),
        }
    }

    #[inline]
    pub fn of_old(&self, index: u32) -> u32 {
        match self {
            Self::Listed(of_old) => of_old[index as usize],
            Self::Partitioned(of_old, _) => of_old[&index],
        }
    }
}
