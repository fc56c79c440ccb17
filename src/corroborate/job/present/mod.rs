//! Turns a fit into results: tables, a summary, an HTML page and explanations.
//!
//! [`Description`] computes everything that is said about a fit, with the help of `agreement`, `blocs`, `findings`,
//! `flat_fit` and `score`. A [`Destination`] says which results the user wants, and [`Delivery`] brings the rows of
//! all workers into files. `explain` answers questions about an event, and `case_file` about an agent or a bloc.

mod agreement;
mod blocs;
mod case_file;
mod chunks;
mod delivery;
mod describe;
mod explain;
pub mod findings;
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
pub use case_file::{AgentExplanation, BlocExplanation, BlocMember, Opposition, explain_agent, explain_bloc};
pub use delivery::{Delivery, Destination};
pub use describe::{Community, Description, agent_parameters, confusion_of};
pub use explain::{Explanation, Witness, explain};
pub use onset::Onset;
pub use score::Score;
