//! Shows each process the rows that it needs a few at a time, so that it need not keep replicas of them.
//!
//! The processes form up to [`TURNS`] groups of consecutive ranks. In each turn, every group sends its rows to one
//! group and receives those of another, so that all connections are in use at once. The rows arrive in a *window*,
//! which the threads of a process share and which the next turn overwrites.

use std::ops::Range;

use corroborate_core::error::Result;
use corroborate_core::shard::{Partition, Replicated, SharedTable, Word};

use super::routes::{RowSize, unpack_rows};
use super::{Cursor, Mesh, Parcel, Routes};

/// More turns make the window smaller. But each costs a barrier, and a pass over the receivers' data.
pub const TURNS: usize = 8;

impl Routes {
    /// Calls `visit` with ranges of slots and their rows, until it has seen every slot once. The ranges come in no
    /// particular order. All workers must call this.
    ///
    /// It takes every worker's rows from the private buffer of `table`, and does not use the shared part.
    pub fn stream<T: Word>(
        &self,
        mesh: &mut Mesh,
        partition: &Partition,
        table: &Replicated<T>,
        mut visit: impl FnMut(Range<usize>, &[T]),
    ) -> Result<()> {
        let (processes, threads) = (mesh.processes(), mesh.threads);
        let groups = TURNS.min(processes);
        let first_worker = |group: usize| (group * processes).div_ceil(groups) * threads;
        let workers_of = |group: usize| first_worker(group % groups)..first_worker(group % groups + 1);
        let slots_of = |group: usize| self.space.within(partition.range_of_all(workers_of(group)));
        let own_group = mesh.process() * groups / processes;

        let (local, size) = (bytemuck::cast_slice(&table.local), RowSize::of(table));
        let most_slots = (0..groups).map(|group| slots_of(group).len()).max().unwrap_or(0);
        let window = mesh.team.share(|| SharedTable::zeros(most_slots * table.width))?;
        for turn in 0..groups {
            let slots = slots_of(own_group + turn);
            let write = |rows: &Range<usize>| {
                window.write((rows.start - slots.start) * table.width..(rows.end - slots.start) * table.width)
            };
            if turn == 0 {
                write(&self.space.local).copy_from_slice(&table.local);
            }
            let receivers = workers_of(own_group + groups - turn);
            let next = |cursor: &mut Cursor| {
                receivers.contains(&cursor.to).then(|| self.next_rows(local, size, None, cursor)).flatten()
            };
            let take = |parcel: &Parcel| {
                unpack_rows(parcel, size, bytemuck::cast_slice_mut(&mut write(&self.replicas_from(parcel.from))));
            };
            self.transfer(mesh, next, take)?;
            mesh.team.wait()?;
            visit(slots.clone(), &window.read()[..slots.len() * table.width]);
            mesh.team.wait()?;
        }
        Ok(())
    }
}
