//! All that runs on timely dataflow: loading, the loop of rounds, and the batches that workers exchange.

mod answers;
mod assemble;
pub mod blocs;
mod candidates;
mod contest;
mod intern;
mod keyed;
mod lexicon;
mod load;
mod loaded;
mod mesh;
mod outline;
mod place;
mod pool;
mod read;
mod rounds;
mod routes;
mod runtime;
pub mod update;
#[allow(unsafe_code)]
mod wire;

pub use answers::Answers;
pub use contest::Contest;
pub use intern::Spread;
pub use lexicon::{Lexicon, Vocabulary};
pub use load::{NO_REPORTS, Unsorted};
pub use loaded::{Loaded, Parts};
pub use mesh::Mesh;
pub use outline::Outline;
pub use place::key as label_key;
pub use read::Source;
pub use rounds::{Engine, Halt, Pace, Round};
pub use runtime::{Workers, execute};
