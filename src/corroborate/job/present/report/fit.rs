//! The last sections of the report page: what the model has learned, what was read, and how the rounds went.

use super::sentence;
use crate::dataflow::{Account, Round, WorkerData};
use crate::job::present::Description;
use crate::job::present::agreement::Agreement;
use crate::job::present::findings::counted;
use crate::job::run::{Fitted, note_on_candidates};
use crate::output::Page;
use crate::output::chart::{self, Point, Series};

/// The heat maps of all communities together have at most this many cells.
const CELLS: usize = 8000;

/// The sentence at the top of the page names at most this many files.
const MAX_NAMED_FILES: usize = 6;

/// Says when the run was made, and from what. It gives only the day, so that a repeated run writes the same page.
pub fn origin(fitted: &Fitted) -> String {
    let day = chrono::DateTime::<chrono::Utc>::from(fitted.phases.started).date_naive();
    let notes = &fitted.account.notes;
    let mut inputs: Vec<String> = fitted.saved_model.iter().map(|folder| format!("the model in {folder}")).collect();
    inputs.extend((inputs.is_empty() && fitted.flag_changes.is_some()).then(|| "an earlier fit".into()));
    inputs.extend(notes.iter().take(MAX_NAMED_FILES).map(|note| note.path.clone()));
    inputs
        .extend((notes.len() > MAX_NAMED_FILES).then(|| counted((notes.len() - MAX_NAMED_FILES) as u64, "more file")));
    let inputs = if inputs.is_empty() { "data in memory".into() } else { inputs.join(", ") };
    format!("Run on {day} (UTC) by corroborate {}. Inputs: {inputs}.", env!("CARGO_PKG_VERSION"))
}

/// Adds a heat map of each community's confusion matrix, if the method has any.
pub fn confusions(page: &mut Page, data: &WorkerData, described: &Description) {
    let names = &data.matrix.names;
    let mut communities = described.communities.iter().collect::<Vec<_>>();
    communities.sort_by_key(|community| u64::MAX - community.size);
    if communities.iter().any(|community| community.confusion.is_empty()) {
        if data.candidates.is_some() {
            page.paragraph(&sentence(&note_on_candidates()));
        }
        return;
    }
    let shares = &described.population.shares;
    let mut labels: Vec<usize> = (0..names.len()).collect();
    labels.sort_by(|&a, &b| shares[b].total_cmp(&shares[a]));
    labels.truncate((CELLS / communities.len().max(1)).isqrt().min(20));
    labels.sort_unstable();
    page.paragraph(
        "In each matrix below, a row is a true label. Its cells say how often a member reports each label, in percent.",
    );
    if labels.len() < names.len() {
        page.paragraph(&format!("Only the {} commonest of {} labels are shown.", labels.len(), names.len()));
    }
    let shown: Vec<&str> = labels.iter().map(|&label| names[label].as_str()).collect();
    page.markup("<div class=cards>");
    for community in communities {
        let caption = format!("Community {}: {} agents", community.index, community.size);
        page.heat_map(&caption, &shown, |truth, label| community.confusion[labels[truth]][labels[label]]);
    }
    page.markup("</div>");
}

pub fn graph(page: &mut Page, described: &Description) {
    let Some(effect) = &described.graph_effect else { return };
    page.heading("The graph").paragraph(&sentence(effect));
    if let Some(trust) = described.graph_trust {
        page.paragraph(&format!(
            "The graph is believed for {:.0}% of agents; the rest are placed by their reports alone.",
            100.0 * trust
        ));
    }
}

pub fn agreement(page: &mut Page, agreement: &Agreement) {
    page.heading("Agreement").paragraph(&match (agreement.krippendorff_alpha, agreement.fleiss_kappa) {
        (Some(alpha), Some(kappa)) => format!("Krippendorff's alpha is {alpha:.3}, and Fleiss' kappa is {kappa:.3}. For both, 1 is full agreement and 0 is that of chance."),
        _ => "It cannot be measured, since no event has two reports, or all give one label.".into(),
    });
}

pub fn what_was_read(page: &mut Page, data: &WorkerData, account: &Account) {
    let sizes = &data.sizes;
    let counts =
        [sizes.reports, sizes.agents, sizes.events, sizes.labels as u64, sizes.links, account.counts.agents_with_both];
    page.heading("What was read");
    page.table(
        &["reports", "agents", "events", "labels", "links", "agents with reports and links"],
        [counts.map(|count| count.to_string()).into()],
    );
    let files =
        account.notes.iter().take(20).map(|note| vec![note.path.clone(), note.format.clone(), note.columns.clone()]);
    page.markup("<br>").table(&["file", "format", "columns"], files);
    if account.notes.len() > 20 {
        page.paragraph(&format!("{} more files are listed in the summary.", account.notes.len() - 20));
    }
}

pub fn convergence(page: &mut Page, fitted: &Fitted) {
    let trace = &fitted.engine.trace;
    let method = fitted.engine.settings.values().method;
    page.heading("Convergence").paragraph(&match (trace.len(), fitted.converged) {
        (0, _) => "No full round was needed.".into(),
        (1, _) if fitted.engine.round > 1 => {
            "The model was updated, and one full round has refreshed its globals.".into()
        }
        (rounds, true) => format!("{method} converged in {rounds} rounds."),
        (rounds, false) => format!("{method} was stopped after {rounds} rounds, without having converged."),
    });
    if trace.len() > 1 {
        let point = |round: &Round| {
            let y = round.outcome.change.max(1e-7).log10();
            Point { x: round.round.into(), y, interval: [y, y] }
        };
        let points = trace.iter().step_by(trace.len() / 400 + 1).map(point).collect();
        let series = [Series { name: String::new(), colour: 0, points }];
        let title = "How far an event's probabilities moved, on average";
        page.markup(&chart::lines(title, ["round", "log10 of the change"], &series));
    }
}
