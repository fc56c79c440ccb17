//! What a user must hear of a fit, in plain words: for the log, the summary and the page alike.

use super::blocs::Overview;
use crate::error::{listed, quoted};
use crate::model::selection::Selection;
use crate::model::variants::Variant;
use crate::remedy::{GOLD, REVIEW, SWAYED};

/// A change to fewer than this share of the labels is called little.
const LITTLE: f64 = 0.01;

/// Disputed events are many from this share and this number.
const MANY: (f64, u64) = (0.05, 10);

/// A count with its noun.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The warning that some blocs act in concert.
pub fn concert(blocs: &Overview) -> Option<String> {
    let names = listed(blocs.flagged.iter().map(|flagged| &flagged.bloc.bloc), 5);
    (blocs.in_concert > 0).then(|| {
        format!(
            "{} in concert ({names}), with {} agents, would have turned {}. Each counts as one voice; {SWAYED} has the events",
            counted(blocs.in_concert, "bloc"),
            blocs.agents_in_concert,
            counted(blocs.events_swayed, "event"),
        )
    })
}

/// Whether the graph made a difference, given the labels that are owed to placing agents by their links.
pub fn graph(owed: u64, events: u64, blocs: Option<&Overview>, has_groups: bool) -> String {
    let swayed = blocs.map_or(0, |blocs| blocs.swayed_by_the_linked);
    let verdict = match owed + swayed {
        0 => "no difference to the labels",
        _ if swayed == 0 && (owed as f64) < LITTLE * events as f64 => "little difference",
        _ => "a difference",
    };
    let of_blocs = match blocs {
        None => "blocs were not looked for".into(),
        Some(Overview { in_concert: 0, .. }) => "no bloc was found to act in concert".into(),
        Some(Overview { events_swayed: 1.., .. }) if swayed == 0 => "blocs in concert were found without it".into(),
        Some(_) => format!("blocs in concert were kept from turning {}", counted(swayed, "event")),
    };
    format!(
        "the graph{} made {verdict}: {of_blocs}, and judging agents by their neighbours changes about {owed} of {}",
        if has_groups && swayed > 0 { " and the groups" } else { "" },
        counted(events, "label")
    )
}

/// The warning that, without gold, it cannot be told which variant to believe.
pub fn dispute(selection: &Selection, events: u64) -> Option<String> {
    let others = if selection.drift.is_some() { "voting, or c-visit," } else { "voting, or one skill for each agent," };
    (selection.gold_events == 0 && selection.disputed >= MANY.1 && selection.disputed as f64 >= MANY.0 * events as f64)
        .then(|| {
            format!(
                "{others} would give {} of the {events} events another label. To settle it, answer the first 30 rows of {REVIEW} and pass it to {GOLD}",
                selection.disputed
            )
        })
}

/// The warning that a label has lost its meaning under C-VISIT. `labels` has the names.
pub fn drift(selection: &Selection, labels: &[String]) -> Option<String> {
    let drift = selection.drift?;
    let outcome = match selection.gold_events {
        0 => format!("The labels are those of one skill for each agent, unless {GOLD} overrules that"),
        _ => "The gold has decided which variant gives the labels".into(),
    };
    Some(format!(
        "the label {} has lost its meaning under c-visit: its {} have {:.0}% of the votes for it and {:.0}% for {}. {outcome}",
        quoted(&labels[drift.label]),
        counted(drift.events, "event"),
        100.0 * drift.share,
        100.0 * drift.rival_share,
        quoted(&labels[drift.rival]),
    ))
}

/// Which variant the gold has chosen.
pub fn choice(selection: &Selection) -> Option<String> {
    let scores = Variant::ALL.map(|variant| format!("{} gets {}", variant.name(), selection.right[variant as usize]));
    let events = counted(selection.gold_events, "gold event");
    (selection.gold_events > 0).then(|| {
        format!(
            "the labels are those of {}: of {events}, each left out in turn, {} right",
            selection.chosen.name(),
            scores.join(", ")
        )
    })
}
