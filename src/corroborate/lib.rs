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
//! A [`Model`] also explains, lists the events to review, and can be saved, opened and updated. A [`Run`] gives it
//! threads, progress and a way to cancel. Clusters and checkpoints belong to the `corroborate` command, which runs the
//! same engine.

#![warn(missing_docs)]

// `docs/architecture.md` says what each of these modules does, and which of the others it may import.
mod cli;
mod concurrent;
mod dataflow;
mod job;
mod library;
mod output;
mod study;

// The command's entry points, for `main.rs` and the wheel. They take over the process's signals and its panic hook.
#[doc(hidden)]
pub use cli::{run as run_command, run_as as run_command_as};
pub use corroborate_core::error::{Error, Result};
// For the Python package, which words remedies in its own terms.
#[doc(hidden)]
pub use corroborate_core::remedy::{Means, Remedy, Wording};
// For the Python package, which reads data frames with the same adaptor as Arrow files.
#[doc(hidden)]
pub use corroborate_input::ArrowCells;
#[doc(hidden)]
pub use corroborate_model::metrics;
pub use corroborate_model::settings::{Form, Method, Settings, SettingsBuilder, StatePrior};
pub use job::present::{
    AgentExplanation, Bloc, BlocExplanation, BlocMember, Community, Explanation, Onset, Opposition, Witness,
};
pub use library::{
    Agent, Canceller, Candidate, Dataset, Fit, Input, Model, Output, Rows, Run, Table, Truth, infer, infer_on,
};
pub use output::{Column, Progress};

#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
struct Manual;
