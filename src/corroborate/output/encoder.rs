//! Encodes rows as CSV, as JSON Lines, or in the binary form of the module `columns`. Each worker encodes its own rows
//! into *chunks* of bytes, so that the worker that writes a file has little left to do.

use corroborate_core::error::printable_json;
use corroborate_core::shard::{Id, spreadsheet_guard};

use super::columns::encode_text;
use super::table::{ColumnType, Format, Style, TableSchema};

/// Appends cells to a chunk. Give them in the order of the table's columns. A new row starts after the last column.
pub struct Encoder {
    style: Style,
    /// The bytes that go before the cell of each column, and after the last cell of a row.
    before: Vec<Vec<u8>>,
    after: &'static [u8],
    column: usize,
    pub chunk: Vec<u8>,
}

/// Rounds a number as a column of the type [`ColumnType::Real`] does.
pub fn three_decimals(value: f32) -> f64 {
    (f64::from(value) * 1e3).round() / 1e3
}

fn json_string(text: &[u8]) -> String {
    printable_json(&String::from_utf8_lossy(text).into())
}

impl Encoder {
    pub fn new(table: &TableSchema) -> Self {
        let before = |(column, (name, _)): (usize, &(String, ColumnType))| match table.style.format {
            Format::Csv => b",".repeat(column.min(1)),
            Format::Parquet => Vec::new(),
            Format::Jsonl => format!("{}{}:", if column == 0 { '{' } else { ',' }, json_string(name.as_bytes())).into(),
        };
        let before = table.columns.iter().enumerate().map(before).collect();
        let after: &[u8] = match table.style.format {
            Format::Csv => b"\n",
            Format::Parquet => b"",
            Format::Jsonl => b"}\n",
        };
        Self { style: table.style, before, after, column: 0, chunk: Vec::new() }
    }

    /// The bytes that go before the first row of a text file.
    pub fn header(table: &TableSchema) -> Vec<u8> {
        let mut header = Self::new(table);
        table.columns.iter().filter(|_| table.style.format == Format::Csv).for_each(|(name, _)| _ = header.text(name));
        header.chunk
    }

    #[inline(always)]
    fn cell(&mut self, write: impl FnOnce(Style, &mut Vec<u8>)) -> &mut Self {
        match self.before[self.column][..] {
            [byte] => self.chunk.push(byte),
            ref bytes => self.chunk.extend_from_slice(bytes),
        }
        write(self.style, &mut self.chunk);
        self.column += 1;
        if self.column == self.before.len() {
            self.chunk.extend_from_slice(self.after);
            self.column = 0;
        }
        self
    }

    pub fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        let text = text.as_ref();
        self.cell(|style, out| match style.format {
            Format::Parquet => encode_text(text, out),
            Format::Jsonl => out.extend_from_slice(json_string(text).as_bytes()),
            Format::Csv => {
                // Some spreadsheets also split at a semicolon or a tab, and would run a formula after one.
                let needs_quotes = text.iter().fold(false, |any, &byte| any | QUOTED[usize::from(byte)])
                    || text.starts_with(b" ")
                    || text.ends_with(b" ");
                out.extend(needs_quotes.then_some(b'"'));
                out.extend((!style.verbatim && spreadsheet_guard::needs_guard(text)).then_some(b'\''));
                match needs_quotes {
                    true => {
                        text.iter().for_each(|&byte| out.extend_from_slice(&[byte; 2][..1 + usize::from(byte == b'"')]))
                    }
                    false => out.extend_from_slice(text),
                }
                out.extend(needs_quotes.then_some(b'"'));
            }
        })
    }

    pub fn id(&mut self, id: Id<'_>) -> &mut Self {
        match id {
            Id::Number(number) if self.style.format == Format::Csv => self.count(number),
            _ => {
                id.as_text(|text| _ = self.text(text));
                self
            }
        }
    }

    /// Appends a cell for each of `shares`.
    pub fn shares(&mut self, shares: &[f32]) -> &mut Self {
        shares.iter().fold(self, |row, &share| row.share(share))
    }

    #[inline]
    pub fn count(&mut self, count: u64) -> &mut Self {
        self.cell(|style, out| match style.format {
            Format::Parquet => out.extend_from_slice(&count.to_le_bytes()),
            _ => out.extend_from_slice(itoa::Buffer::new().format(count).as_bytes()),
        })
    }

    #[inline]
    pub fn boolean(&mut self, value: bool) -> &mut Self {
        self.cell(|style, out| match style.format {
            Format::Parquet => out.extend_from_slice(&u64::from(value).to_le_bytes()),
            _ => out.extend_from_slice(if value { b"true" } else { b"false" }),
        })
    }

    #[inline]
    pub fn real(&mut self, value: f32) -> &mut Self {
        self.cell(|style, out| match style.format {
            Format::Parquet => out.extend_from_slice(&three_decimals(value).to_le_bytes()),
            // Formatting a float is slow, and most values are 0.
            _ if value == 0.0 => out.extend_from_slice(b"0.000"),
            _ => out.extend_from_slice(format!("{:.3}", three_decimals(value)).as_bytes()),
        })
    }

    #[inline]
    pub fn share(&mut self, share: f32) -> &mut Self {
        let millionths = ((f64::from(share) * 1e6 + 0.5) as u32).min(1_000_000);
        self.cell(|style, out| match style.format {
            Format::Parquet => out.extend_from_slice(&(f64::from(millionths) / 1e6).to_le_bytes()),
            _ => {
                let [a, b, c] = DIGITS[(millionths / 1000 % 1000) as usize];
                let [d, e, f] = DIGITS[(millionths % 1000) as usize];
                out.extend_from_slice(&[b'0' + u8::from(millionths == 1_000_000), b'.', a, b, c, d, e, f]);
            }
        })
    }
}

/// For each byte, whether a CSV cell that has it must be quoted.
static QUOTED: [bool; 256] = {
    let mut quoted = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        quoted[byte] = matches!(byte as u8, b',' | b'"' | b'\n' | b'\r' | b';' | b'\t');
        byte += 1;
    }
    quoted
};

/// The three digits of each number from 0 to 999. Looking them up is much faster than formatting a float.
static DIGITS: [[u8; 3]; 1000] = {
    let mut digits = [[0; 3]; 1000];
    let mut n = 0;
    while n < 1000 {
        digits[n] = [b'0' + (n / 100) as u8, b'0' + (n / 10 % 10) as u8, b'0' + (n % 10) as u8];
        n += 1;
    }
    digits
};
