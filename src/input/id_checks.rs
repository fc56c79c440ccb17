//! Checks the ids of one table against the other inputs, once all of them have been read.
//!
//! A wrong choice of columns often looks fine within its own file. For example, a graph's first column may be a row
//! number, and that shows only when its values turn out not to be agents. Two things are checked:
//!
//! - Most ids at each end of a link are agents with reports, and no other column fits the agents better.
//! - Each id is written in one way, and not as `12` in one input and `12.0` in another.
//!
//! The checks use only samples of columns, so they apply equally to files, data frames and updates. The checks that
//! need just one table are in `layouts`.

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{AS_ADJACENCY, GRAPH_COLUMNS, GROUPS};

use super::options::GraphColumns;
use super::tables::{ChosenBy, ColumnSample, IdEvidence};

/// A column with fewer distinct values than this is too small a sample to judge by itself.
const MIN_DISTINCT: usize = 10;

/// The outcome of checking the columns of a graph.
pub enum Verdict {
    Holds,
    /// The columns are suspect but are used anyway. The text is a warning.
    Doubtful(String),
    /// The graph must be read again with these columns as its ends. The text explains why.
    Otherwise(GraphColumns, String),
    /// The columns are wrong. The text is the error message.
    Refuted(String),
}

/// Returns other ways in which an id may have been written. For `12;` they are `12` and `12.0`.
fn respellings(id: &str) -> impl Iterator<Item = String> {
    let bare = id.trim_matches([';', ',', ':', '"', '\'', '(', ')', '[', ']', '{', '}']);
    let whole = bare.strip_suffix(".0").map_or_else(|| format!("{bare}.0"), String::from);
    [bare.to_owned(), whole].into_iter().filter(move |other| other != id && !other.is_empty())
}

/// Returns the ids that [`of_links`] will ask about. The caller looks up whether each is an agent with reports.
pub fn questions(evidence: &IdEvidence) -> impl Iterator<Item = String> {
    let ids = || evidence.columns().flat_map(|column| &column.values);
    ids().cloned().chain(ids().flat_map(|id| respellings(id)))
}

/// Judges the columns that were chosen as the ends of links.
pub fn of_links(evidence: &IdEvidence, is_agent: &dyn Fn(&str) -> bool) -> Verdict {
    let [first, second] = &evidence.ids[..] else { return Verdict::Holds };
    let agents = |column: &ColumnSample| column.values.iter().filter(|id| is_agent(id)).count();
    let fit = |column: &ColumnSample| agents(column) as f64 / column.values.len().max(1) as f64;
    let refuse = |cause: String, remedy: String| match evidence.chosen {
        ChosenBy::User => Verdict::Doubtful(cause),
        _ => Verdict::Refuted(format!("{cause}; {remedy}")),
    };
    let insist = format!("pass {}", GRAPH_COLUMNS.of(&format!("{},{}", first.name, second.name)));
    for end in [first, second] {
        let respelled =
            |id: &String| Some((id.clone(), respellings(id).find(|other| !is_agent(id) && is_agent(other))?));
        let found: Vec<_> = end.values.iter().filter_map(respelled).collect();
        if let Some((id, agent)) = found.first().filter(|_| found.len() > agents(end)) {
            let cause = format!("the graph has ids such as {}, where the reports have {}", quoted(id), quoted(agent));
            return refuse(cause, format!("write them alike, or if they are other agents, {insist}"));
        }
    }
    if let Some(further) = &evidence.further {
        let odd = [(further, second), (second, further)].into_iter().find(|(one, other)| fit(one) < 0.5 * fit(other));
        let example = odd.and_then(|(odd, _)| odd.values.iter().find(|id| !is_agent(id)));
        if let Some(example) = example.filter(|_| further.values.len() > 1) {
            let cause = format!("a row was taken for an agent and its neighbours, but {} is no agent", quoted(example));
            let remedy =
                format!("if a row is one link, choose its ends with {GRAPH_COLUMNS}, or else pass {AS_ADJACENCY}");
            return refuse(cause, remedy);
        }
    }

    let is_like_agent = |id: &&String| is_agent(id) || respellings(id).any(|other| is_agent(&other));
    let agents = |column: &ColumnSample| column.values.iter().filter(is_like_agent).count();
    let fit = |column: &ColumnSample| agents(column) as f64 / column.values.len().max(1) as f64;
    // If agents are numbered, small weights and counts look like agents too. But such a column matches far fewer
    // distinct agents than a real end does.
    let max_agents =
        evidence.ids.iter().chain(&evidence.others).filter(|column| !column.is_counter).map(agents).max().unwrap_or(0);
    let is_end = |column: &&ColumnSample| {
        !column.is_counter && fit(column) >= 0.5 && agents(column) >= 4 && 3 * agents(column) >= max_agents
    };
    let is_no_end = |column: &ColumnSample| column.is_counter || fit(column) < 0.25;
    let better: Vec<&ColumnSample> = evidence.ids.iter().chain(&evidence.others).filter(is_end).collect();
    let best_other = evidence.others.iter().filter(is_end).map(fit).fold(0.0, f64::max);
    let wrong =
        evidence.ids.iter().find(|end| is_no_end(end)).or(evidence.ids.iter().find(|end| fit(end) < 0.6 * best_other));
    if let Some(wrong) = wrong.filter(|_| better.len() > 1 && evidence.chosen != ChosenBy::Name) {
        let is_certain =
            evidence.chosen == ChosenBy::Place && is_no_end(wrong) && !(wrong.is_counter && fit(wrong) > 0.9);
        let ends = [0, 1].map(|end| better[end].name.clone());
        if is_certain && better.len() == 2 {
            let [a, b] = ends.each_ref().map(quoted);
            let note = format!("the columns {a} and {b} are taken for the ends, since only they hold agents");
            return Verdict::Otherwise(GraphColumns { ends, weight: None, is_guessed: true }, note);
        }
        let wrong = quoted(&wrong.name);
        let cause = format!("the column {wrong} was taken for an end of the links, but others fit the agents better");
        let all = listed(better.iter().map(|column| &column.name), 12);
        return refuse(
            cause,
            match better.len() {
                2 => format!("choose the two, as with {}", GRAPH_COLUMNS.of(&ends.join(","))),
                _ => format!("choose two of {all} with {GRAPH_COLUMNS}"),
            },
        );
    }
    let strange = [(first, second), (second, first)].into_iter().find(|(one, other)| {
        let other_is_end = fit(other) >= 0.5 && other.values.len() >= MIN_DISTINCT;
        agents(one) == 0 && other_is_end && (one.values.len() >= MIN_DISTINCT || !evidence.others.is_empty())
    });
    let Some((strange, _)) = strange else { return Verdict::Holds };
    let example = quoted(strange.values.first().map_or("", String::as_str));
    let name = quoted(&strange.name);
    let cause = format!("the column {name} has ids such as {example}, and none of its first is an agent with reports");
    match evidence.chosen {
        ChosenBy::Place => {
            refuse(cause, format!("if it holds groups, give the file to {GROUPS}, and if agents, {insist}"))
        }
        _ => Verdict::Doubtful(cause),
    }
}

/// If all ids in a column are integers written as floats, returns each with its integer, as in `("12.0", "12")`.
pub fn floats(ids: &ColumnSample) -> impl Iterator<Item = (&str, &str)> {
    let whole = |id: &'_ String| id.strip_suffix(".0").is_some_and(|whole| whole.parse::<i64>().is_ok());
    let are_floats = ids.values.iter().all(whole);
    ids.values.iter().filter(move |_| are_floats).map(|id| (&**id, &id[..id.len() - 2]))
}
