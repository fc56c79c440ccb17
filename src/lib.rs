//! Works out what is true from many unreliable reports, using the social graph between the reporters.
//!
//! An *agent* gives a *label* for an *event*: that is a *report*. A *link* joins two agents. Put them in a
//! [`Dataset`], choose [`Settings`], and call [`infer`]:
//!
//! ```
//! use corroborate::{Dataset, Settings};
//!
//! let mut data = Dataset::new();
//! data.report("a1", "bridge", "open").report("a2", "bridge", "open").report("a3", "bridge", "closed");
//! data.link("a1", "a2");
//!
//! let fit = corroborate::infer(&data, &Settings::builder().seed(1).build()?)?;
//! assert_eq!(fit.truths[0].label, "open");
//! # Ok::<(), corroborate::Error>(())
//! ```
//!
//! Files, clusters and checkpoints belong to the `corroborate` command, which runs the same engine.

mod cli;
mod cluster;
mod dataflow;
mod error;
mod input;
mod job;
mod math;
mod model;
mod output;
mod settings;
mod shard;
mod store;
mod study;

// The command's entry point, for `main.rs` alone. It takes over the process's signals and its panic hook.
#[doc(hidden)]
pub use cli::run as run_command;
pub use error::{Error, Result};
pub use job::{Agent, Bloc, Candidate, Community, Dataset, Fit, Truth, infer, infer_on};
pub use settings::{Form, Method, Settings, SettingsBuilder, StatePrior};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(test)]
mod testing {
    use proptest::test_runner::{Config, RngSeed};

    /// The same cases in every run.
    pub fn seeded(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
    }
}
