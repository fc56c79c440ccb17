//! Puts the main findings of a fit into words. The log, the summary and the page all use the same texts.

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{AGENTS, BLOCS, GOLD, METHOD, REVIEW, SWAYED};
use corroborate_model::selection::Selection;
use corroborate_model::settings::Method;
use corroborate_model::variants::Variant;

use super::blocs::{BlocCounts, Overview};
use crate::dataflow::EventResults;

/// The graph is said to make little difference if it changes less than this share of the labels.
const LITTLE: f64 = 0.01;

/// A warning about disputed events needs at least this share of the events, and this number.
const MIN_DISPUTED_SHARE: f64 = 0.05;
const MIN_DISPUTED: u64 = 10;

/// These texts go with every flagged bloc, and every isolated one.
pub const NO_PROOF: &str =
    "A flag is no proof of intent: a shared source, or knowledge that the others lack, looks the same.";
pub const ISOLATED: &str = "An isolated bloc makes over a quarter of its reports on events that no outsider reports \
                            on, so nobody can contradict it. It is not flagged, and its reports count in full.";

/// Returns a count with its noun, such as "1 event" or "2 events".
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Returns a warning if any bloc is flagged.
pub fn coordination(Overview { counts, flagged, .. }: &Overview) -> Option<String> {
    let names = listed(flagged.iter().map(|flagged| &flagged.bloc.bloc), 5);
    let (blocs, events) = (counted(counts.in_concert, "bloc"), counted(counts.events_swayed, "event"));
    let agents = counts.agents_in_concert;
    (counts.in_concert > 0).then(|| {
        format!(
            "{blocs} in concert ({names}), with {agents} agents, would have turned {events}. \
             A bloc's coordinated reports on an event count as one vote; {SWAYED} has the events. \
             {AGENTS} flags the {} whose own reports show the coordination",
            counted(counts.agents_flagged, "agent")
        )
    })
}

/// Returns a warning if any bloc is isolated.
pub fn isolation(Overview { counts, largest_isolated, .. }: &Overview) -> Option<String> {
    let names = listed(largest_isolated.iter().map(|bloc| &bloc.bloc), 5);
    (counts.isolated > 0).then(|| {
        format!(
            "found {} ({names}), with {} agents. An isolated bloc makes many of its reports on events that no outsider \
             reports on, so nobody can contradict it. Its reports count in full; see {BLOCS}",
            counted(counts.isolated, "isolated bloc"),
            counts.agents_isolated
        )
    })
}

/// Says how many agents an update has flagged, and how many it has cleared.
pub fn flag_changes([flagged, cleared]: [u64; 2]) -> String {
    format!("the update has flagged {}, and cleared {cleared}", counted(flagged, "agent"))
}

/// Says how a bloc was found, given the name of the way in `blocs.csv`.
pub fn how_found(found_by: &str) -> &'static str {
    match found_by {
        "given" => "It is a known group that was given as input.",
        "attendance" => "It was found by attendance, starting from agents who report on the same events.",
        "copying" => "It was found by copying: its members make the same mistakes.",
        _ => "It was found by links, starting from agents who are tightly linked.",
    }
}

/// Says whether the graph made a difference. `owed` is the number of labels that changed because the links helped to
/// choose the agents' communities.
pub fn graph(owed: u64, events: u64, blocs: Option<&Overview>, has_groups: bool) -> String {
    let blocs = blocs.map(|blocs| blocs.counts);
    let swayed = blocs.map_or(0, |blocs| blocs.swayed_by_linked);
    let verdict = match owed + swayed {
        0 => "no difference to the labels",
        _ if swayed == 0 && (owed as f64) < LITTLE * events as f64 => "little difference",
        _ => "a difference",
    };
    let of_blocs = match blocs {
        None => "blocs were not looked for".into(),
        Some(BlocCounts { in_concert: 0, .. }) => "no bloc was found to act in concert".into(),
        Some(BlocCounts { events_swayed: 1.., .. }) if swayed == 0 => "blocs in concert were found without it".into(),
        Some(_) => format!("blocs in concert were kept from turning {}", counted(swayed, "event")),
    };
    format!(
        "the graph{} made {verdict}: {of_blocs}, and judging agents by their neighbours changes about {owed} of {}",
        if has_groups && swayed > 0 { " and the groups" } else { "" },
        counted(events, "label")
    )
}

/// Returns a warning if the variants of the model disagree on many events, and there is no gold to choose between them.
pub fn dispute(selection: &Selection, events: u64) -> Option<String> {
    let others =
        if selection.contradiction.is_some() { "voting, or c-visit," } else { "voting, or one skill for each agent," };
    let disputed = selection.disputed;
    let are_many = disputed >= MIN_DISPUTED && disputed as f64 >= MIN_DISPUTED_SHARE * events as f64;
    (selection.gold_events == 0 && are_many).then(|| {
        format!(
            "{others} would give {disputed} of the {events} events another label. \
             To settle it, answer the first 30 rows of {REVIEW} and pass it to {GOLD}"
        )
    })
}

/// Returns a warning if the fit gives one label to events where most votes are for another. `labels` has the names of
/// the matrix's labels.
pub fn contradiction(results: &EventResults, method: Method, labels: &[String]) -> Option<String> {
    let found = results.contradiction?;
    let outcome = match results.selection.as_ref().map(|selection| selection.gold_events) {
        Some(0) => format!(
            "A simpler model with one accuracy for each agent was used instead. To test that choice, give some known labels with {GOLD}"
        ),
        Some(_) => "The gold labels have decided which model to use".into(),
        None => format!("These labels may be wrong; compare them with those of {}", METHOD.of("majority")),
    };
    let [label, rival] = [found.label, found.rival].map(|position| quoted(&labels[position]));
    Some(format!(
        "the label {label} has lost its meaning: {method} gave it to {} where {:.0}% of the votes are for {rival} and {:.0}% for {label}. {outcome}",
        counted(found.events, "event"),
        100.0 * found.rival_share,
        100.0 * found.share,
    ))
}

/// Returns the warning that the reports have had almost no effect on the fit.
pub fn learned_nothing(method: Method) -> String {
    let other = if method == Method::CVisit { "majority" } else { "c-visit" };
    format!(
        "{method} has learned nothing from the reports: it gives all events about the same probabilities, although \
         their votes differ. Do not rely on these labels; try {}",
        METHOD.of(other)
    )
}

/// Says which variant of the model the gold labels have chosen, if there are any.
pub fn choice(selection: &Selection) -> Option<String> {
    let score = |variant: Variant| format!("{} gets {}", variant.name(), selection.right[variant as usize]);
    let scores = Variant::ALL.map(score).join(", ");
    let (chosen, events) = (selection.chosen.name(), counted(selection.gold_events, "gold event"));
    (selection.gold_events > 0)
        .then(|| format!("the labels are those of {chosen}: of {events}, each left out in turn, {scores} right"))
}
