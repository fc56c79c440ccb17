//! Brings the samples of the reports to worker 0, which judges how they are read and tells the others.
//!
//! The samples are limited in rows and in bytes, however many workers and files there are. Only the sheets of a
//! workbook add to that limit, since each has a sample of its own.

use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_input::{FileSample, Judge, ReadOptions};
use corroborate_mesh::Mesh;

use crate::dataflow::load::account::Account;

/// Judges the `samples` of all workers. Returns an account with the warnings, and on worker 0 with the judge.
pub fn judge(mesh: &mut Mesh, samples: Vec<FileSample>, options: &ReadOptions) -> Result<Account> {
    let samples = mesh.gather(samples)?.into_iter().flatten().collect();
    let judge = (mesh.index() == 0).then(|| Arc::new(Judge::new(samples, options)));
    let warnings = mesh.broadcast(|| judge.as_ref().map_or(Ok(Vec::new()), |judge| judge.check_samples()))?;
    Ok(Account { warnings, judge, ..Account::default() })
}
