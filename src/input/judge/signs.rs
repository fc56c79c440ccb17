//! Finds the faults in a reading, first in the sample and then in the totals of all reports.

use corroborate_core::error::quoted;
use corroborate_core::remedy::{BY_AGENT, COLUMNS, WIDE};
use corroborate_core::shard::Sizes;

use super::fault::{AGENT, EVENT, Fault, LABEL};
use super::pool::Pool;
use super::search::{self, is_part_of_event, share_values, splits};
use super::{grid, values};
use crate::formats::count_distinct;
use crate::layouts::{Agreement, Basis, Column, MIN_ROWS, counts_up, names, repeats};
use crate::options::{ANONYMOUS, Kind};
use crate::tables::Counts;

/// Labels look like free text if there are more than this many, and at most one in this many pairs agrees.
const FREE_TEXT: u64 = 50;

/// The numbers that describe all reports, after repeated ones have been merged.
pub struct Totals {
    pub sizes: Sizes,
    pub counts: Counts,
    /// If labels are many, the number of pairs of reports on one event, and the number of those that agree.
    pub pairs: Option<[u64; 2]>,
}

/// Returns a fault that a right reading can have too. It counts against a role only if an unused column would fill that
/// role better, with a kappa above `bar`. Otherwise it is only a warning.
fn doubt(pool: &Pool, bar: f64, text: &str) -> Fault {
    let better = search::better(pool, bar);
    let roles: Vec<usize> = (0..3).filter(|&role| better.iter().any(|reading| reading.is_new[role])).collect();
    let (&[role], [only]) = (&roles[..], &better[..]) else { return Fault::new(&roles, text) };
    let role_name = Kind::Reports.roles()[role];
    Fault::new(&roles, format!("{text}; {} would do better as the {role_name}", quoted(&only.names[role])))
}

/// If agents often report on an event several times, looks for an unused column that tells those rows apart.
fn in_repeats(pool: &Pool, agent: &Column, event: &Column) -> Option<Fault> {
    let again = repeats(&[agent, event]);
    if again < 8 || 30 * again < agent.codes.len() || pool.has_times() || pool.basis(EVENT) == Basis::Platform {
        return None;
    }
    let columns = pool.reports(&pool.unused(true));
    // Batches often repeat each other's rows. So a column with one value in each file needs more evidence.
    let is_by_file = |other: &Column| other.codes.chunk_by(|a, b| a == b).count() <= pool.files;
    let is_telling = |other: &&Column| !is_by_file(other) || is_part_of_event(event, other, &columns[LABEL]);
    let found = columns[3..].iter().filter(|other| splits(agent, event, other)).find(is_telling)?;
    let [event, name] = [&event.name, &found.name].map(quoted);
    let text = format!("agents report on one {event} several times, and {name} tells those rows apart");
    (!names::is_sample(&found.name)).then(|| Fault::new(&[EVENT], text))
}

/// Finds signs that the first three columns of a table without a header are something else. If there are more columns,
/// it at least warns.
fn in_positions(pool: &Pool, [agent, event, label]: [&Column; 3]) -> Option<Fault> {
    let (rows, unused) = (agent.codes.len(), pool.unused(false).len());
    let has_row_ids = agent.distinct() == rows && (pool.is_whole || unused > 0);
    let cells = || pool.table().rows.iter().flat_map(|row| row.iter().skip(1));
    let is_small_grid = rows < MIN_ROWS && unused > 4 && 4 * count_distinct(cells()) <= cells().count();
    let is_grid = is_small_grid || rows >= 8 && event.distinct() <= 12 && share_values(event, label);
    if is_grid && (has_row_ids || 2 * repeats(&[agent, event]) >= rows) {
        let text = format!("the file has no header, and looks like a grid of labels, which needs {WIDE} or {BY_AGENT}");
        Some(Fault::new(&[AGENT], text))
    } else if unused > 0 && rows >= MIN_ROWS && counts_up(agent.cells()) {
        Some(Fault::new(&[AGENT], "the file has no header, and its first column numbers the rows"))
    } else {
        let text =
            format!("there is no header, so the first columns are read; to read others, name them with {COLUMNS}");
        (unused > 0).then(|| Fault::new(&[], text))
    }
}

/// Finds signs that the labels are not the agents' answers about the events.
fn in_agreement(pool: &Pool, [agent, event, label]: [&Column; 3]) -> Option<Fault> {
    let (agreement, mirror) = (Agreement::of(event, label), Agreement::of(agent, label));
    let name = label.shown();
    if agreement.is_fixed() {
        let text = format!("{name} is the same for all agents on each event, so it may be the task's own data");
        return Some(doubt(pool, 0.1, &text));
    }
    let lacks_evidence = pool.is_positional() && !agreement.is_above_chance();
    let text = format!("in the first rows, agents show little or no agreement in {name}");
    let bar = if lacks_evidence { 0.0 } else { f64::max(0.25, 5.0 * agreement.kappa) };
    let weak = (lacks_evidence || agreement.is_below(0.15)).then(|| doubt(pool, bar, &text));
    let is_chance = agreement.is_below(0.1) && agreement.kappa < 2.0 * agreement.error;
    // Real agents can be more consistent than the events are, so this is never more than a warning.
    let is_mirrored = mirror.is_above_chance() && mirror.kappa > f64::max(0.1, 2.0 * agreement.highest());
    if is_mirrored && !names::suits(&agent.name, "agent") && weak.as_ref().is_none_or(|fault| fault.roles.is_empty()) {
        let cause = "labels agree more for each agent than for each event";
        return Some(Fault::new(
            &[],
            format!("{cause}. Either agents have strong views, or agents and events are swapped"),
        ));
    }
    weak.filter(|fault| is_chance || !fault.roles.is_empty())
}

