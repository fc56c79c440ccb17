//! Presenting: what a fit says, as tables, a summary, a page and explanations.

mod agreement;
mod blocs;
mod describe;
mod explain;
mod findings;
mod onset;
mod publish;
pub mod report;
pub mod review;
mod score;
pub mod summary;
pub mod tables;

pub use blocs::Bloc;
pub use describe::{Community, Description};
pub use explain::{Explanation, Witness, explain};
pub use publish::{Destination, print, write_table};
pub use score::Score;
