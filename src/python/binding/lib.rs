//! `corroborate._native`: the public library, for the Python package. It only converts.

mod call;
mod data;
mod frames;
mod metrics;
mod model;
mod wording;

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;

/// As in the command. It serves this module alone, and leaves the interpreter's memory as it is.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The whole command, which takes over the process.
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
