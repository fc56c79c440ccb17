//! The top of the page: how many events got each label, how confident those labels are, and what needs attention.

use corroborate_core::error::Result;
use corroborate_core::math::argmax;
use corroborate_mesh::Mesh;

use super::sentence;
use crate::dataflow::WorkerData;
use crate::job::present::findings::counted;
use crate::job::present::{Description, Score};
use crate::job::run::Fitted;
use crate::output::{BarRow, Page, Shade};

/// The lowest confidence of a label that is called sure, and of one that is called likely.
const SURE: f32 = 0.9;
const LIKELY: f32 = 0.6;
const BANDS: [(Shade, &str); 3] =
    [(Shade::BLUE, "sure: 90% or more"), (Shade::PALE_BLUE, "likely: 60% or more"), (Shade::ORANGE, "in doubt")];
const MAX_LABELS: usize = 12;
const MAX_WARNINGS: usize = 30;

/// The number of events in each band of confidence.
type Bands = [u64; BANDS.len()];

fn total<'a>(rows: impl IntoIterator<Item = &'a Bands>) -> Bands {
    rows.into_iter().fold(Bands::default(), |sum, row| std::array::from_fn(|band| sum[band] + row[band]))
}

/// Counts the events of each label by band, over all workers. If the labels are too many to list, they share one row.
fn count_bands(mesh: &mut Mesh, data: &WorkerData, described: &Description) -> Result<Vec<Bands>> {
    let mut counts = vec![[0; BANDS.len()]; data.labels.names.len().max(1)];
    for event in 0..data.events.ids.len() {
        let row = described.results.of(event);
        let (best, confidence) = (argmax(row), row[argmax(row)]);
        let by_name = || data.labels.find(data.label_name(event, best)).map_or(0, usize::from);
        let band = usize::from(confidence < SURE) + usize::from(confidence < LIKELY);
        counts[data.matrix_positions.get(best).copied().unwrap_or_else(by_name)][band] += 1;
    }
    let sums = mesh.sum(counts.as_flattened())?;
    Ok(sums.as_chunks().0.iter().map(|row| row.map(i64::unsigned_abs)).collect())
}

/// Returns a bar for each of the commonest labels, and one for all the rest.
fn rows(data: &WorkerData, counts: &[Bands]) -> Vec<BarRow> {
    let row = |name: String, bands: Bands| {
        let events: u64 = bands.iter().sum();
        BarRow { texts: vec![name, events.to_string()], bars: vec![bands.into()] }
    };
    if data.labels.names.is_empty() {
        return vec![row(format!("any of {}", data.sizes.labels), total(counts))];
    }
    let mut labels: Vec<usize> = (0..counts.len()).collect();
    labels.sort_by_key(|&label| std::cmp::Reverse(counts[label].iter().sum::<u64>()));
    let rest = labels.split_off(MAX_LABELS.min(labels.len()));
    let mut rows: Vec<_> = labels.iter().map(|&label| row(data.labels.names[label].clone(), counts[label])).collect();
    if !rest.is_empty() {
        rows.push(row(counted(rest.len() as u64, "other"), total(rest.iter().map(|&label| &counts[label]))));
    }
    rows
}

fn what_needs_a_look(fitted: &Fitted, described: &Description, in_doubt: u64) -> Vec<String> {
    let warnings = described.warnings.iter().chain(&fitted.warnings).chain(&fitted.account.warnings);
    let mut items: Vec<String> = warnings.take(MAX_WARNINGS).map(|warning| sentence(warning)).collect();
    if in_doubt > 0 {
        let events = counted(in_doubt, "event");
        items.push(format!("The label is in doubt for {events}. The least sure are listed below."));
    }
    if described.overruled > 0 {
        let events = counted(described.overruled, "event");
        items.push(format!("For {events}, the label is not the one with the most votes."));
    }
    if items.is_empty() {
        items.push("Nothing: there is no warning, and no label is in doubt.".into());
    }
    items
}

pub fn add(mesh: &mut Mesh, page: &mut Page, fitted: &Fitted, described: &Description) -> Result<()> {
    let data = &*fitted.engine.data;
    let sizes = &data.sizes;
    let counts = count_bands(mesh, data, described)?;
    let [sure, _, in_doubt] = total(&counts);
    page.heading("The answer").paragraph(&format!(
        "From {} by {}, the label is sure for {sure} of {}.",
        counted(sizes.reports, "report"),
        counted(fitted.account.counts.agents_with_reports, "agent"),
        counted(sizes.events, "event"),
    ));
    page.bars(&BANDS, &["label", "events", "how sure"], &rows(data, &counts));
    if let Some(Score { accuracy, events, interval: [low, high], .. }) = &described.score {
        let method = fitted.engine.settings.values().method;
        page.paragraph(&format!(
            "The accuracy of {method} is {accuracy:.3} on {events} events with a known truth \
             (95% interval {low:.3} to {high:.3})."
        ));
    }
    if let Some(choice) = &described.choice {
        page.paragraph(&sentence(choice));
    }
    page.heading("What needs a look").list(&what_needs_a_look(fitted, described, in_doubt));
    Ok(())
}
