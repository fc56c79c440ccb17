//! The stages of a job that involve all workers. They move data between workers, and call [`corroborate_model`] for the
//! inference itself. Some also make decisions of their own from counts, such as which labels are rare.
//!
//! | stage | input | output |
//! | --- | --- | --- |
//! | [`load`] | a [`Source`] of rows | each worker's [`WorkerData`], and the [`Account`] of what was read |
//! | [`blocs`] | that data | the blocs, which [`mod@bloc_names`] names, and their coordinated reports |
//! | [`rounds`] | both | an [`Engine`] that has converged, and its [`EventResults`] |
//! | [`update`] | an engine and a batch of changes | the engine for the changed data |
//!
//! Most steps are *collective*: every worker must call the same functions of its [`Mesh`](corroborate_mesh::Mesh) in
//! the same order. So a function that takes a mesh must be called by all workers, and should fail on all or on none.

mod bloc_names;
mod blocs;
pub mod load;
mod peers;
mod rounds;
pub mod update;

pub use bloc_names::bloc_names;
pub use load::{Account, Source, WorkerData};
pub use rounds::{Engine, EventResults, Halt, Round, Schedule};
