//! The extension module `corroborate._native`, which exposes the Rust library to the Python package.
//!
//! It only converts values, and the Python code in `src/python/corroborate` builds the public API on it. Tables cross
//! in both directions as Arrow record batches, through Arrow's C interface.
//!
//! - `data` wraps a data set, and `model` wraps a fitted model.
//! - `frames` converts tables, and `metrics` exposes the measures of agreement.
//! - `call` runs long work on another thread, and turns errors into Python exceptions.
//! - `wording` makes error messages name Python arguments in place of command-line flags.

mod call;
mod data;
mod frames;
mod metrics;
mod model;
mod wording;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

/// Runs the `corroborate` command, which takes over the process's signals. Returns the exit code.
#[pyfunction]
fn run_command(py: Python<'_>, program: PathBuf, words: Vec<OsString>) -> u8 {
    py.detach(|| corroborate::run_command_as(Some(program), words))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<data::Dataset>()?;
    module.add_class::<model::Model>()?;
    module.add_class::<metrics::Answers>()?;
    module.add_function(wrap_pyfunction!(metrics::means, module)?)?;
    module.add_function(wrap_pyfunction!(data::columns, module)?)?;
    module.add_function(wrap_pyfunction!(run_command, module)?)
}
