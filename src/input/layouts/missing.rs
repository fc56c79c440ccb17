//! Marks that stand for a missing label, such as `NA`.

use serde::{Deserialize, Serialize};

use crate::formats::is_number;
use crate::options::ReadOptions;
use crate::tables::FAILED_FORMULAS;

/// The marks that R, pandas, spreadsheets and databases write for a missing value.
const USUAL_MARKS: [&str; 17] = [
    "NA", "N/A", "n/a", "<NA>", "#NA", "NaN", "nan", "NAN", "-nan", "NaT", "NULL", "null", "Null", "(null)", "<null>",
    "[NULL]", "\\N",
];

/// A set of marks. A number matches by its value, so the mark `-1` also matches `-1.0` and `-1e0`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    texts: Vec<String>,
    numbers: Vec<f64>,
}

/// Returns the value of a number. A code such as `007` has none, and neither has a number that a float would round.
fn value(cell: &str) -> Option<f64> {
    let is_code = matches!(cell.as_bytes(), [b'0', b'0'..=b'9', ..]);
    cell.parse().ok().filter(|number: &f64| number.abs() < 1e15 && !is_code)
}

impl Marks {
    pub fn new(texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let texts: Vec<String> = texts.into_iter().map(Into::into).collect();
        Self { numbers: texts.iter().filter_map(|text| value(text)).collect(), texts }
    }

    /// Returns the marks that the user has listed, or else the default ones.
    pub fn of(options: &ReadOptions) -> Self {
        options.missing.as_ref().map_or_else(|| Self::new(USUAL_MARKS.into_iter().chain(FAILED_FORMULAS)), Self::new)
    }

    /// Adds the mark `.` if a sample of `labels` has it among numbers, unless the user has listed the marks.
    pub(super) fn with_dot<'a>(mut self, labels: impl Iterator<Item = &'a str> + Clone, options: &ReadOptions) -> Self {
        let mut others = labels.clone().filter(|label| !["", "."].contains(label) && !self.contains(label)).peekable();
        let is_mark = labels.clone().any(|label| label == ".") && others.peek().is_some() && others.all(is_number);
        self.texts.extend((is_mark && options.missing.is_none()).then(|| ".".into()));
        self
    }

    pub fn contains(&self, cell: &str) -> bool {
        self.texts.iter().any(|text| text == cell)
            || !self.numbers.is_empty() && value(cell).is_some_and(|number| self.numbers.contains(&number))
    }

    /// Returns every byte that a mark can start with.
    pub(super) fn first_bytes(&self) -> impl Iterator<Item = u8> {
        let spellings = self.numbers.iter().map(|number| match number {
            0.0 => "0-+.".into(),
            ..0.0 => "-".into(),
            _ => format!("0+.{:.1}", format!("{number:e}")),
        });
        self.texts.iter().filter_map(|text| text.bytes().next()).chain(spellings.flat_map(String::into_bytes))
    }
}
