//! Finds the rows and columns of a grid that do not hold reports, such as totals, a gold label or the majority.

use std::collections::BTreeMap;

use corroborate_core::error::listed;
use corroborate_core::remedy::WIDE;

use super::advice;
use super::fault::{Fault, LABEL};
use super::pool::Pool;
use crate::formats::{count_distinct, is_number};
use crate::layouts::{Agreement, Column, MIN_ROWS, SampleTable, names};

/// Why a column seems to hold something else, and whether that is certain enough to stop for.
type Doubt = (&'static str, bool);
/// The weakest reason to stop. A real agent or question can have it too.
const OTHER_VALUES: &str = "the values are unlike the others'";

/// A grid has no naming pattern if this many names break it. The test for a majority column is slow, so in a grid with
/// more columns than this, it is applied only to those that break the pattern.
const MANY: usize = 100;

/// Some columns of a grid's sample.
struct Cells<'a> {
    pool: &'a Pool,
    names: Vec<&'a String>,
    /// The code of each cell. The text of the codes is in `labels`.
    rows: Vec<Vec<u32>>,
    labels: &'a [String],
    /// For each label, the number of columns that have it.
    columns_with: Vec<usize>,
    /// The grid's *scale*: for each label, whether many columns have it. `None` unless a few such labels fill the grid.
    scale: Option<Vec<bool>>,
}

