//! A model's state as named columns, which checkpoints and saved models store without interpreting them.

use serde::{Deserialize, Serialize};

/// The stored name of the column that holds [`Revisable::coordinated`](crate::Revisable::coordinated).
pub const COORDINATED: &str = "in_concert";
/// The stored name of the column that says whether C-VISIT started from the blocs.
pub const FROM_BLOCS: &str = "from_blocs";

/// The stored name of a column that VISIT and S-VISIT need only before their first round.
pub const LINK_SHARE: &str = "link_share";

/// What each row of a column belongs to. For example, a `Per::Agent` column has one row for each local agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Per {
    Agent,
    Report,
    Event,
    Candidate,
    /// The column has a single row, which is the same on every shard.
    Job,
}

/// A part of a model's state. Its rows have equal length and are in the shard's order. Its name is stored in files.
pub struct Column<'a> {
    pub name: &'static str,
    pub per: Per,
    pub bytes: &'a mut [u8],
}

impl<'a> Column<'a> {
    pub fn new<T: bytemuck::Pod>(name: &'static str, per: Per, values: &'a mut [T]) -> Self {
        Self { name, per, bytes: bytemuck::cast_slice_mut(values) }
    }
}
