//! Reads a job's inputs with all workers at once.
//!
//! [`Source::read`] is the entry point. It has [`files`] read the rows, and [`cross_check`] test the inputs against
//! each other. If that shows that a graph was read by the wrong columns, it reads again.

mod by_row;
mod cross_check;
mod deferred;
mod files;
mod judging;
mod nodes;
mod pieces;
mod source;

pub use cross_check::check_new_gold;
pub use files::RawRows;
pub use source::{NamedCount, PriorCountsSource, Source};
