//! Applies a batch of changes to a fitted model, at far less cost than a new fit.
//!
//! [`prepare()`] reads the model without changing it, so a batch that it refuses leaves no trace:
//!
//! 1. The batch's ids and labels get indices among the model's ([`merged_ids`], [`relabel`]).
//! 2. A differential dataflow finds each row's net effect, and the agents and events that it disturbs
//!    ([`consolidate`]).
//!
//! [`apply`] then builds a new engine:
//!
//! 3. The [`edits`] are merged into the report table, and the state of all rows that remain is copied ([`splice`]).
//! 4. If the batch may involve a bloc, the search for blocs is repeated ([`rescreen`]).
//! 5. The disturbed agents and events are recomputed, and then their neighbours, while beliefs keep changing
//!    ([`propagate`]).

mod applied;
mod changes;
mod consolidate;
mod edits;
mod flags;
mod merged_ids;
mod prepare;
mod propagate;
mod relabel;
mod rescreen;
mod splice;
mod verdicts;

pub use applied::Applied;
pub use changes::Changes;
use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use corroborate_model::Sums;
pub use flags::{AgentFlag, count_flag_changes};
pub use prepare::{PreparedBatch, prepare};
pub use splice::OldEngine;
pub use verdicts::{Changed, Verdicts};

use super::Engine;

/// Returns the engine for the changed data, and the total evidence for each of its local cells. If this sets
/// [`Applied::refitted`], the evidence is empty and the caller must fit the engine from the start.
///
/// The search for blocs is always repeated if at least `screen_at` rows change. With `keeps_judgement`, it changes
/// the weights of the reports only if the data changes.
pub fn apply(
    mesh: &mut Mesh,
    old: OldEngine<'_>,
    batch: PreparedBatch,
    applied: &mut Applied,
    screen_at: u64,
    keeps_judgement: bool,
) -> Result<(Engine, Sums)> {
    // The blocs depend only on the data, so they need not be searched for again if that stays the same.
    let changes_data =
        applied.rows() > 0 || batch.counts_again || batch.groups.is_some() || mesh.any(!batch.gold.is_empty())?;
    let old_blocs = old.engine().blocs.as_ref().filter(|_| !changes_data).cloned();
    let misjudged = old.engine().misjudged;
    let mut spliced = splice::splice(mesh, old, batch, applied)?;
    let has_candidates = spliced.engine.data.candidates.is_some();
    applied.screened = applied.refitted
        || has_candidates
        || applied.rows() >= screen_at
        || rescreen::is_called_for(mesh, &mut spliced)?;
    if old_blocs.is_some() {
        (spliced.engine.blocs, spliced.engine.misjudged) = (old_blocs, misjudged);
    } else if keeps_judgement && !changes_data && !applied.refitted {
        spliced.engine.name_blocs(mesh)?;
    } else if applied.screened && !applied.refitted {
        rescreen::rescreen(mesh, &mut spliced, applied)?;
    }

    if applied.refitted {
        return Ok((spliced.engine, Sums::new()));
    } else if !has_candidates {
        return propagate::propagate(mesh, spliced, applied);
    } else if applied.rows() + applied.reports_reweighed > 0 {
        spliced.engine.rebuild(mesh)?;
    }
    let evidence = spliced.engine.total_evidence(mesh)?;
    Ok((spliced.engine, evidence))
}
