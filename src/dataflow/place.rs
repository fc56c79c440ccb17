//! Takes rows about the data, of truth, gold and groups, to the owners of the events and agents that they name.

use super::Mesh;
use super::intern::{self, Spread};
use crate::error::{Error, Result, quoted};
use crate::input::{self, Known};
use crate::shard::{Id, Ids};

/// Own events with a known truth, in order: the event, the truth's place in its row if it has one, and its [`key`].
pub type Truths = Vec<(u32, Option<u16>, u64)>;

/// A number that stands for a label, however it is spelled.
pub fn key(label: &str) -> u64 {
    bytemuck::pod_read_unaligned(&blake3::hash(input::fold(label).as_bytes()).as_bytes()[..8])
}

/// Takes truth or gold rows to the owners of their events. `label_of` has a number for each of their spellings.
pub fn place_known(
    mesh: &mut Mesh<'_>,
    known: Known,
    label_of: &[u64],
    file: Option<String>,
    events: &Spread,
    unused: &mut u64,
) -> Result<Vec<(u32, u64)>> {
    let (ids, numbering) = known.events.sorted();
    let mut rows: Vec<(usize, u64)> =
        known.rows.iter().map(|&[event, label]| (numbering.place(event), label_of[label as usize])).collect();
    rows.sort_unstable();
    let (ids, row_labels): (_, Vec<u64>) = rows.iter().map(|&(place, label)| (ids.get(place), label)).unzip();
    let cuts = events.cuts(mesh, &ids)?;
    let ids = intern::send_ids(mesh, &ids, |to| cuts[to]..cuts[to + 1])?;
    let row_labels = mesh.all_to_all(|to| &row_labels[cuts[to]..cuts[to + 1]])?;

    let mut placed = Vec::new();
    for (id, &label) in ids.iter().flat_map(|ids| ids.iter()).zip(row_labels.iter().flatten()) {
        match events.ids.find(id) {
            Some(event) => placed.push((event as u32, label)),
            None => *unused += 1,
        }
    }
    placed.sort_unstable();
    placed.dedup();
    let conflict = placed
        .windows(2)
        .find(|pair| pair[0].0 == pair[1].0)
        .map(|pair| events.ids.get(pair[0].0 as usize).as_text(|id| quoted(id)));
    let problem = conflict.map(|event| format!("the event {event} has two different labels; keep one"));
    mesh.agree(problem.map(|problem| (0, Error::Input { file, line: None, problem }))).map(|()| placed)
}

/// Own agents, each with the name of a group that it is in, in order.
pub type Groups = Vec<(u32, String)>;

/// Takes rows of agent and group to the owners of their agents. Also returns how many name no agent of the data.
pub fn place_groups(mesh: &mut Mesh<'_>, mut rows: Vec<[String; 2]>, agents: &Spread) -> Result<(Groups, u64)> {
    rows.sort_unstable_by(|a, b| Id::parse(a[0].as_bytes()).cmp(&Id::parse(b[0].as_bytes())));
    let cuts = agents.cuts(mesh, &rows.iter().map(|row| Id::parse(row[0].as_bytes())).collect::<Ids>())?;
    let received: Vec<Vec<[String; 2]>> = mesh.scatter(|to| &rows[cuts[to]..cuts[to + 1]])?;
    let count = received.iter().map(Vec::len).sum::<usize>();
    let own = |[agent, group]: [String; 2]| Some((agents.ids.find(Id::parse(agent.as_bytes()))? as u32, group));
    let mut groups: Groups = received.into_iter().flatten().filter_map(own).collect();
    let unused = (count - groups.len()) as u64;
    groups.sort_unstable();
    groups.dedup();
    Ok((groups, unused))
}
