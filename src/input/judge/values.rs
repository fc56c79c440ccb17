//! Finds values that do not fit their role, such as times for agents, or a mark among the labels.

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::MISSING;

use super::fault::{AGENT, EVENT, Fault, LABEL, MARKS};
use super::pool::Pool;
use crate::formats::{is_number, json};
use crate::layouts::{Agreement, Column, JsonLabels, MIN_ROWS, Marks, answers};
use crate::tables::fold;

/// Values that are marks for a missing label in some data sets, and real labels in others.
const AMBIGUOUS_MARKS: [&str; 10] = ["0", "-1", ".", "None", "-", "?", "-9", "-99", "-999", "-9999"];

/// Finds values that cannot be ids, or that were damaged before they were read.
pub fn in_ids(agent: &Column, event: &Column) -> Option<Fault> {
    // A spreadsheet keeps six digits of a long number, and a float keeps about 16.
    let has_lost_digits = |id: &str, x: f64| x > if id.len() < 16 { 1e11 } else { 9e15 };
    let is_rounded =
        |id: &&String| id.contains('+') && id.replace(',', ".").parse().is_ok_and(|x| has_lost_digits(id, x));
    for (role, ids) in [(AGENT, agent), (EVENT, event)] {
        if let Some(id) = ids.values.iter().find(is_rounded).filter(|id| !id.starts_with('+')) {
            let text = format!("{} has rounded numbers such as {}, so ids may have merged", ids.shown(), quoted(id));
            return Some(Fault::new(&[role], text).mended_by("Export the ids as text"));
        }
    }
    let (name, example) = (agent.shown(), quoted(agent.example()));
    if agent.distinct() > 0 && agent.cells().all(|id| id.starts_with(['(', '[']) && !id.contains([')', ']'])) {
        let text = format!("the agents start with a bracket, as in {example}, so each row seems to be a tuple");
        return Some(Fault::new(&[AGENT], text).mended_by("Remove the brackets"));
    }
    let has_times = agent.has_measurements() || agent.is_more_varied_than(0.5) && agent.has_timestamps(2008);
    has_times
        .then(|| Fault::new(&[AGENT], format!("the agent, {name}, holds times or measurements, such as {example}")))
}

/// Checks that the `sources` of the labels, which are agents or files, do not fall into two large groups that meet on
/// events but have no label in common.
pub fn in_vocabulary(sources: &Column, event: &Column, label: &Column) -> Option<Fault> {
    let rows = sources.codes.iter().zip(&label.codes).map(|(&source, &label)| (source as usize, label as usize));
    let rows = Some(rows.filter(|row| row.0 > 0 && row.1 > 0)).filter(|_| (4..=30).contains(&label.distinct()))?;
    // Grow the set of labels that sources connect with the first one.
    let (mut reached, mut labels) = (vec![false; sources.values.len()], vec![false; label.values.len()]);
    let mut next = rows.clone().next();
    while let Some((_, new)) = next {
        labels[new] = true;
        rows.clone().for_each(|(source, label)| reached[source] |= label == new);
        next = rows.clone().find(|&(source, label)| reached[source] && !labels[label]);
    }
    let side = |is_in: bool| {
        let names: Vec<&String> = (1..labels.len()).filter(|&l| labels[l] == is_in).map(|l| &label.values[l]).collect();
        let count = rows.clone().filter(|row| labels[row.1] == is_in).count();
        (names.len() > 1 && count >= MIN_ROWS.max(rows.clone().count() / 10)).then(|| listed(names, 3))
    };
    let text = format!(
        "some reports have labels such as {}, and others on the same events have {}",
        side(true)?,
        side(false)?
    );
    let sides = label.codes.iter().map(|&code| code.min(1) + u32::from(labels[code as usize]));
    let meet = Agreement::of_codes(event.codes.iter().copied().zip(sides));
    (10 * meet.alike < 9 * meet.pairs).then(|| Fault::new(&[LABEL], text).mended_by("Write the labels alike"))
}

