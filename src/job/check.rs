//! The command `check`: reads the inputs, and says what a run would make of them.

use std::fmt::Write;

use super::memory::{self, Spread};
use super::{Task, findings, publish};
use crate::dataflow::{self, Mesh};
use crate::error::{Result, listed};
use crate::model;
use crate::settings::Form;

/// `spread` is that of the run that is planned.
pub fn check(mesh: &mut Mesh<'_>, task: &Task, spread: Spread) -> Result<()> {
    let data = dataflow::load(mesh, &task.source, &|sizes| {
        Ok(model::admit(&task.settings, sizes).unwrap_or(Form::Candidates))
    })?;
    if mesh.index() > 0 {
        return Ok(());
    }
    let (sizes, counts, method) = (&data.shard.sizes, &data.counts, task.settings.values().method);
    let mut lines: Vec<(String, String)> = Vec::new();
    let mut add = |name: &str, text: String| lines.push((name.into(), text));
    for note in data.notes.iter().take(20) {
        let header = if note.has_header { "" } else { ", no header" };
        add("file", format!("{} ({}; {}{header})", note.path, format!("{:?}", note.kind).to_lowercase(), note.format));
        add("  columns", note.columns.clone());
    }
    if data.notes.len() > 20 {
        add("file", format!("and {} more", data.notes.len() - 20));
    }
    add("reports", format!("{} from {} rows", sizes.reports, counts.report_rows));
    add("agents", format!("{}, of which {} have reports", sizes.agents, counts.agents_with_reports));
    add("events", sizes.events.to_string());
    let some =
        data.candidates.as_ref().filter(|_| data.labels.names.is_empty()).map(|candidates| &candidates.lexicon.names);
    add("labels", format!("{}: {}", sizes.labels, listed(some.unwrap_or(&data.labels.names), 30)));
    data.candidates.is_some().then(|| add("form", findings::CANDIDATES.into()));
    if counts.link_rows > 0 {
        add(
            "links",
            format!(
                "{} from {} rows ({} repeats, {} self-links)",
                sizes.links, counts.link_rows, counts.repeated_links, counts.self_links
            ),
        );
        let (both, percent) =
            (counts.agents_with_both, 100.0 * counts.agents_with_both as f64 / counts.agents_with_reports as f64);
        add(
            "overlap",
            format!(
                "{both} agents with reports have links ({percent:.1}%); {} have only links",
                counts.agents_with_links - both
            ),
        );
    }
    for (name, rows, unused) in [
        ("groups", counts.group_rows, counts.unused_group_rows),
        ("truth", counts.truth_rows, counts.unused_truth_rows),
        ("gold", counts.gold_rows, counts.unused_gold_rows),
    ] {
        (rows > 0).then(|| add(name, format!("{} of {rows} rows are used", rows - unused)));
    }
    add(
        "skipped",
        format!(
            "{} empty labels, {} marked as missing, {} rejected, {} superseded",
            counts.empty_labels, counts.missing_labels, counts.rejected, counts.superseded_reports
        ),
    );
    add(
        "merged",
        format!(
            "{} repeated reports; {} conflicting ones all count",
            counts.repeated_reports, counts.conflicting_reports
        ),
    );
    for processes in [1, 4, 16].map(|factor| factor * spread.processes) {
        let needed = memory::shown(memory::estimate(&task.settings, sizes, Spread { processes, ..spread }));
        add(
            "memory",
            format!(
                "about {needed} per process for {method} with --processes {processes} --threads {}",
                spread.threads
            ),
        );
    }
    data.warnings.iter().for_each(|warning| add("warning", warning.clone()));
    if let Err(error) = memory::admit(&task.settings, sizes, spread, task.memory_limit) {
        add("warning", format!("on this machine: {error}"));
    }
    task.log.close();
    let text = lines.iter().fold(String::new(), |mut text, (name, line)| {
        writeln!(text, "{name:10} {line}").map_or(String::new(), |()| text)
    });
    publish::print(text).and(model::admit(&task.settings, sizes).map(drop))
}
