//! Runs the workers of a job, and moves data between them.
//!
//! A job runs the same function on many threads, on one machine or on several. This crate starts those threads,
//! connects the processes, and provides the few operations through which the threads exchange data. It knows nothing
//! about reports or inference.
//!
//! # Terms
//!
//! - A **worker** is one thread of the job. Workers are numbered from 0 across all processes. Every process has the
//!   same number of them, so with 4 threads, workers 4 to 7 belong to process 1.
//! - A **rank** is a process of the job, or its number. Rank 0 is the *coordinator*, at which the others register.
//! - A **team** is the workers of one process. They combine values in shared memory before any cross the network.
//! - A **parcel** is one message from a worker to a worker: a flat array of numbers or bytes.
//! - An **exchange** is any number of parcels between any workers, followed by one barrier.
//! - A **collective** is an operation that all workers call together, such as a sum or a broadcast.
//! - A **local** agent or event is one that this worker owns. A **replica** is a process's copy of a row that another
//!   process owns.
//!
//! # Main types
//!
//! [`execute`] starts the [`Workers`] of this process and gives each one a [`Mesh`], whose methods are the collectives.
//! As in an MPI program, all workers must call the same collectives in the same order.
//!
//! ```
//! use corroborate_mesh::{Workers, execute};
//!
//! // Each of three workers contributes its index, and all of them get the sum.
//! let sums = execute(Workers::local(3), |mesh| mesh.total(mesh.index() as u64)).unwrap();
//! assert_eq!(sums, [3, 3, 3]);
//! ```
//!
//! A job of several processes needs one more step. Each process describes itself with a [`cluster::RankConfig`], which
//! holds its rank, the address of rank 0 and the job's secret [`cluster::Token`]. [`cluster::join()`] then connects the
//! processes and returns a [`cluster::Network`], which goes into the [`Workers`].
//!
//! The first error on any worker is recorded in the process's [`cluster::Control`] and sent to the other ranks. Every
//! collective checks for it while it waits, so one failure ends the whole job.
//!
//! # How timely is used
//!
//! All messages between processes, other than those for joining and heartbeats, go through timely dataflow. It is used
//! in three ways:
//!
//! - **In lockstep.** Each worker builds one small dataflow at the start, with a single exchange operator. Every
//!   [`exchange::Exchange`] takes a new timestamp of that dataflow, and ends when the frontier passes it. Timely thus
//!   supplies the channels and the barrier, and the calling code stays ordinary sequential Rust. Loading, finding blocs
//!   and writing results all work this way, since each of their steps needs the complete result of the one before.
//! - **As a loop.** [`Mesh::iterate`] builds a cyclic dataflow for the rounds of inference. Each step of a round is an
//!   operator with a timestamp of its own, and runs when progress tracking shows that all its input has arrived.
//! - **For a dataflow of the caller's.** [`Mesh::dataflow`] builds any other graph on the same workers. An update uses
//!   it to run differential dataflow.
//!
//! # Modules
//!
//! | module | job |
//! | --- | --- |
//! | [`exchange`] | the collectives, flow control, and the encoding of parcels |
//! | [`cluster`] | finding the other ranks, encrypting the connections, heartbeats, and starting ranks |
//! | `runtime` | [`execute`]: starts the workers' threads and hands the connections to timely |

pub mod cluster;
pub mod exchange;
mod runtime;
mod scheduling;

pub use exchange::{Json, Mesh};
pub use runtime::{Workers, execute};
