//! A column of a sample: what its values look like, and how well the values on one event agree.

use corroborate_core::error::quoted;
use foldhash::{HashMap, HashSet};

use super::missing::Marks;
use super::{names, time};
use crate::formats::{is_number, json, mostly};
use crate::tables::fold;

/// A sample with fewer rows than this is too small to judge a column by.
pub const MIN_ROWS: usize = 20;

/// The cells of a column as codes. Code 0 is the empty cell, and the others are numbered in order of appearance. So two
/// columns that differ only by a renaming of their values have equal codes.
#[derive(Clone)]
pub struct Column {
    /// The column as it would be written in `--columns`.
    pub name: String,
    pub codes: Vec<u32>,
    /// The text of each code.
    pub values: Vec<String>,
}

impl Column {
    pub fn new(name: &str, cells: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut values = vec![String::new()];
        let mut known = HashMap::from_iter([(String::new(), 0)]);
        let mut code = |cell: &str| {
            known.get(cell).copied().unwrap_or_else(|| {
                values.push(cell.into());
                *known.entry(cell.into()).or_insert(values.len() as u32 - 1)
            })
        };
        let codes = cells.into_iter().map(|cell| code(cell.as_ref())).collect();
        Self { name: name.into(), codes, values }
    }

    /// Returns this column with its `marks` as empty cells, and one code for all spellings of a label.
    pub fn as_labels(&self, marks: &Marks) -> Self {
        let folded = self.values.iter().map(|value| if marks.contains(value) { String::new() } else { fold(value) });
        let mut labels = Self::new(&self.name, folded);
        for (&code, spelling) in labels.codes.iter().zip(&self.values).rev() {
            spelling.clone_into(&mut labels.values[code as usize]);
        }
        Self { codes: self.codes.iter().map(|&code| labels.codes[code as usize]).collect(), ..labels }
    }

    /// Returns the column of the pairs of values in this column and another.
    pub fn joined(&self, other: &Self) -> Self {
        let pairs = self.codes.iter().zip(&other.codes).map(|(a, b)| format!("{a} {b}"));
        Self::new(&format!("{}+{}", self.name, other.name), pairs)
    }

    /// Returns the name for a message.
    pub fn shown(&self) -> String {
        if is_number(&self.name) { format!("column {}", self.name) } else { quoted(&self.name) }
    }

    /// Returns the text in a row. It is empty beyond the last row.
    pub fn cell(&self, row: usize) -> &str {
        self.codes.get(row).map_or("", |&code| &self.values[code as usize])
    }

    /// Returns the cells that are not empty.
    pub fn cells(&self) -> impl Iterator<Item = &str> + Clone {
        self.codes.iter().filter(|&&code| code > 0).map(|&code| &*self.values[code as usize])
    }

    pub fn distinct(&self) -> usize {
        self.values.len() - 1
    }

    pub fn example(&self) -> &str {
        self.cells().next().unwrap_or_default()
    }

    /// Whether most of the first cells pass a test.
    pub fn mostly(&self, test: impl Fn(&str) -> bool) -> bool {
        mostly(&self.cells().take(50).collect::<Vec<_>>(), |cell| test(cell))
    }

    /// Whether there are enough cells to tell that more than this share of them are different.
    pub fn is_more_varied_than(&self, share: f64) -> bool {
        let filled = self.cells().count();
        filled >= MIN_ROWS && self.distinct() as f64 > share * filled as f64
    }

    pub fn has_json(&self) -> bool {
        self.values.iter().any(|value| json::nested(value).is_some())
    }

    /// Whether the values are dates, or many different numbers with fractions.
    pub fn has_measurements(&self) -> bool {
        let has_fraction = |value: &str| is_number(value) && value.parse::<f64>().is_ok_and(|x| x.fract() != 0.0);
        self.mostly(time::is_date) || 2 * self.distinct() > self.cells().take(50).count() && self.mostly(has_fraction)
    }

    /// Whether all values could be seconds or milliseconds since 1970, from the year `first` on.
    pub fn has_timestamps(&self, first: u32) -> bool {
        let seconds = f64::from(first - 1970) * 3.156e7..2.1e9;
        self.values[1..]
            .iter()
            .all(|value| value.parse::<f64>().is_ok_and(|x| seconds.contains(&x) || seconds.contains(&(x / 1e3))))
    }

