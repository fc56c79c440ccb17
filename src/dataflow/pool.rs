//! The exchanges that a model may ask for outside the rounds.

use super::{Loaded, Mesh};
use crate::error::Result;
use crate::model::{Board, Pool};

pub(super) struct Workers<'a, 'w> {
    pub mesh: &'a mut Mesh<'w>,
    pub data: &'a Loaded,
}

impl Pool for Workers<'_, '_> {
    fn sum(&mut self, terms: &[i64]) -> Result<Vec<i64>> {
        self.mesh.sum(terms)
    }

    fn total_evidence(&mut self, board: &mut Board) -> Result<()> {
        let (routes, width, mut outbox) = (self.data.cell_routes(), self.data.shard.cells().1, self.mesh.outbox());
        routes.contribute(&mut outbox, 0, &board.evidence, width);
        self.mesh.exchange(outbox)?.iter().for_each(|parcel| routes.absorb(parcel, &mut board.evidence, width));
        Ok(())
    }

    fn share_nu(&mut self, board: &mut Board) -> Result<()> {
        self.data.cell_routes().update(self.mesh, bytemuck::cast_slice_mut(&mut board.nu), self.data.shard.cells().1)
    }
}
