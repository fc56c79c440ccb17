//! The judge of readings. A *reading* says which columns of the reports hold the agent, the event and the label.
//!
//! `layouts` proposes a reading for each file, from names and positions. The judge then tests it on the first rows of
//! all files together, and later on the totals of all rows. A right reading has these signs:
//!
//! - Several agents meet on each of several events.
//! - They agree more than by chance, and no agent's column is computed from the others.
//! - No unused column, and no file name, would do clearly better as the agent, the event or the label.
//!
//! A missing sign is a *fault*. If it concerns a column that was guessed, it is an error. If the user has named the
//! column, or the table is in memory, it is a warning.
//!
//! `pool` joins the samples of the files. `signs` finds the faults, with the help of `values` and `grid`. `search`
//! tries all other readings, and `advice` suggests the only one that passes, or else lists the columns.

mod advice;
mod fault;
mod grid;
mod pool;
mod search;
mod signs;
mod values;

use corroborate_core::error::{Error, Result, shown};
use fault::Fault;
pub use pool::FileSample;
use pool::Pool;
pub use signs::Totals;

use crate::layouts::Layout;
use crate::options::ReadOptions;
use crate::sources::InputFile;

/// The samples of all reports. Files that are read in the same way share a pool.
pub struct Judge(Vec<Pool>);

impl Judge {
    pub fn new(samples: Vec<FileSample>, options: &ReadOptions) -> Self {
        Self(Pool::of_each_reading(samples, options))
    }

    /// Judges the readings by the first rows of the files. Returns the warnings.
    pub fn check_samples(&self) -> Result<Vec<String>> {
        self.0.iter().flat_map(|pool| signs::in_sample(pool).into_iter().map(|fault| decide(pool, fault))).collect()
    }

    /// Judges the readings by the totals of all reports. Returns the warning, which is the same for all pools.
    pub fn check_totals(&self, totals: &Totals) -> Result<Option<String>> {
        let decided = self.0.iter().filter_map(|pool| Some(decide(pool, signs::in_totals(pool, totals)?)));
        Ok(decided.collect::<Result<Vec<_>>>()?.into_iter().next())
    }
}

/// Adds a file's sample to those that are `pooled`. If there are too many files for that, it judges this one alone.
pub(crate) fn submit(
    file: &InputFile,
    sample: Option<FileSample>,
    layout: &mut Layout,
    options: &ReadOptions,
    pooled: &mut Vec<FileSample>,
) -> Result<()> {
    if file.pooled_rows.is_some() || layout.unclear.is_some() {
        pooled.extend(sample);
        return Ok(());
    }
    let warnings = Judge::new(Vec::from_iter(sample), options).check_samples()?;
    // The warnings about a long table would repeat those about the pool, but each grid has its own columns.
    let prefix = format!("{}: ", shown(&file.path));
    let warnings = warnings.iter().filter_map(|warning| warning.strip_prefix(&prefix));
    layout.warnings.extend(warnings.filter(|_| options.is_grid(file.kind)).map(String::from));
    Ok(())
}

/// Turns a fault into an error if it concerns a guess, and otherwise into a warning.
fn decide(pool: &Pool, Fault { text, roles, remedy }: Fault) -> Result<String> {
    if !roles.iter().any(|&role| pool.is_guessed(role)) {
        return Ok(pool.path.as_ref().map_or(text.clone(), |path| format!("{path}: {text}")));
    }
    let remedy = remedy.unwrap_or_else(|| advice::on_columns(pool, &roles));
    Err(Error::in_file(pool.path.clone(), format!("{text}.\n{remedy}")))
}
