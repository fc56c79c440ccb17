//! All that runs on timely dataflow: loading, the loop of rounds, and the batches that workers exchange.

mod answers;
mod assemble;
pub mod blocs;
mod intern;
mod keyed;
mod load;
mod mesh;
mod place;
mod read;
mod rounds;
mod routes;
mod runtime;
pub mod update;
#[allow(unsafe_code)]
mod wire;

pub use answers::Answers;
pub use intern::Spread;
pub use load::{Loaded, Source, load};
pub use mesh::Mesh;
pub use read::read;
pub use rounds::{Engine, Halt, Pace, Round};
pub use runtime::{Workers, execute};
