//! Columns in memory, which the library returns and Parquet is written from.
//!
//! They are filled from chunks in a simple binary form. A number or a Boolean is 8 bytes, little-endian. A text is its
//! length in 8 bytes, followed by its UTF-8.

use std::io;

use super::table::{ColumnType, TableSchema};

pub fn encode_text(text: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(&(text.len() as u64).to_le_bytes());
    out.extend_from_slice(text);
}

/// The values of one column of a table of results.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Column {
    /// Ids, labels or names. An empty string stands for a missing value.
    #[non_exhaustive]
    Text {
        /// All the strings, joined together.
        text: String,
        /// The offset in `text` at which each string starts, and then the offset at which the last one ends.
        offsets: Vec<i64>,
    },
    /// Whole numbers.
    Count(Vec<i64>),
    /// Numbers from 0 to 1, to six decimals.
    Share(Vec<f64>),
    /// Any numbers.
    Real(Vec<f64>),
    /// True or false.
    Boolean(Vec<bool>),
}

impl Column {
    pub(crate) fn new(column_type: ColumnType) -> Self {
        match column_type {
            ColumnType::Text => Self::Text { text: String::new(), offsets: vec![0] },
            ColumnType::Count => Self::Count(Vec::new()),
            ColumnType::Share => Self::Share(Vec::new()),
            ColumnType::Real => Self::Real(Vec::new()),
            ColumnType::Boolean => Self::Boolean(Vec::new()),
        }
    }

    /// Lists the strings of a text column. Any other column has none.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let (text, offsets) =
            if let Self::Text { text, offsets } = self { (&**text, &**offsets) } else { ("", &[][..]) };
        offsets.windows(2).map(move |ends| &text[ends[0] as usize..ends[1] as usize])
    }

    /// Removes the first row from `chunk`, without reading it. Returns `None` if there is no whole row.
    pub(crate) fn skip_row(table: &TableSchema, chunk: &mut &[u8]) -> Option<()> {
        for (_, column_type) in &table.columns {
            let word = u64::from_le_bytes(*chunk.split_off(..8)?.first_chunk()?);
            chunk.split_off(..if *column_type == ColumnType::Text { word as usize } else { 0 })?;
        }
        Some(())
    }

    /// Removes the first row from `chunk`, and appends each of its cells to its column.
    pub(crate) fn take_row(columns: &mut [Self], chunk: &mut &[u8]) -> io::Result<()> {
        for column in columns {
            let mut word = [0; 8];
            io::Read::read_exact(chunk, &mut word)?;
            match column {
                Self::Count(values) => values.push(i64::from_le_bytes(word)),
                Self::Share(values) | Self::Real(values) => values.push(f64::from_le_bytes(word)),
                Self::Boolean(values) => values.push(word[0] != 0),
                Self::Text { text, offsets } => {
                    let bytes = chunk.split_off(..u64::from_le_bytes(word) as usize);
                    text.push_str(
                        str::from_utf8(bytes.ok_or(io::ErrorKind::UnexpectedEof)?).map_err(io::Error::other)?,
                    );
                    offsets.push(text.len() as i64);
                }
            }
        }
        Ok(())
    }
}