pub fn in_sample(pool: &Pool) -> Vec<Fault> {
    if let Some(cause) = &pool.layout.unclear {
        let is_open = |role: &usize| pool.roles()[*role].iter().all(|field| pool.table().column(field).has_json());
        return vec![Fault::new(&Vec::from_iter((0..3).filter(is_open)), cause)];
    }
    let [agent, event, label] = &pool.reports(&[])[..] else { return Vec::new() };
    let roles = [agent, event, label];
    let mut faults = Vec::from_iter(pool.is_positional().then(|| in_positions(pool, roles)).flatten());
    let is_grid = pool.options.is_grid(Kind::Reports) && (pool.roles()[LABEL].is_empty() || pool.path.is_none());
    faults.extend(if is_grid { grid::faults(pool, roles) } else { Vec::from_iter(values::in_ids(agent, event)) });
    // Faults in the labels come before the others, because they distort the agreement.
    let has_one_label = pool.roles()[LABEL].len() < 2 && pool.options.multi_select.is_none() && label.distinct() > 1;
    if has_one_label {
        let file = pool.table().called(|name| name == "@file" && !is_grid);
        let by_file = || values::in_vocabulary(pool.reports(&file).get(3)?, event, label);
        faults.extend(values::in_labels(pool, roles).or_else(|| (!file.is_empty()).then(by_file)?));
        faults.extend(values::in_marks(pool, event, label));
    }
    faults.extend((!is_grid).then(|| in_repeats(pool, agent, event)).flatten());
    faults.extend(has_one_label.then(|| in_agreement(pool, roles)).flatten());
    faults
}

pub fn in_totals(pool: &Pool, Totals { sizes, counts, pairs }: &Totals) -> Option<Fault> {
    let (rows, labels) = (sizes.reports + counts.repeated_reports + counts.outvoted_reports, sizes.labels as u64);
    let is_free_text = |[all, alike]: [u64; 2]| FREE_TEXT * alike <= all && (all > 0 || 2 * labels > sizes.reports);
    if labels > FREE_TEXT && pairs.is_some_and(is_free_text) {
        let text = format!("there are {labels} labels, and two agents hardly ever agree, so they may be free text");
        return Some(Fault::new(&[LABEL], text));
    }
    let (again, is_large) = (counts.conflicting_reports + counts.repeated_reports, rows >= MIN_ROWS as u64);
    let has_more = !pool.unused(false).is_empty() && pool.basis(EVENT) != Basis::Platform;
    let has_samples = pool.table().names.iter().any(|name| names::is_sample(name));
    let fault = |role: usize, is_clear: bool, text: &str| {
        let is_refuted = is_large && (is_clear || has_more && pool.is_positional());
        Some(if is_refuted { Fault::new(&[role], text) } else { doubt(pool, 0.0, text) })
    };
    let is_anonymous = pool.roles()[AGENT].iter().any(|agent| agent.name == ANONYMOUS);
    if again > 0 && is_anonymous {
        return Some(Fault::new(&[], "some events have several lists of votes, and some of those votes were merged"));
    } else if counts.agents_with_reports == 1 && sizes.events > 1 {
        return fault(AGENT, 10 * again > rows && !has_samples, "all reports come from a single agent");
    } else if sizes.events == 1 && is_large {
        return fault(EVENT, false, "all reports are on a single event");
    } else if sizes.events > 1 && 50 * sizes.events >= 49 * (rows - again) {
        let role = if 50 * sizes.events >= 49 * rows { EVENT } else { AGENT };
        return fault(role, has_more, "agents never meet, because nearly every event is unique to one agent");
    } else if 50 * counts.agents_with_reports >= 49 * rows && is_large && !is_anonymous {
        return fault(AGENT, false, "nearly every agent has only one report, so little can be learned about any");
    }
    // An unused column that is constant in the sample may tell events apart later in the file.
    let is_spare = |field| !pool.is_whole && pool.table().column(field).distinct() == 1;
    let again = if has_more { again } else { counts.conflicting_reports };
    let are_many = 2 * again > rows || 5 * again > rows && pool.unused(false).iter().any(is_spare);
    let is_open = !has_samples && pool.basis(EVENT) != Basis::Platform && !pool.roles()[EVENT].is_empty();
    let text = format!(
        "{again} of {rows} reports are repeats or conflicts. If an agent's latest label should count, name a time column"
    );
    (are_many && is_large && is_open).then(|| Fault::new(&[AGENT, EVENT], text))
}
