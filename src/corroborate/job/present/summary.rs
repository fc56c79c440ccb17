//! Builds `summary.json`, the record of a run.

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use corroborate_model::selection::Selection;
use serde_json::{Map, Value, json};

use super::Description;
use crate::dataflow::WorkerData;
use crate::job::run::{Fitted, Phase, memory};

fn object(value: Value) -> Map<String, Value> {
    if let Value::Object(map) = value { map } else { Map::new() }
}

/// The counts of what was read, merged and skipped.
fn counts(Fitted { engine, account, .. }: &Fitted) -> Value {
    let mut counts = object(json!(engine.data.sizes));
    counts.extend(object(json!(account.counts)));
    counts.insert("merged_label_spellings".into(), account.merged_spellings.into());
    counts.into()
}

/// The comparison of the variants, with labels given by name.
fn variants(selection: &Selection, labels: &[String]) -> Value {
    let mut variants = json!(selection);
    if let Some(found) = selection.contradiction {
        variants["lost_meaning"] = json!(found);
        variants["lost_meaning"]["label"] = json!(labels[found.label]);
        variants["lost_meaning"]["rival"] = json!(labels[found.rival]);
    }
    variants
}

fn rare_labels(data: &WorkerData) -> Option<Value> {
    let rare = &data.rare;
    rare.are_notable(data.shard.form())
        .then(|| json!({ "labels": rare.labels, "reports": rare.reports, "examples": rare.examples }))
}

/// The whole summary. `flags` holds the command's options that are not settings of the model.
pub fn of(mesh: &mut Mesh, fitted: &Fitted, described: &Description, flags: &Map<String, Value>) -> Result<Value> {
    let data = &*fitted.engine.data;
    let mut settings = object(fitted.engine.settings.to_json());
    settings.extend(flags.clone());
    settings.extend(object(json!({ "threads": mesh.threads, "processes": mesh.processes() })));
    let [bytes] = mesh.count([mesh.bytes_sent()])?;
    let peaks: Vec<Option<u64>> = mesh.all_gather(mesh.index().is_multiple_of(mesh.threads).then(memory::peak))?;
    let files =
        fitted.account.notes.iter().map(
            |note| json!({ "path": note.path, "kind": note.kind, "format": note.format, "columns": note.columns }),
        );
    let by_phase = |value: fn(Phase) -> Value| -> Map<String, Value> {
        let phases = fitted.phases.ended.iter().copied().chain([fitted.phases.total()]);
        phases.map(|phase| (phase.name.into(), value(phase))).collect()
    };
    Ok(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "method": fitted.engine.settings.values().method,
        "form": data.shard.form(),
        "rounds": fitted.engine.trace.len(),
        "converged": fitted.converged,
        "resumed_from_round": fitted.resumed_from,
        "resumed_from_search_stage": fitted.resumed_search,
        "accuracy": described.score.as_ref().map(|score| score.accuracy),
        "score": described.score,
        "calibration": described.results.calibration,
        "graph_trust": described.graph_trust,
        "graph_effect": described.graph_effect.as_ref().map(|text| json!({ "text": text, "labels_changed": described.results.owed_to_links })),
        "blocs": fitted.engine.blocs.as_ref().map(|_| &described.named_blocs.overview),
        "variants": described.results.selection.as_ref().map(|selection| variants(selection, &data.matrix.names)),
        "agreement": described.agreement,
        "ties": described.ties,
        "overruled": described.overruled,
        "labels": data.labels.names,
        "rare_labels": rare_labels(data),
        "counts": counts(fitted),
        "files": files.collect::<Value>(),
        "warnings": described.all_warnings(fitted),
        "settings": settings,
        "seconds": by_phase(|phase| phase.seconds.into()),
        "cpu_seconds": by_phase(|phase| json!(phase.cpu)),
        "peak_memory_bytes": peaks.iter().max(),
        "peak_memory_bytes_by_rank": peaks,
        "bytes_exchanged": bytes,
        "trace": fitted.engine.trace,
    }))
}