impl<'a> Cells<'a> {
    /// Arranges reports as a grid. `is_kept` chooses its columns by name.
    fn new(pool: &'a Pool, [agent, event, label]: [&'a Column; 3], is_kept: impl Fn(&String) -> bool) -> Self {
        let (across, down) = if pool.options.by_agent { (event, agent) } else { (agent, event) };
        let kept: Vec<usize> = (1..across.values.len()).filter(|&code| is_kept(&across.values[code])).collect();
        let mut rows = vec![vec![0; kept.len()]; down.distinct()];
        for ((&row, &column), &label) in down.codes.iter().zip(&across.codes).zip(&label.codes) {
            if let (1.., Ok(column)) = (row, kept.binary_search(&(column as usize))) {
                rows[row as usize - 1][column] = label;
            }
        }
        // The last row may hold totals without saying so, and the first a second header.
        let inner = if rows.len() < MIN_ROWS { &rows[..] } else { &rows[1..rows.len() - 1] };
        let mut columns_with = vec![0; label.values.len()];
        let pairs: foldhash::HashSet<_> = inner.iter().flat_map(|row| row.iter().enumerate()).collect();
        pairs.into_iter().filter(|pair| *pair.1 > 0).for_each(|(_, &code)| columns_with[code as usize] += 1);
        let scale: Vec<bool> = columns_with.iter().map(|&count| count > 1 && 20 * count >= 3 * kept.len()).collect();
        let count = |test: &dyn Fn(usize) -> bool| rows.iter().flatten().filter(|&&code| test(code as usize)).count();
        let (filled, size) = (count(&|code| code > 0), scale.iter().filter(|&&is_common| is_common).count());
        let scale =
            (filled >= MIN_ROWS && 5 * count(&|code| scale[code]) >= 3 * filled && size <= 200).then_some(scale);
        let names = kept.iter().map(|&code| &across.values[code]).collect();
        Self { pool, names, rows, labels: &label.values, columns_with, scale }
    }

    /// Returns the agreement within rows among some columns.
    fn agreement(&self, columns: &[usize]) -> Agreement {
        Agreement::of_codes(self.rows.iter().zip(1..).flat_map(|(row, at)| columns.iter().map(move |&c| (at, row[c]))))
    }

    /// If a column always has the commonest label of the others, and is no copy of one, returns its lead in votes in
    /// each row where the others disagree.
    fn leads_of_majority(&self, c: usize) -> Option<Vec<usize>> {
        let mut leads = Vec::new();
        for row in self.rows.iter().filter(|row| row[c] > 0) {
            let mut others: Vec<u32> = row.iter().copied().filter(|&code| code > 0 && code != row[c]).collect();
            others.sort_unstable();
            let Some(rival) = others.chunk_by(|a, b| a == b).map(<[_]>::len).max() else { continue };
            leads.push(row.iter().filter(|&&code| code == row[c]).count().checked_sub(rival + 1)?);
        }
        let is_copy = |other: usize| other != c && self.rows.iter().all(|row| row[c] == row[other]);
        (leads.len() >= 5 && !(0..self.names.len()).any(is_copy)).then_some(leads)
    }

    /// Judges a column. `usual` are the columns whose names follow the grid's pattern, if it has one.
    fn doubt(&self, c: usize, usual: &[usize]) -> Option<Doubt> {
        let (name, by_agent) = (self.names[c], self.pool.options.by_agent);
        let own = Column::new(name, self.rows.iter().map(|row| &self.labels[row[c] as usize]));
        let filled = own.cells().count();
        let count = |test: &dyn Fn(usize) -> bool| self.rows.iter().filter(|row| test(row[c] as usize)).count();
        let is_apart = 4 * count(&|code| self.columns_with[code] > 1) < filled;
        let is_off_scale = self.scale.as_ref().is_some_and(|scale| 3 * count(&|code| scale[code]) < 2 * filled);
        let is_unusual = !usual.is_empty() && !usual.contains(&c);
        // Each question of a survey may have its own few answers, so a survey's column needs more evidence.
        let is_open = !by_agent || own.has_measurements() || 2 * own.distinct() > filled.max(8) || own.distinct() == 1;
        let is_unexplained = is_open || is_unusual || self.pool.layout.names.is_empty() || own.cells().all(is_number);
        let is_summary = !by_agent && !usual.contains(&c) && names::is_summary(name);
        let may_be_majority = !by_agent && (is_unusual || usual.is_empty() && self.names.len() <= MANY);
        let leads = may_be_majority.then(|| self.leads_of_majority(c)).flatten().unwrap_or_default();
        let is_decisive = leads.iter().filter(|&&lead| lead == 1).count() >= 15 || is_unusual && !leads.is_empty();
        if names::is_side_column(name) || is_summary && is_unusual {
            Some(("the name suggests something else", true))
        } else if self.names.len() > 2 && filled >= 5 && (is_apart && is_open || is_off_scale && is_unexplained) {
            Some((if is_unusual { "the name and the values are unlike the others'" } else { OTHER_VALUES }, true))
        } else if is_decisive || leads.len() >= MIN_ROWS {
            Some(("it is always the others' majority", is_decisive))
        } else if is_unusual {
            let usual = &usual[..usual.len().min(20)];
            // An agent with another kind of name, such as `expert`, still agrees with the others.
            let with_each = usual.iter().map(|&other| self.agreement(&[c, other])).filter(Agreement::has_enough_pairs);
            let bar = Some(self.agreement(usual)).filter(Agreement::is_above_chance).map(|usual| usual.kappa / 3.0);
            let is_unrelated = bar.is_some_and(|bar| with_each.map(|pair| pair.kappa - bar).sum::<f64>() < 0.0);
            let is_sorted = filled >= MIN_ROWS && own.codes.is_sorted();
            Some(("the name is unlike the others'", !by_agent && (is_unrelated || is_sorted)))
        } else {
            is_summary.then_some(("the name suggests something else", false))
        }
    }

    /// Returns the names of the columns that have each doubt.
    fn doubts(&self) -> BTreeMap<Doubt, Vec<&'a String>> {
        // The usual columns are the largest family of names that differ only by a number, as `a1` and `a2` do.
        let mut families = BTreeMap::<_, Vec<usize>>::new();
        for (c, pattern) in self.names.iter().map(|name| names::pattern(name)).enumerate() {
            // The questions of a survey are numbered in many ways, such as `A1`, `B1` and `Q2_1`.
            let is_question = self.pool.options.by_agent && pattern.contains('#');
            families.entry(if is_question { "#".into() } else { pattern }).or_default().push(c);
        }
        let width = self.names.len();
        let large =
            families.into_values().filter(|family| family.len() > 1.max(width / 3).max(width.saturating_sub(MANY)));
        let kappa = |family: &[usize]| self.agreement(family).kappa;
        let usual = large.max_by(|a, b| a.len().cmp(&b.len()).then(kappa(a).total_cmp(&kappa(b)))).unwrap_or_default();
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (c, &name) in self.names.iter().enumerate() {
            self.doubt(c, &usual).into_iter().for_each(|doubt| found.entry(doubt).or_default().push(name));
        }
        found
    }

    /// Whether the cells are counts of votes, with a column for each label.
    ///
    /// Agents tend to agree, so the sums of the rows vary more than those of independent columns would. Counts compete
    /// for an event's votes, so their sums vary less.
    fn counts_votes(&self) -> bool {
        let number = |&code: &u32| self.labels[code as usize].parse::<f64>().ok().filter(|x| *x >= 0.0);
        let rows: Option<Vec<Vec<f64>>> = self.rows.iter().map(|row| row.iter().map(number).collect()).collect();
        let Some(rows) = rows.filter(|_| self.names.len() > 1 && !self.pool.options.by_agent) else { return false };
        let count = rows.len() as f64;
        let variance = |of: &dyn Fn(&Vec<f64>) -> f64| {
            let mean = rows.iter().map(of).sum::<f64>() / count;
            rows.iter().map(|row| (of(row) - mean).powi(2)).sum::<f64>()
        };
        let apart: f64 = (0..self.names.len()).map(|c| variance(&|row| row[c])).sum();
        // The bound is three standard errors below the ratio that independent columns would give.
        let bound = (-3.0 * (2.0 / count).sqrt()).exp().min(0.6);
        // A confusion matrix has the same names for its rows and its columns.
        let is_square = self.pool.table().rows.iter().map(|row| &row[0]).eq(self.names.iter().copied());
        is_square && !is_number(self.names[0]) || rows.len() >= 8 && variance(&|row| row.iter().sum()) < bound * apart
    }

    /// Returns the first or last row if it has none of the scale's labels.
    fn odd_row(&self) -> Option<String> {
        let scale = self.scale.as_ref().filter(|_| self.rows.len() >= MIN_ROWS)?;
        let is_odd = |row: &&Vec<u32>| {
            row.iter().all(|&code| !scale[code as usize]) && count_distinct(row.iter().filter(|&&code| code > 0)) >= 3
        };
        let row = self.rows.first().into_iter().chain(self.rows.last().filter(|_| self.pool.is_whole)).find(is_odd)?;
        Some(listed(row.iter().map(|&code| &self.labels[code as usize]), 4))
    }
}

