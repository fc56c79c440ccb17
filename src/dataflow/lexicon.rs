//! Labels that are too many for a list on every worker. They are partitioned as ids are.

use std::collections::BTreeMap;

use super::Mesh;
use super::intern::{self, Spread};
use crate::error::{Result, listed};
use crate::input::{self, Dictionary, Labels};
use crate::shard::MAX_LABELS;

/// The labels of a data set. A label's index is its place in the list, or in the lexicon.
pub enum Vocabulary {
    Listed(Labels),
    Spread(Lexicon),
}

pub struct Lexicon {
    /// What the spellings of each label have in common.
    pub spread: Spread,
    /// The name of each own label.
    pub names: Vec<String>,
}

/// Every worker's spellings as one list, unless they are too many.
pub fn list(mesh: &mut Mesh<'_>, spellings: &[(String, u64)]) -> Result<Option<Labels>> {
    let is_short =
        spellings.len() <= MAX_LABELS || Labels::merge(spellings.iter().take(33 * MAX_LABELS).cloned()).is_some();
    if mesh.count([(!is_short).into()])? != [0] {
        return Ok(None);
    }
    Ok(Labels::merge(mesh.all_gather(&spellings.to_vec())?.concat()))
}

/// A warning of the labels that only gold has, which may be slips of the hand. `reported` has the others' spellings.
pub fn unreported(mesh: &mut Mesh<'_>, labels: &Labels, reported: &[(String, u64)]) -> Result<Option<String>> {
    let mut counts = vec![0; labels.names.len()];
    reported.iter().filter_map(|row| labels.find(&row.0)).for_each(|label| counts[usize::from(label)] += 1);
    let names: Vec<&String> =
        labels.names.iter().zip(mesh.sum(&counts)?).filter(|row| row.1 == 0).map(|row| row.0).collect();
    Ok((!names.is_empty()).then(|| format!("no report has the gold labels {}; check their spelling", listed(names, 5))))
}

impl Lexicon {
    /// From each worker's spellings with their counts. Also returns the index of each.
    pub fn new(mesh: &mut Mesh<'_>, spellings: &[(String, u64)]) -> Result<(Self, Vec<u32>)> {
        let mut dictionary = Dictionary::default();
        let handles: Vec<u32> =
            spellings.iter().filter_map(|row| dictionary.handle(input::fold(&row.0).as_bytes())).collect();
        let (indices, spread) = intern::intern(mesh, dictionary)?;
        let indices: Vec<u32> = handles.into_iter().map(|handle| indices.of(handle)).collect();
        let mut parts = vec![Vec::new(); mesh.workers()];
        indices
            .iter()
            .zip(spellings)
            .for_each(|(&index, (text, count))| parts[spread.partition.owner(index)].push((index, text, count)));
        let mut all: Vec<(u32, String, u64)> =
            mesh.scatter::<_, Vec<_>>(|to| &parts[to])?.into_iter().flatten().collect();
        all.sort_unstable();
        let name = |rows: &[(u32, String, u64)]| {
            let totals = rows.chunk_by(|a, b| a.1 == b.1).map(|same| (&*same[0].1, same.iter().map(|row| row.2).sum()));
            input::best_spelling(totals).unwrap_or_default().to_owned()
        };
        Ok((Self { names: all.chunk_by(|a, b| a.0 == b.0).map(name).collect(), spread }, indices))
    }

    /// The names of some labels, given in order.
    pub fn look_up(&self, mesh: &mut Mesh<'_>, labels: &[u32]) -> Result<Vec<String>> {
        let (partition, first) = (&self.spread.partition, self.spread.partition.range(mesh.index()).start);
        let place = |index: u32| labels.partition_point(|&label| label < index);
        let asked = mesh.all_to_all(|to| &labels[place(partition.range(to).start)..place(partition.range(to).end)])?;
        let names = |to: usize| asked[to].iter().map(|label| &self.names[(label - first) as usize]).collect::<Vec<_>>();
        Ok(mesh.scatter::<_, Vec<String>>(names)?.into_iter().flatten().collect())
    }

    /// The list of all labels; empty if they are too many.
    pub fn listed(&self, mesh: &mut Mesh<'_>) -> Result<Labels> {
        let own = if self.spread.partition.total() <= MAX_LABELS as u64 { &self.names[..] } else { &[] };
        let all: BTreeMap<String, u64> =
            mesh.all_gather(&own.to_vec())?.concat().into_iter().map(|name| (name, 1)).collect();
        Ok(Labels::merge(all).unwrap_or_default())
    }
}
