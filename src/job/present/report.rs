//! `report.html`. Every list in it is cut short, so that it stays under 2 MB whatever the input.

use serde::{Deserialize, Serialize};

use super::Description;
use super::agreement::Agreement;
use super::blocs::{Flagged, Overview};
use super::describe::Community;
use super::onset::Onset;
use crate::dataflow::{Account, Mesh, WorkerData};
use crate::error::Result;
use crate::job::run::{Fitted, note_on_candidates};
use crate::math::argmax;
use crate::output::Page;
use crate::output::chart::{self, Point, Series};

const EVENTS: usize = 25;
/// The reports that it takes to judge an agent.
const ENOUGH: usize = 10;
/// The cells of all heat maps together.
const CELLS: usize = 8000;

#[derive(Serialize, Deserialize)]
struct Listed {
    /// The lowest come first.
    key: f32,
    cells: Vec<String>,
}

/// The events with the lowest keys, on worker 0.
fn list(
    mesh: &mut Mesh,
    data: &WorkerData,
    described: &Description,
    key: impl Fn(f32, bool) -> Option<f32>,
) -> Result<Vec<Vec<String>>> {
    let answers = &described.answers;
    let mut lowest = Vec::<(f32, usize)>::new();
    for event in 0..data.events.ids.len() {
        let best = argmax(answers.of(event));
        let votes = answers.votes(event);
        let Some(key) = key(answers.of(event)[best], votes.iter().any(|&count| count > votes[best])) else { continue };
        if lowest.get(EVENTS - 1).is_none_or(|last| key < last.0) {
            lowest.insert(lowest.partition_point(|row| row.0 <= key), (key, event));
            lowest.truncate(EVENTS);
        }
    }
    let row = |&(key, event): &(f32, usize)| {
        let nu = answers.of(event);
        let votes = answers.votes(event);
        let best = argmax(nu);
        let most = argmax(&votes.iter().map(|&count| count as f32).collect::<Vec<_>>());
        let share = |label: usize| format!("{} of {}", votes[label], data.shard.event_reports[event]);
        let id = data.events.ids.get(event).to_string().chars().take(200).collect();
        Listed {
            key,
            cells: vec![
                id,
                data.label_name(event, best).into(),
                format!("{:.3}", nu[best]),
                share(best),
                data.label_name(event, most).into(),
                share(most),
            ],
        }
    };
    first_of_all(mesh, lowest.iter().map(row).collect())
}

fn first_of_all(mesh: &mut Mesh, own: Vec<Listed>) -> Result<Vec<Vec<String>>> {
    let mut all: Vec<Listed> = mesh.gather(own)?.into_iter().flatten().collect();
    all.sort_by(|a, b| a.key.total_cmp(&b.key));
    Ok(all.into_iter().take(EVENTS).map(|listed| listed.cells).collect())
}

fn what_was_read(page: &mut Page, data: &WorkerData, account: &Account, warnings: &[String]) {
    let sizes = &data.shard.sizes;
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
    account
        .warnings
        .iter()
        .chain(warnings)
        .take(30)
        .for_each(|warning| _ = page.paragraph(&format!("Warning: {warning}")));
}

fn agreement(page: &mut Page, agreement: &Agreement) {
    page.heading("Agreement").paragraph(&match (agreement.krippendorff_alpha, agreement.fleiss_kappa) {
        (Some(alpha), Some(kappa)) => format!("Krippendorff's alpha is {alpha:.3}, and Fleiss' kappa is {kappa:.3}. For both, 1 is full agreement and 0 is that of chance."),
        _ => "It cannot be measured, since no event has two reports, or all give one label.".into(),
    });
}

/// On worker 0.
fn least_reliable(mesh: &mut Mesh, fitted: &Fitted, described: &Description) -> Result<Vec<Vec<String>>> {
    let data = &*fitted.engine.data;
    let reliability = &described.reliability;
    let mut agents: Vec<usize> =
        (0..reliability.len()).filter(|&agent| data.shard.reports.of(agent).len() >= ENOUGH).collect();
    agents.sort_by(|&a, &b| reliability[a].total_cmp(&reliability[b]));
    let short = |text: &str| text.chars().take(200).collect();
    let row = |&agent: &usize| {
        let id = data.agents.ids.get(agent).to_string();
        let bloc = described.named_blocs.bloc_of(&fitted.engine, agent);
        let cells = vec![
            short(&id),
            data.shard.reports.of(agent).len().to_string(),
            format!("{:.3}", reliability[agent]),
            short(bloc),
        ];
        Listed { key: reliability[agent], cells }
    };
    first_of_all(mesh, agents.iter().take(EVENTS).map(row).collect())
}

fn convergence(page: &mut Page, fitted: &Fitted) {
    let trace = &fitted.engine.trace;
    let method = fitted.settings.values().method;
    page.heading("Convergence").paragraph(&match (trace.len(), fitted.converged) {
        (0, _) => "No full round was needed.".into(),
        (1, _) if fitted.engine.round > 1 => {
            "The model was updated, and one full round has refreshed its globals.".into()
        }
        (rounds, true) => format!("{method} converged in {rounds} rounds."),
        (rounds, false) => format!("{method} was stopped after {rounds} rounds, without having converged."),
    });
    let points = trace
        .iter()
        .step_by(trace.len() / 400 + 1)
        .map(|round| Point::exact(round.round.into(), round.outcome.change.max(1e-7).log10()));
    let series = [Series { name: String::new(), colour: 0, points: points.collect() }];
    if trace.len() > 1 {
        page.markup(&chart::lines(
            "How far an event's probabilities moved, on average",
            ["round", "log10 of the change"],
            &series,
        ));
    }
}