    /// Whether the name or the values show a measurement, which is never an id or a label.
    pub fn is_measure(&self) -> bool {
        names::is_measure(&self.name) || self.has_measurements()
    }

    /// Whether the name and the values allow this to be a column of labels.
    pub fn may_be_labels(&self) -> bool {
        let is_filled = self.distinct() > 1 && 4 * self.cells().count() >= self.codes.len();
        is_filled
            && !self.is_measure()
            && !self.has_timestamps(1990)
            && !self.is_more_varied_than(0.5)
            && !self.has_json()
    }
}

/// Counts the rows whose values in these `columns`, of which there are at most three, are those of an earlier row.
pub fn repeats(columns: &[&Column]) -> usize {
    let key = |row: usize| columns.iter().fold(0, |key, column| key << 21 | u64::from(column.codes[row]));
    let mut seen = HashSet::default();
    (0..columns[0].codes.len()).filter(|&row| columns[0].codes[row] > 0 && !seen.insert(key(row))).count()
}

/// How often two labels on the same event are equal.
#[derive(Clone, Copy)]
pub struct Agreement {
    pub pairs: usize,
    pub alike: usize,
    /// The number of events that have several labels.
    events: usize,
    /// The agreement beyond chance. It is 0 for chance and 1 for perfect agreement.
    pub kappa: f64,
    /// The standard error that `kappa` would have if labels were given at random.
    pub error: f64,
}

impl Agreement {
    pub fn of(event: &Column, label: &Column) -> Self {
        Self::of_codes(event.codes.iter().copied().zip(label.codes.iter().copied()))
    }

    /// Measures the agreement in pairs of an event's and a label's code. Pairs with an empty cell are left out.
    pub fn of_codes(rows: impl Iterator<Item = (u32, u32)>) -> Self {
        let rows = rows.filter(|row| row.0 > 0 && row.1 > 0);
        let mut rows: Vec<u64> = rows.map(|(event, label)| u64::from(event) << 32 | u64::from(label)).collect();
        rows.sort_unstable();
        let pairs_in = |count: usize| count * count.saturating_sub(1) / 2;
        let sizes = || rows.chunk_by(|a, b| a >> 32 == b >> 32).map(<[_]>::len);
        let pairs: usize = sizes().map(pairs_in).sum();
        let (mut alike, mut totals) = (0, HashMap::<u32, usize>::default());
        for same in rows.chunk_by(|a, b| a == b) {
            alike += pairs_in(same.len());
            *totals.entry(same[0] as u32).or_default() += same.len();
        }
        let alike_anywhere: usize = totals.into_values().map(pairs_in).sum();
        let chance = (alike_anywhere as f64 / pairs_in(rows.len()).max(1) as f64).clamp(1e-6, 1.0 - 1e-6);
        let kappa = (alike as f64 / pairs.max(1) as f64 - chance) / (1.0 - chance);
        let error = (chance / (1.0 - chance) / pairs as f64).sqrt();
        Self { pairs, alike, events: sizes().filter(|&size| size > 1).count(), kappa, error }
    }

    /// Whether there are enough pairs to judge by.
    pub fn has_enough_pairs(&self) -> bool {
        self.events >= 8 && self.pairs >= MIN_ROWS
    }

    /// Whether all labels on an event are equal, so that the column may describe the event and not be an answer.
    pub fn is_fixed(&self) -> bool {
        self.has_enough_pairs() && self.alike == self.pairs
    }

    pub fn is_above_chance(&self) -> bool {
        self.has_enough_pairs() && self.kappa > f64::max(0.02, 4.0 * self.error)
    }

    /// Returns the highest kappa that is plausible, given the size of the sample.
    pub fn highest(&self) -> f64 {
        self.kappa + 2.0 * self.error
    }

    /// Whether the sample shows that kappa is less than `bound`. A small sample shows nothing.
    pub fn is_below(&self, bound: f64) -> bool {
        self.has_enough_pairs() && self.highest() < bound
    }
}
