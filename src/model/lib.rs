//! The inference methods of corroborate, as pure functions of a shard. Nothing here knows of workers, sockets or files.
//!
//! # Terms
//!
//! An *agent* gives a *label* for an *event*, and that is a *report*. A *link* joins two agents. A *gold* event is one
//! whose true label the user has given. A method estimates *nu*: for each event, the probability that each label is
//! the true one. The other Greek letters are those of the VISIT paper, and [`visit`] has a table of them.
//!
//! A [`Shard`](corroborate_core::shard::Shard) is one worker's part of the data. The agents and events that the worker
//! owns are *local*. It also reads *replicas* of other workers' rows, such as nu of an event that a local agent has
//! reported on. A *slot* is a row number in the table of local rows and replicas.
//!
//! Each event has a *row* of *cells*. In the *matrix* form there is one cell for each label. In the *candidates* form
//! there is one for each label that some agent gave that event. *Evidence* is what the reports add to the cells,
//! usually as log-likelihoods. It is summed in fixed point, so the result does not depend on the number of workers.
//!
//! A *community* is a group of agents who make the same kinds of mistake, and a method estimates who belongs to which.
//! An agent's *belief* is the row of numbers about its communities that it publishes to its neighbours. Each method
//! defines its own. A *bloc* is a group of agents that a search finds before the fit, and tests for coordination.
//!
//! # A round
//!
//! A [`Model`] holds one method's state on one shard. A *driver*, which lives in another crate, calls its steps in
//! order and moves data between the shards:
//!
//! | step | computes | then the driver |
//! | --- | --- | --- |
//! | [`GraphModel::sweep`], if any | what neighbours must see first | shares the beliefs and sums the statistics |
//! | [`Model::agents`] | each agent's parameters, and the evidence | sums the evidence by event, and the statistics |
//! | [`Model::events`] | nu of the local events | shares nu and sums the statistics |
//! | [`Model::globals`] | the parameters that all shards share | decides whether to run another round |
//!
//! A step returns its *statistics* as a struct with named fields, [`Packed`] for the journey. Every round belongs to a
//! [`Stage`]. Until the starting point is found, [`Model::initialise`] takes the place of [`Model::agents`].
//!
//! # Adding a method
//!
//! 1. Write a file with a [`Model`] and a [`Descriptor`], and declare the module in `baselines/mod.rs`. For a method
//!    that multiplies likelihoods, start from `baselines/one_coin.rs`. For a vote, start from `baselines/majority.rs`.
//!    A method sees only the shard's reports, which leave out those of rare labels.
//! 2. Name the descriptor in the list in `methods.rs`. The command, `compare`, the library and the Python package's
//!    `method` setting all take their methods from that list.
//! 3. Check it against a plain version of its equations in `tests/equations`. Add its name to a list in
//!    `tests/command/support.rs`, so that the end-to-end tests run it. The test of `compare` fails until you do.
//! 4. State it in `docs/baselines.md`, and name it under `--method` in `docs/commands.md`.
//!
//! # Modules
//!
//! | modules | job |
//! | --- | --- |
//! | `model`, `revisable`, `descriptor`, `methods` | what a method implements and declares, and the list of methods |
//! | `statistics`, `tables`, `columns`, `collectives` | what a method exchanges with other shards, and what it saves |
//! | `c_visit`, [`visit`], `baselines` | the methods: the default, the paper's two, and all the others |
//! | `events`, `confusion`, `xi` | parts that several methods use |
//! | [`blocs`], [`starts`] | before a fit: groups of agents that may be coordinated, and the choice of a random start |
//! | [`runaway`], [`variants`], [`selection`] | after a fit: a check against the votes, and simpler fallback models |
//! | [`reliability`], [`metrics`] | each agent's reliability and confusion matrix, and measures of agreement |
//! | [`settings`] | every setting that affects a result |

mod baselines;
pub mod blocs;
mod c_visit;
mod collectives;
mod columns;
mod confusion;
mod descriptor;
mod events;
mod methods;
pub mod metrics;
mod model;
mod neighbour_sums;
pub mod reliability;
mod revisable;
pub mod runaway;
pub mod selection;
pub mod settings;
pub mod starts;
mod statistics;
mod tables;
pub mod variants;
pub mod visit;
mod xi;

pub use c_visit::{Calibrated, Calibration};
pub use collectives::Collectives;
pub use columns::{COORDINATED, Column, FROM_BLOCS, LINK_SHARE, Per};
pub use confusion::{Confusions, one_coin_matrix};
pub use descriptor::{Descriptor, Dimensions, EventReports, Footprint, MATRIX_LABELS, admit, footprint};
pub use events::settle_one;
pub use model::{
    AgentWeights, Communities, Convergence, Estimates, GraphModel, Model, Outcome, ReportModel, Stage, Step,
};
pub use neighbour_sums::NeighbourSums;
pub use revisable::{LocalUpdate, Revisable};
pub use statistics::{Packed, Statistics, Sums};
pub use tables::{Evidence, SharedTables, Widths, add_votes, count_votes};