/// Checks that the labels are single answers from one set, and not JSON, lists or free text.
pub fn in_labels(pool: &Pool, [agent, event, label]: [&Column; 3]) -> Option<Fault> {
    let name = label.shown();
    let fault = |text: String| Some(Fault::new(&[LABEL], text));
    for (value, json) in label.values.iter().filter_map(|value| Some((value, json::nested(value)?))) {
        match (pool.layout.nested, answers::choices(&json)) {
            (JsonLabels::Kept, _) => return fault(format!("the labels in {name} are JSON, and are compared as text")),
            // The reader of the rows refuses a label with several choices.
            (_, Ok(choices)) if choices.len() > 1 => return None,
            (JsonLabels::Unwrapped, Ok(_)) => {}
            _ => return fault(format!("{name} holds JSON, such as {}", quoted(value))),
        }
    }
    let agreement = Agreement::of(event, label);
    if let Some(list) = answers::find_option_set(label.values[1..].iter().map(String::as_str)) {
        let fault = fault(answers::several(list)).filter(|_| pool.is_guessed(LABEL))?;
        return Some(fault.mended_by("Each option then becomes an event with the label yes or no"));
    } else if !agreement.has_enough_pairs() {
        return None;
    } else if 20 * agreement.alike < agreement.pairs
        && label.is_more_varied_than(0.5)
        && !pool.roles()[LABEL].is_empty()
    {
        return fault(format!("agents hardly ever agree in {name}, so it seems to be free text"));
    }
    // True and False beside 1 and 0 come from two tools, even if the same agents have used both.
    let has = |text: &str| label.values.iter().any(|value| fold(value) == text);
    let tools = || Column::new("", label.codes.iter().map(|&code| is_number(&label.values[code as usize]).to_string()));
    let sources = if ["true", "false", "0", "1"].into_iter().all(has) { &tools() } else { agent };
    in_vocabulary(sources, event, label)
}

/// Whether a value may be a mark for a missing label. Agents agree on a real label about as often as on other labels,
/// but they agree on leaving a gap only by chance.
fn may_be_mark(pool: &Pool, event: &Column, label: &Column, code: u32) -> bool {
    let mark = &label.values[code as usize];
    let rows = event.codes.iter().copied().zip(label.codes.iter().copied()).filter(|row| row.1 > 0);
    let others = label.values[1..].iter().filter(|value| *value != mark);
    let numbers: Vec<f64> = others.clone().map(|value| value.parse().ok()).collect::<Option<_>>().unwrap_or_default();
    let (low, high) = numbers.iter().fold((f64::NAN, f64::NAN), |(low, high), x| (x.min(low), x.max(high)));
    let count = |code: u32| rows.clone().filter(|row| row.1 == code).count();
    let (filled, share) = (rows.clone().count(), count(code) as f64 / rows.clone().count() as f64);
    let on_mark = Agreement::of_codes(rows.clone().map(|(event, label)| (event, 1 + u32::from(label == code))));
    let rest = Agreement::of_codes(rows.clone().filter(|row| row.1 != code));
    let is_random = rest.kappa >= 0.15 && on_mark.kappa < 0.2 * rest.kappa;
    // A long table can leave out a row, and some grids have empty cells. A full grid has no other way to show a gap.
    let is_long = !pool.roles()[LABEL].is_empty();
    let is_full = !is_long && filled == label.codes.len();
    match mark.parse::<f64>() {
        // Ratings from 1 up often have 0 for "not rated". If 0 were the commonest rating, 1 would be the next.
        Ok(0.0) if numbers.len() != 2 || [low, high] != [-1.0, 1.0] => {
            let next = (1..label.values.len() as u32).filter(|&other| other != code).max_by_key(|&other| count(other));
            let is_apart = numbers.len() > 2 && next.is_some_and(|next| label.values[next as usize].parse() != Ok(low));
            let is_gap = is_random && share > 0.2 || is_apart && share > 0.6 && on_mark.kappa < 0.25;
            is_full && low > 0.0 && rest.is_above_chance() && is_gap
        }
        // A rating scale such as -1, 0, 1 is symmetric around 0. A code such as -99 lies outside the scale.
        Ok(x @ ..0.0) if low < x || low > 0.0 && high == -x => false,
        Ok(x @ ..0.0) if low >= 0.0 && (x < -1.0 && high < -x || high > 1.0 && is_full) => true,
        _ if mark == "-" && others.clone().any(|value| value == "+") => false,
        _ if is_long => on_mark.has_enough_pairs() && share >= 0.1 && filled >= 5 * MIN_ROWS && is_random,
        _ => is_full && filled >= MIN_ROWS && (share > 0.6 || on_mark.kappa < f64::max(0.1, 0.5 * rest.kappa)),
    }
}

/// Finds a value that may be a mark, unless the user has listed the marks.
pub fn in_marks(pool: &Pool, event: &Column, label: &Column) -> Option<Fault> {
    let ambiguous = Some(Marks::new(AMBIGUOUS_MARKS)).filter(|_| pool.options.missing.is_none())?;
    let mut values = label.values.iter().zip(0..);
    let (mark, _) = values.find(|&(value, code)| ambiguous.contains(value) && may_be_mark(pool, event, label, code))?;
    let mark = mark.parse::<f64>().map_or(mark.clone(), |number| number.to_string());
    let text = format!("{} may be a label, or a mark for none, as when an agent abstains", quoted(&mark));
    let remedy = format!("Pass {} if it is a mark, or {} if it is a label.", MISSING.of(&mark), MISSING.of("NA"));
    Some(Fault::new(&[MARKS], text).with_remedy(remedy))
}
