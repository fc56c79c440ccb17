//! The labels while a batch is applied. Labels are only ever added.

use std::collections::BTreeMap;

use super::Changes;
use super::ledger::UNKNOWN;
use super::names::Names;
use crate::dataflow::lexicon::{Lexicon, Vocabulary};
use crate::dataflow::{Loaded, Mesh};
use crate::error::{Error, Result};
use crate::input::{self, Labels};
use crate::shard::MAX_LABELS;

/// A label's *place* is its index among the model's labels and the batch's together.
pub enum Relabelling {
    /// With the old index of each.
    Listed(Labels, Vec<Option<u16>>),
    /// With the name of each new label that a row adds, by its place.
    Spread(Names, BTreeMap<u32, String>),
}

/// From places and old indices to the new indices.
pub struct Relabelled {
    pub vocabulary: Vocabulary,
    /// The places of the new labels that are kept, and of those that are not.
    new: Vec<u32>,
    gone: Vec<u32>,
}

impl Relabelling {
    /// Also returns the place of the label of each changed report, and then of each row of gold. The inner error is a fault of the changes.
    pub fn new(mesh: &mut Mesh<'_>, data: &Loaded, changes: &Changes) -> Result<Result<(Self, Vec<u32>)>> {
        let rows =
            changes.reports.iter().map(|row| (&row.0[2], row.1)).chain(changes.gold.iter().map(|row| (&row[1], false)));
        let Some(candidates) = &data.candidates else {
            let mut spellings = BTreeMap::new();
            rows.clone().filter(|row| !row.1).for_each(|(label, _)| *spellings.entry(label.clone()).or_insert(0) += 1);
            let Some(labels) = data.labels.with(mesh.all_gather(&spellings)?.into_iter().flatten()) else {
                return Ok(Err(Error::data(format!(
                    "the model would have over {MAX_LABELS} labels, which its matrix cannot take; fit it again with --form candidates"
                ))));
            };
            let places = rows.map(|row| labels.find(row.0).map_or(UNKNOWN, u32::from)).collect();
            let old = labels.names.iter().map(|name| data.labels.find(name)).collect();
            return Ok(Ok((Self::Listed(labels, old), places)));
        };
        let folded: Vec<String> = rows.clone().map(|row| input::fold(row.0)).collect();
        let (names, places) = Names::place(mesh, &candidates.lexicon.spread, folded.iter())?;
        let added = rows.zip(&places).filter(|(row, place)| !row.1 && names.old_index(**place).is_none());
        let mut spellings: BTreeMap<u32, BTreeMap<String, u64>> = BTreeMap::new();
        for (place, text) in
            mesh.all_gather(&added.map(|(row, &place)| (place, row.0.clone())).collect::<Vec<_>>())?.concat()
        {
            *spellings.entry(place).or_default().entry(text).or_default() += 1;
        }
        let best = |counts: &BTreeMap<String, u64>| {
            Some(input::best_spelling(counts.iter().map(|(text, &count)| (&**text, count)))?.to_owned())
        };
        let added = spellings.iter().filter_map(|(&place, counts)| Some((place, best(counts)?))).collect();
        Ok(Ok((Self::Spread(names, added), places)))
    }

    pub fn old_index(&self, place: u32) -> Option<u32> {
        match self {
            Self::Listed(_, old) => old.get(place as usize).copied().flatten().map(u32::from),
            Self::Spread(names, _) => names.old_index(place),
        }
    }

    /// Without `keeps_new`, the labels stay as they were.
    pub fn settle(self, mesh: &mut Mesh<'_>, data: &Loaded, keeps_new: bool) -> Result<Relabelled> {
        let (names, mut added, old) = match (self, &data.candidates) {
            (Self::Spread(names, added), Some(candidates)) => (names, added, &candidates.lexicon),
            (Self::Listed(labels, old), _) if keeps_new => {
                let new = (0..).zip(old).filter(|row| row.1.is_none()).map(|row| row.0).collect();
                return Ok(Relabelled { vocabulary: Vocabulary::Listed(labels), new, gone: Vec::new() });
            }
            _ => {
                return Ok(Relabelled {
                    vocabulary: Vocabulary::Listed(data.labels.clone()),
                    new: Vec::new(),
                    gone: Vec::new(),
                });
            }
        };
        let own = names.partition.range(mesh.index());
        added.retain(|place, _| keeps_new && own.contains(place));
        let used: Vec<(u32, i64)> = added.keys().map(|&place| (place, 1)).collect();
        let (settled, mut added) = (names.settle(mesh, &old.spread, &used, |_| 1)?, added.into_values());
        let name = |source: &Option<u32>| {
            source.map_or_else(|| added.next().unwrap_or_default(), |source| old.names[source as usize].clone())
        };
        let lexicon = Lexicon { names: settled.sources.iter().map(name).collect(), spread: settled.spread };
        Ok(Relabelled { vocabulary: Vocabulary::Spread(lexicon), new: settled.new, gone: settled.gone })
    }
}

impl Relabelled {
    pub fn of_place(&self, place: u32) -> u32 {
        place - self.gone.partition_point(|&gone| gone < place) as u32
    }

    #[inline]
    pub fn of_old(&self, index: u32) -> u32 {
        // The new label with `before` others before it follows `place - before` old ones.
        let (mut before, mut high) = (0, self.new.len());
        while before < high {
            let middle = (before + high) / 2;
            if self.new[middle] - middle as u32 <= index { before = middle + 1 } else { high = middle }
        }
        self.of_place(index + before as u32)
    }

    pub fn len(&self) -> usize {
        match &self.vocabulary {
            Vocabulary::Listed(labels) => labels.names.len(),
            Vocabulary::Spread(lexicon) => lexicon.spread.partition.total() as usize,
        }
    }
}
