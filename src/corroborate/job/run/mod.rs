//! Runs one fit. [`Task`] loads the data if it fits in memory, and [`fit()`] runs the rounds and their checkpoints.

mod checkpoint;
pub mod estimate;
pub mod fingerprint;
mod fit;
pub mod memory;
pub mod migrations;
mod phases;
pub mod snapshot;
mod task;
pub mod threads;

pub use checkpoint::Checkpoints;
pub use fit::{Fitted, fit, require_gold};
pub use phases::{Phase, Phases};
pub use task::{Task, note_on_candidates};
