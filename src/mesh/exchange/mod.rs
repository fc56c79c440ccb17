//! The operations through which all data passes between workers.
//!
//! | operation | job |
//! | --- | --- |
//! | [`Mesh::shuffle`], [`Mesh::ask`] | send each record to a given worker, and optionally get an answer back |
//! | [`Mesh::reduce_by_key`], [`Mesh::look_up`] | combine records by key, and fetch some of the results |
//! | [`Mesh::all_reduce`], [`Mesh::broadcast`], [`Mesh::gather`] | combine or spread small values |
//! | [`Mesh::in_order`] | bring chunks of a file to worker 0, in the order of the workers |
//! | [`Mesh::hand_back`] | pass the start of a worker's bytes to an earlier worker |
//! | [`Routes`] | keep the replicas of agents and events up to date, or stream their rows, and return sums to their owners |
//! | [`Mesh::iterate`], [`ExchangeThen`] | run the loop of rounds |
//!
//! Two rules make their cost depend on the amount of data and not on the number of workers. First, the threads of a
//! process combine what they can in shared memory (see [`Team`]) before anything crosses to another process. Second,
//! data is streamed in parcels, and a sender may be only a few parcels ahead of its receiver (see `flow_control`). So
//! an operation needs a fixed number of barriers and little buffer memory, however much it moves.

mod collectives;
pub mod cpu_time;
mod flow_control;
mod keyed;
mod mesh;
mod ordered;
mod packing;
mod routes;
mod shuffle;
mod steps;
mod stream;
mod team;
#[cfg(test)]
mod tests;
#[allow(unsafe_code)]
mod wire;

pub use flow_control::parcel_bytes;
pub use mesh::{Exchange, Mesh};
pub use routes::{Cursor, Routes};
pub use shuffle::Json;
pub use steps::{ExchangeThen, Stepper};
pub use stream::TURNS;
pub use team::Team;
pub(crate) use team::{AnyValue, downcast_all};
pub use wire::Parcel;