fn communities(page: &mut Page, data: &WorkerData, described: &Description) {
    let names = &data.labels.names;
    let mut communities = described.communities.iter().collect::<Vec<_>>();
    communities.sort_by_key(|community| u64::MAX - community.size);
    if communities.iter().any(|community| community.confusion.is_empty()) {
        let row = |community: &&Community| {
            vec![community.index.to_string(), community.size.to_string(), format!("{:.0}%", 100.0 * community.accuracy)]
        };
        page.heading("Communities");
        if data.candidates.is_some() {
            page.paragraph(&sentence(&note_on_candidates()));
        }
        page.table(&["community", "agents", "reports that are right"], communities.iter().map(row));
        return;
    }
    let mut labels: Vec<usize> = (0..names.len()).collect();
    labels.sort_by(|&a, &b| described.shares[b].total_cmp(&described.shares[a]));
    labels.truncate((CELLS / communities.len().max(1)).isqrt().min(20));
    labels.sort_unstable();
    page.heading("Communities")
        .paragraph("A row is a true label. Its cells say how often a member reports each label, in percent.");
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

/// A line of the log as a sentence.
fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}

fn blocs(page: &mut Page, blocs: &Overview) {
    page.heading("Blocs").paragraph(&format!(
        "A bloc is a group of agents who are tightly linked, turn out on the same events or share their mistakes, or one that was given. Of {} blocs, {} act in concert.",
        blocs.found, blocs.in_concert
    ));
    let row = |Flagged { bloc, events, .. }: &Flagged| {
        let counts = [bloc.agents.to_string(), bloc.reports.to_string(), format!("{:.0}%", 100.0 * bloc.concert)];
        [&[bloc.bloc.clone(), bloc.found_by.clone()][..], &counts, &[bloc.events_swayed.to_string(), events.join(", ")]]
            .concat()
    };
    if blocs.in_concert > 0 {
        page.table(
            &["bloc", "found by", "agents", "reports", "in concert", "events swayed", "among them"],
            blocs.flagged.iter().map(row),
        );
        page.paragraph(
            "An event is swayed if the bloc's reports give another label the most votes. What was measured is agreement \
             against the other agents. A shared source, or knowledge that the others lack, looks the same as a plot.",
        );
    }
    let onset = |flagged: &Flagged| {
        let Onset { earliest, median, latest, half_within } = flagged.first_reports.clone()?;
        Some(vec![flagged.bloc.bloc.clone(), earliest, median, latest, half_within])
    };
    let onsets: Vec<_> = blocs.flagged.iter().filter_map(onset).collect();
    if !onsets.is_empty() {
        page.paragraph("When their members first reported:");
        page.table(&["bloc", "earliest", "median", "latest", "half of them within"], onsets);
    }
}

/// Adds all that there is to say of a fit. Only worker 0's page is complete.
pub fn describe(mesh: &mut Mesh, page: &mut Page, fitted: &Fitted, described: &Description) -> Result<()> {
    let data = &*fitted.engine.data;
    let doubtful = list(mesh, data, described, |confidence, _| Some(confidence))?;
    let overruled = list(mesh, data, described, |confidence, is_overruled| is_overruled.then_some(-confidence))?;
    if let Some(score) = &described.score {
        let [low, high] = score.interval;
        let method = fitted.settings.values().method;
        page.paragraph(&format!(
            "The accuracy of {method} is {:.3} on {} events with a known truth (95% interval {low:.3} to {high:.3}).",
            score.accuracy, score.events
        ));
    }
    described
        .graph_effect
        .iter()
        .chain(&described.choice)
        .chain(&described.warnings)
        .for_each(|text| _ = page.paragraph(&sentence(text)));
    what_was_read(page, data, &fitted.account, &fitted.warnings);
    if fitted.engine.blocs.is_some() {
        blocs(page, &described.named_blocs.overview);
    }
    agreement(page, &described.agreement);
    convergence(page, fitted);
    communities(page, data, described);
    if let Some(trust) = fitted.engine.model.graph_trust() {
        page.paragraph(&format!(
            "The graph is believed for {:.0}% of agents; the rest are placed by their reports alone.",
            100.0 * trust
        ));
    }
    page.heading("Reliability").markup(&chart::histogram(
        "The chance that an agent's next report is right",
        ["reliability", "agents with reports"],
        &described.histogram,
    ));
    page.paragraph(&format!("The least reliable of the agents with at least {ENOUGH} reports:"));
    page.table(&["agent", "reports", "reliability", "bloc"], least_reliable(mesh, fitted, described)?);
    let header = ["event", "label", "confidence", "its votes", "most votes", "its votes"];
    page.heading("Events most in doubt").table(&header, doubtful);
    page.heading("Where the majority is overruled");
    page.paragraph(&format!(
        "In {} of {} events the label is not the one with the most votes.",
        described.overruled, data.shard.sizes.events
    ));
    if !overruled.is_empty() {
        page.paragraph("The surest of them come first.").table(&header, overruled);
    }
    Ok(())
}

/// The whole page of one fit, on worker 0.
pub fn page(mesh: &mut Mesh, fitted: &Fitted, described: &Description) -> Result<String> {
    let mut page = Page::new(&format!("corroborate: {}", fitted.settings.values().method));
    describe(mesh, &mut page, fitted, described).map(|()| page.finish())
}
