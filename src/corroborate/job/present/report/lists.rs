//! The page's lists of single events and agents.

use corroborate_core::error::Result;
use corroborate_core::math::argmax;
use corroborate_mesh::Mesh;

use super::short;
use crate::dataflow::{Engine, WorkerData};
use crate::job::present::Description;
use crate::job::present::lowest::lowest;
use crate::output::{Page, chart};

/// The limit on the rows of a list.
const MAX_ROWS: usize = 25;
/// An agent is listed as unreliable only if it has this many reports.
const MIN_REPORTS: usize = 10;

/// Adds the events that are most in doubt, and those whose label is not the one with the most votes.
pub fn events(mesh: &mut Mesh, page: &mut Page, data: &WorkerData, described: &Description) -> Result<()> {
    let results = &described.results;
    let header = ["event", "label", "confidence", "votes for the label", "most voted label", "votes for that"];
    let row = |event: usize| {
        let (nu, votes) = (results.of(event), results.votes(event));
        let chosen = argmax(nu);
        let most_voted = argmax(&votes.iter().map(|&count| count as f32).collect::<Vec<_>>());
        let name = |label: usize| data.label_name(event, label).to_owned();
        let share = |label: usize| format!("{} of {}", votes[label], data.reports_on(event));
        let id = short(data.events.ids.get(event));
        vec![id, name(chosen), format!("{:.3}", nu[chosen]), share(chosen), name(most_voted), share(most_voted)]
    };
    let confidence = |event: usize| u64::from(results.of(event)[argmax(results.of(event))].to_bits());
    let events = 0..data.events.ids.len();
    let doubtful = lowest(mesh, MAX_ROWS, events.clone().map(|event| (confidence(event), event)), row)?;
    page.heading("Events most in doubt").table(&header, doubtful);

    let overruled = events.filter(|&event| {
        let (votes, chosen) = (results.votes(event), argmax(results.of(event)));
        votes.iter().any(|&count| count > votes[chosen])
    });
    let surest = lowest(mesh, MAX_ROWS, overruled.map(|event| (u64::MAX - confidence(event), event)), row)?;
    page.heading("Where the majority is overruled").paragraph(&format!(
        "In {} of {} events the label is not the one with the most votes.",
        described.overruled, data.shard.sizes.events
    ));
    if !surest.is_empty() {
        page.paragraph("The surest of them come first.").table(&header, surest);
    }
    Ok(())
}

/// Adds a histogram of the agents' reliability, and the least reliable agents.
pub fn agents(mesh: &mut Mesh, page: &mut Page, engine: &Engine, described: &Description) -> Result<()> {
    let (data, reliability) = (&*engine.data, &described.reliability);
    let title = "The chance that an agent's next report is right";
    let histogram = chart::histogram(title, ["reliability", "agents with reports"], &described.histogram);
    page.heading("Reliability").markup(&histogram);
    let agents = (0..reliability.len()).filter(|&agent| data.shard.reports.of(agent).len() >= MIN_REPORTS);
    let rows = lowest(mesh, MAX_ROWS, agents.map(|agent| (reliability[agent].to_bits().into(), agent)), |agent| {
        let (id, bloc) = (data.agents.ids.get(agent), described.named_blocs.bloc_of(engine, agent));
        vec![short(id), data.reports_by(agent).to_string(), format!("{:.3}", reliability[agent]), short(bloc)]
    })?;
    if !rows.is_empty() {
        page.paragraph(&format!("The least reliable of the agents with at least {MIN_REPORTS} reports:"));
        page.table(&["agent", "reports", "reliability", "bloc"], rows);
    }
    Ok(())
}
