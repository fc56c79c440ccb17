//! Turns a fit into results: tables, a summary, an HTML page and explanations.
//!
//! [`Description`] computes everything that is said about a fit, with the help of `agreement`, `blocs`, `findings`,
//! `flat_fit` and `score`. A [`Destination`] says which results the user wants, and [`Delivery`] brings the rows of
//! all workers into files.

mod agreement;
mod blocs;
mod chunks;
mod delivery;
mod describe;
mod explain;
mod findings;
mod flat_fit;
mod lowest;
mod one_file;
mod onset;
mod publish;
pub mod report;
pub mod review;
mod score;
pub mod summary;
pub mod tables;

pub use blocs::Bloc;
pub use delivery::{Delivery, Destination};
pub use describe::{Community, Description, agent_parameters, confusion_of};
pub use explain::{Explanation, Witness, explain};
pub use score::Score;
