//! The columns of a table of results, and the format that it is written in.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Csv,
    Parquet,
    Jsonl,
}

/// How a table is written.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Style {
    pub format: Format,
    /// Whether to write text to CSV unchanged. Otherwise text that a spreadsheet would run as a formula gets an
    /// apostrophe in front.
    pub verbatim: bool,
}

/// The type of the values in a column.
#[derive(Clone, Copy, PartialEq)]
pub enum ColumnType {
    Text,
    Count,
    /// A number from 0 to 1, rounded to six decimals in every format.
    Share,
    /// Any finite number, rounded to three decimals in every format.
    Real,
    Boolean,
}

/// The name, the columns and the format of a table, without its rows.
#[derive(Clone)]
pub struct TableSchema {
    pub name: &'static str,
    pub columns: Vec<(String, ColumnType)>,
    pub style: Style,
}

impl TableSchema {
    pub fn new<'a>(name: &'static str, columns: impl IntoIterator<Item = (&'a str, ColumnType)>, style: Style) -> Self {
        Self { name, columns: columns.into_iter().map(|(name, of_type)| (name.into(), of_type)).collect(), style }
    }

    pub fn extension(&self) -> &'static str {
        match self.style.format {
            Format::Csv => "csv",
            Format::Parquet => "parquet",
            Format::Jsonl => "jsonl",
        }
    }

    pub fn file_name(&self) -> String {
        format!("{}.{}", self.name, self.extension())
    }
}
