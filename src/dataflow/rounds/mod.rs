//! The rounds of inference. An [`Engine`] is one worker's state, [`run`] is the loop that advances it, and [`Answers`]
//! are what it says in the end.

mod answers;
mod engine;
mod run;
mod starts;
mod traffic;

pub use answers::Answers;
pub use engine::{Engine, columns_of};
pub use run::{Halt, Pace, Round};
