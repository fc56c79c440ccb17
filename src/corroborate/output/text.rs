//! Lays out tables as plain text.

use corroborate_core::error::printable;

/// A longer cell pushes the rest of its own row to the right, and does not widen its column.
const MAX_WIDTH: usize = 60;

/// Returns an indented table with aligned columns, and a line feed after each row. Unprintable characters are escaped.
/// A column with an empty heading is left out.
pub fn aligned<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let body: Vec<[String; N]> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let header = header.map(String::from);
    let rows = || [&header].into_iter().chain(&body);
    let width = |column: usize| {
        let width = rows().map(|row| row[column].chars().count().min(MAX_WIDTH)).max().unwrap_or(0);
        (column, width)
    };
    let widths: Vec<(usize, usize)> = (0..N).filter(|&column| !header[column].is_empty()).map(width).collect();
    let line = |row: &[String; N]| {
        let line: String = widths.iter().map(|&(column, width)| format!("  {:width$}", row[column])).collect();
        format!("{}\n", line.trim_end())
    };
    rows().map(line).collect()
}