/// Writes some columns as in `--columns`, using ranges such as `ann1..ann9` where possible.
fn ranges(table: &SampleTable<'_>, columns: &[usize]) -> String {
    let is_clear = |&c: &usize| !table.field(c).name.contains(['+', ',', '\'', '"']);
    // Column numbers would be ambiguous if some columns had numbers for names.
    let by_name = table.names.iter().any(|name| is_number(name)) || columns.iter().all(is_clear);
    let name = |c: usize| if by_name { table.field(c).name } else { (c + 1).to_string() };
    let range = |run: &[usize]| [name(run[0]), name(run[run.len() - 1])][..run.len().min(2)].join("..");
    columns.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join("+")
}

/// Suggests leaving out the `odd` columns if their names speak against them, and the rest are plainly a grid. Otherwise
/// it lists all columns.
fn remedy(pool: &Pool, reports: [&Column; 3], role: &str, doubts: &[(Doubt, Vec<&String>)]) -> String {
    let odd: Vec<&String> = doubts.iter().flat_map(|(_, odd)| odd).copied().collect();
    let rest = Cells::new(pool, reports, |name| !odd.contains(&name));
    // If columns such as `WorkerId1` say who gave the labels, the remaining columns are not agents.
    let names_agents = odd.iter().any(|name| names::suits(&names::pattern(name).replace('#', ""), "agent"));
    let is_clear = !names_agents && doubts.iter().all(|((why, _), _)| *why != OTHER_VALUES);
    let is_on_scale = |scale: &Vec<bool>| rest.rows.iter().flatten().all(|&code| code == 0 || scale[code as usize]);
    let is_grid = || match pool.options.by_agent {
        true => rest.scale.as_ref().is_some_and(is_on_scale),
        false => rest.agreement(&Vec::from_iter(0..rest.names.len())).is_above_chance() && !rest.counts_votes(),
    };
    let flag = |columns: String| pool.options.columns.flag_with(&[(role, columns)]);
    if !(is_clear && rest.names.len() > 1 && rest.doubts().is_empty() && is_grid()) {
        return advice::table(pool, &flag("NAME".into()))
            + "\nTo name several columns, write A+B, or A..B for a range.";
    }
    let table = pool.table();
    let kept: Vec<usize> = (0..table.width).filter(|&c| rest.names.contains(&&table.field(c).name)).collect();
    format!("The other columns fit. If they are the {role}s, also pass {}", flag(ranges(&table, &kept)))
}

pub fn faults(pool: &Pool, reports: [&Column; 3]) -> Vec<Fault> {
    let role = if pool.options.by_agent { "event" } else { "agent" };
    let cells = Cells::new(pool, reports, |_| true);
    let counts = Fault::new(&[LABEL], "the cells look like counts of votes, with a column for each label");
    let mut faults = Vec::from_iter(cells.counts_votes().then(|| counts.mended_by("Write a row for each vote")));
    let (certain, likely): (Vec<_>, Vec<_>) = cells.doubts().into_iter().partition(|((_, is_certain), _)| *is_certain);
    let describe = |doubts: &[(Doubt, Vec<&String>)]| {
        let each: Vec<String> = doubts.iter().map(|((why, _), odd)| format!("{} ({why})", listed(odd, 6))).collect();
        (!each.is_empty()).then(|| format!("not every column seems to be an {role}'s: {}", each.join(", ")))
    };
    let is_chosen = pool.options.columns.of(role).is_some();
    let likely = if is_chosen { Vec::new() } else { likely };
    let advised = |text| Fault::new(&[LABEL], text).with_remedy(remedy(pool, reports, role, &certain));
    faults.extend(describe(&[&certain[..], &likely].concat()).filter(|_| !certain.is_empty()).map(advised));
    let text = |row| format!("the row {row} has none of the others' labels, as totals and a second header do");
    faults.extend(cells.odd_row().map(|row| Fault::new(&[LABEL], text(row)).mended_by("Remove it")));
    faults
        .extend(describe(&likely).filter(|_| certain.is_empty()).map(|text| Fault::new(&[], text + "; all are read")));
    let people = cells.names.iter().filter(|name| names::is_about_people(name) == Some(true) && !name.contains(' '));
    if pool.options.by_agent && 2 * people.count() > cells.names.len() {
        faults.push(Fault::new(&[], format!("the columns are named like agents; if they are, use {WIDE} instead")));
    }
    let ids = pool.layout.needed().into_iter().map(|c| pool.table().field(c)).collect::<Vec<_>>();
    if (1..=cells.rows.len() / 2).contains(&pool.table().columns(&[&ids]).1[0].distinct()) {
        faults.push(Fault::new(&[], "most rows repeat the id of another, so this may be a long table and not a grid"));
    }
    faults
}
