//! Indices while a batch is applied. A *place* is a rank among the model's ids and the batch's together.
//!
//! Every worker knows where ids come and go, which takes room by the size of the batch, and so can renumber its
//! rows without asking.

use crate::dataflow::intern::send_ids;
use crate::dataflow::{Mesh, Spread};
use crate::error::Result;
use crate::shard::{Id, Ids, Partition};

pub struct Names {
    /// Places, by owner. An id stays with the worker that has it, and a new one joins its neighbours in order.
    pub partition: Partition,
    /// The places of all ids that the model does not have, in order.
    new: Vec<u32>,
    /// Those of them that this worker owns.
    own_new: Ids,
}

impl Names {
    /// Also returns the place of each of `texts`.
    pub fn place<'a>(
        mesh: &mut Mesh<'_>,
        old: &Spread,
        texts: impl Iterator<Item = &'a String>,
    ) -> Result<(Self, Vec<u32>)> {
        let sorted = |mut ids: Vec<Id<'_>>| -> Ids {
            ids.sort_unstable();
            ids.dedup();
            ids.into_iter().collect()
        };
        let asked: Vec<Id<'_>> = texts.map(|text| Id::parse(text.as_bytes())).collect();
        let distinct = sorted(asked.clone());
        let cuts = old.cuts(mesh, &distinct)?;
        let received = send_ids(mesh, &distinct, |to| cuts[to]..cuts[to + 1])?;
        let own_new = sorted(received.iter().flat_map(Ids::iter).filter(|&id| old.ids.find(id).is_none()).collect());

        let partition = Partition::from_lengths(mesh.all_gather(&((old.ids.len() + own_new.len()) as u32))?);
        let first = partition.range(mesh.index()).start;
        let places =
            |ids: &Ids| ids.iter().map(|id| first + (old.ids.rank(id) + own_new.rank(id)) as u32).collect::<Vec<u32>>();
        let (answers, new) = (mesh.all_to_all(|to| places(&received[to]))?.concat(), places(&own_new));
        let new = mesh.all_to_all(|_| &new)?.concat();
        Ok((Self { partition, new, own_new }, asked.into_iter().map(|id| answers[distinct.rank(id)]).collect()))
    }

    /// The index in the old model, if it has the id.
    pub fn old_index(&self, place: u32) -> Option<u32> {
        self.new.binary_search(&place).err().map(|before| place - before as u32)
    }

    /// Drops the ids that are left with no rows. `old_rows` gives the rows of an old own id, and `disturbed` the
    /// change for some own places, in order.
    pub fn settle(
        self,
        mesh: &mut Mesh<'_>,
        old: &Spread,
        disturbed: &[(u32, i64)],
        old_rows: impl Fn(usize) -> usize,
    ) -> Result<Renumbering> {
        let places = self.partition.range(mesh.index());
        let mut new = self.new[self.new.partition_point(|&place| place < places.start)..]
            .iter()
            .zip(self.own_new.iter())
            .peekable();
        let (mut disturbed, mut olds) = (disturbed.iter().peekable(), 0..);
        let (mut ids, mut sources, mut gone) = (Ids::default(), Vec::with_capacity(places.len()), Vec::new());
        for place in places {
            let new_id = new.next_if(|new| *new.0 == place).map(|new| new.1);
            let source = if new_id.is_some() { None } else { olds.next() };
            let change = disturbed.next_if(|row| row.0 == place).map(|row| row.1);
            if change.map_or(source.is_none(), |change| source.map_or(0, &old_rows) as i64 + change == 0) {
                gone.push(place);
            } else {
                ids.extend(new_id.or(source.map(|source| old.ids.get(source))));
                sources.push(source.map(|source| source as u32));
            }
        }
        let partition = Partition::from_lengths(mesh.all_gather(&(ids.len() as u32))?);
        let gone = mesh.all_to_all(|_| &gone)?.concat();
        Ok(Renumbering { new: self.new, gone, sources, spread: Spread { ids, partition } })
    }
}

/// From places and old indices to the new ones.
pub struct Renumbering {
    pub new: Vec<u32>,
    /// The places of all ids that are dropped, in order.
    pub gone: Vec<u32>,
    /// For each own id, its number among the old own ones.
    pub sources: Vec<Option<u32>>,
    pub spread: Spread,
}

impl Renumbering {
    pub fn of_place(&self, place: u32) -> Option<u32> {
        self.gone.binary_search(&place).err().map(|before| place - before as u32)
    }

    /// The new index of each of some old ones, given in order; `u32::MAX` for one that has gone.
    pub fn of_old(&self, indices: &[u32]) -> Vec<u32> {
        let (mut new, mut gone) = (0, 0);
        let renumber = |&index: &u32| {
            while self.new.get(new).is_some_and(|&place| place <= index + new as u32) {
                new += 1;
            }
            let place = index + new as u32;
            while self.gone.get(gone).is_some_and(|&other| other < place) {
                gone += 1;
            }
            if self.gone.get(gone) == Some(&place) { u32::MAX } else { place - gone as u32 }
        };
        indices.iter().map(renumber).collect()
    }

    /// How many of the model's ids have gone.
    pub fn lost(&self) -> u64 {
        self.gone.iter().filter(|place| self.new.binary_search(place).is_err()).count() as u64
    }
}
