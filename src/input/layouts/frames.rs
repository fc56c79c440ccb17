//! The layout of a data frame. The roles of its columns follow from their names alone.

use corroborate_core::error::{Error, Result, listed};

use super::fields::{Field, Origin};
use super::layout::{Basis, JsonLabels, Layout, Long, RowKind};
use super::missing::Marks;
use super::names;
use crate::options::{Kind, ReadOptions};

/// Returns the position in `columns` of each role of a kind. For a graph with a weight, the weight's position comes
/// last.
pub fn columns_of(kind: Kind, columns: &[&str]) -> Result<Vec<usize>> {
    let all = |suits: &dyn Fn(&str) -> bool| {
        (0..columns.len()).filter(|&position| suits(columns[position])).collect::<Vec<_>>()
    };
    let unclear = |role: &str, positions: &[usize]| {
        let found = match positions {
            [] => format!("none of the columns {} is named as the {role}", listed(columns, 12)),
            _ => {
                format!("{} could each be the {role}", listed(positions.iter().map(|&position| columns[position]), 12))
            }
        };
        let wanted = if kind == Kind::Graph { &["source", "target"] } else { kind.roles() };
        Error::data(format!("{found}; name the columns {}", wanted.join(", ")))
    };
    if kind == Kind::Graph {
        let ends = all(&|name| names::is_link_end(name) && !names::is_index(name));
        let weights = all(&names::is_weight);
        return match (columns.len(), ends.len(), weights.len()) {
            (2, ..) => Ok(vec![0, 1]),
            (_, 2, ..2) => Ok([ends, weights].concat()),
            (_, 2, _) => Err(unclear("weight", &weights)),
            _ => Err(unclear("ends of a link", if ends.len() > 2 { &ends } else { &[] })),
        };
    }
    let find = |role: &str| {
        // A review file has both a `label` and a `gold` column, so names that mean the truth are tried first.
        let ways = [
            all(&|name| role == "label" && kind.is_known_labels() && names::is_truth(name)),
            all(&|name| name == role),
            all(&|name| names::suits(name, role)),
        ];
        ways.into_iter().find(|positions| !positions.is_empty()).unwrap_or_default()
    };
    let mut found: Vec<Vec<usize>> = kind.roles().iter().map(|role| find(role)).collect();
    // With only two columns, one known name settles both. With no known name, they are in the usual order.
    if let ([first, second], 2) = (&mut found[..], columns.len()) {
        match (&first[..], &second[..]) {
            ([], []) => (*first, *second) = (vec![0], vec![1]),
            ([position], []) => *second = vec![1 - position],
            ([], [position]) => *first = vec![1 - position],
            _ => {}
        }
    }
    let only = |(positions, role): (&Vec<usize>, &&str)| {
        if let [position] = positions[..] { Ok(position) } else { Err(unclear(role, positions)) }
    };
    found.iter().zip(kind.roles()).map(only).collect()
}

impl Layout {
    /// Returns the layout of reports in memory, which have an agent, an event, a label and perhaps a time.
    pub(crate) fn of_memory(width: usize, options: &ReadOptions) -> Self {
        let names = ["agent", "event", "label", "time"].map(String::from).to_vec();
        let [agent, event, labels, mut time] = [0, 1, 2, 3].map(|c| vec![Field::new(&names[c], Origin::Column(c))]);
        let (bases, optional) = (vec![Basis::Given; 3], [time.pop().filter(|_| width > 3)]);
        let shape = RowKind::Long(Long { ids: vec![agent, event], labels, bases, optional, ..Long::default() });
        let missing = Marks::new(options.missing.iter().flatten());
        Self { shape, nested: JsonLabels::Kept, names, missing, ..Self::default() }
    }
}
