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

use corroborate_core::error::{Error, Result};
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
        let mut warnings = Vec::new();
        for pool in &self.0 {
            warnings.extend(judge_sample(pool)?.into_iter().map(|warning| pool.with_path(warning)));
        }
        Ok(warnings)
    }

    /// Judges the readings by the totals of all reports. Returns the warning, which is the same for all pools.
    pub fn check_totals(&self, totals: &Totals) -> Result<Option<String>> {
        let mut first = None;
        for pool in &self.0 {
            let warning = signs::in_totals(pool, totals).map(|fault| decide(pool, fault)).transpose()?;
            first = first.or(warning.map(|warning| pool.with_path(warning)));
        }
        Ok(first)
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
    for pool in Pool::of_each_reading(Vec::from_iter(sample), options) {
        let warnings = judge_sample(&pool)?;
        // The warnings about a long table would repeat those about the pooled files, but each grid has its own columns.
        if options.is_grid(file.kind) {
            layout.warnings.extend(warnings);
        }
    }
    Ok(())
}

/// Returns the warnings about a pool's sample, or fails at the first fault that concerns a guess.
fn judge_sample(pool: &Pool) -> Result<Vec<String>> {
    signs::in_sample(pool).into_iter().map(|fault| decide(pool, fault)).collect()
}

/// Turns a fault into an error if it concerns a guess, and otherwise into a warning.
fn decide(pool: &Pool, Fault { text, roles, remedy }: Fault) -> Result<String> {
    if !roles.iter().any(|&role| pool.is_guessed(role)) {
        return Ok(text);
    }
    let remedy = remedy.unwrap_or_else(|| advice::on_columns(pool, &roles));
    Err(Error::in_file(pool.path.clone(), format!("{text}.\n{remedy}")))
}
