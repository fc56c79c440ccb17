//! Implements the model's collective operations on top of the mesh of workers.

use corroborate_core::error::Result;
use corroborate_core::shard::Accumulator;
use corroborate_mesh::Mesh;
use corroborate_model::{Collectives, SharedTables, Sums};

use super::WorkerData;

/// The other workers, as a model sees them outside the rounds.
pub(super) struct Peers<'a> {
    pub mesh: &'a mut Mesh,
    pub data: &'a WorkerData,
}

impl Collectives for Peers<'_> {
    fn sum(&mut self, terms: &[i64]) -> Result<Sums> {
        self.mesh.sum(terms)
    }

    fn sum_by_cell(&mut self, add: &mut dyn FnMut(&mut Accumulator)) -> Result<Sums> {
        self.data.cell_routes().total(self.mesh, self.data.shard.cells().1, add)
    }

    fn sum_by_event(&mut self, width: usize, add: &mut dyn FnMut(&mut Accumulator)) -> Result<Sums> {
        self.data.event_routes.total(self.mesh, width, add)
    }

    fn share_nu(&mut self, tables: &mut SharedTables) -> Result<()> {
        self.data.cell_routes().share(self.mesh, &mut tables.nu)
    }
}
