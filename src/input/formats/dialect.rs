//! Detects the separator of delimited text from its first rows.

use super::records::{SAMPLE_CELLS, commonest, is_comment_row, is_number};
use super::scan::{Record, ScanError, Scanner, Separator};
use crate::sources::decode;

/// The most title rows that may come before a header.
pub const MAX_TITLES: usize = 30;

/// Whether a line only frames a table: a Markdown fence, a rule such as `+---+`, or a database's count of the rows.
pub fn is_decoration(line: &[u8]) -> bool {
    let count = line.strip_prefix(b"(").and_then(|rest| str::from_utf8(rest).ok()?.split_once(' '));
    line.starts_with(b"```")
        || line.len() > 7 && line.iter().all(|byte| b"+-=".contains(byte))
        || count.is_some_and(|(count, rest)| is_number(count) && ["row)", "rows)", "rows affected)"].contains(&rest))
}

/// The rows at the start of a text, as split with one separator.
pub struct SplitRows {
    pub separator: Separator,
    pub rows: Vec<Vec<String>>,
    /// The offset at which each row starts, followed by the offset at which the splitting stopped.
    pub starts: Vec<usize>,
    /// The offset of the line after each row.
    pub ends: Vec<usize>,
    pub stop: Option<ScanError>,
}

impl SplitRows {
    pub fn new(head: &[u8], mut at: usize, separator: Separator) -> Self {
        let mut split = Self { separator, rows: Vec::new(), starts: Vec::new(), ends: Vec::new(), stop: None };
        let mut scanner = Scanner::new(separator, true);
        let mut record = Record::default();
        let mut cells = 0;
        while at < head.len() && cells < SAMPLE_CELLS {
            match scanner.record(head, at, &mut record) {
                Ok(next) if record.is_blank() => at = next,
                Ok(next) => {
                    let cell = |i| decode(record.get(head, i)).trim().to_owned();
                    split.rows.push((0..record.len().min(1 << 20)).map(cell).collect());
                    split.starts.push(std::mem::replace(&mut at, next));
                    split.ends.push(next + usize::from(head[next - 1..].starts_with(b"\r\n")));
                    cells += record.len();
                    if split.rows.len() == 1 {
                        scanner = Scanner::new(separator, false);
                    }
                }
                Err(why) => {
                    split.stop = Some(why);
                    break;
                }
            }
        }
        split.starts.push(at);
        split
    }

    /// Removes the rows that only frame the table, and the row of dashes under the header of a Markdown table.
    pub fn drop_decorations(&mut self) {
        let is_dashes =
            |cell: &String| cell.is_empty() || cell.contains('-') && cell.bytes().all(|byte| b":-+= ".contains(&byte));
        let is_rule = |row: &Vec<String>| row.iter().all(is_dashes) && row.iter().any(|cell| cell.len() > 1);
        let rule = (1..self.rows.len().min(MAX_TITLES)).find(|&row| is_rule(&self.rows[row]));
        let rule = rule.filter(|_| self.separator == Separator::Byte(b'|'));
        // In a table of one column, such a line may be a value.
        let has_columns = self.rows.iter().any(|row| row.len() > 1);
        for row in (0..self.rows.len()).rev() {
            if Some(row) == rule
                || has_columns && matches!(&self.rows[row][..], [line] if is_decoration(line.as_bytes()))
            {
                self.rows.remove(row);
                self.starts.remove(row);
                self.ends.remove(row.saturating_sub(1));
            }
        }
    }

    /// R starts each row with its name, but gives that column no cell in the header. This inserts an empty one.
    pub fn name_row_names(&mut self) {
        let [header, rows @ ..] = &mut self.rows[..] else { return };
        let names: std::collections::HashSet<&String> = rows.iter().map(|row| &row[0]).collect();
        let is_data =
            |name: &String| name.is_empty() || is_number(name) || name.starts_with(['#', '%']) || names.contains(name);
        if header.len() > 1
            && !header.iter().any(is_data)
            && rows.len() > 1
            && names.len() == rows.len()
            && rows.iter().all(|row| row.len() == header.len() + 1)
            && rows.iter().any(|row| !row[header.len()].is_empty())
        {
            header.insert(0, String::new());
        }
    }

    /// Whether a blank line follows every row. Blank lines are then spacing, and not empty rows.
    pub fn is_double_spaced(&self) -> bool {
        self.rows.len() > 2 && self.ends.iter().zip(&self.starts[1..self.rows.len()]).all(|(end, next)| end < next)
    }

    /// Whether the text is numbers that are separated sometimes by tabs and sometimes by spaces.
    fn mixes_blanks(&self) -> bool {
        let rows = || self.rows.iter().filter(|row| !is_comment_row(row));
        let is_numbers = |cell: &String| cell.split_whitespace().all(is_number);
        rows().all(|row| row.iter().all(is_numbers)) && rows().any(|row| row.iter().any(|cell| cell.contains(' ')))
    }

    /// Returns two shares of the rows: those that have at least `min_fields` fields, and those that have the most
    /// common such number of fields.
    fn evenness(&self, min_fields: usize) -> (f64, f64) {
        let lengths: Vec<usize> = self.rows.iter().map(Vec::len).filter(|&length| length >= min_fields).collect();
        let usual = commonest(lengths.iter().copied());
        let share = |count: usize| count as f64 / self.rows.len().max(1) as f64;
        (share(lengths.len()), share(lengths.iter().filter(|&&length| length == usual).count()))
    }
}

/// Splits the head with each candidate separator, and returns the best result.
///
/// A separator that reveals a header with known names wins. Otherwise the one with the most even row lengths wins, and
/// blanks come last. A row needs `min_fields` fields. `known_roles` returns the number of roles that a row has names
/// for.
pub fn choose(head: &[u8], start: usize, min_fields: usize, known_roles: impl Fn(&[String]) -> usize) -> SplitRows {
    let present = [b'\t', b';', b',', b'|'].into_iter().filter(|&byte| byte == b',' || head.contains(&byte));
    let first_line = head.split(|byte| b"\r\n".contains(byte)).next().filter(|line| !line.contains(&b' '));
    let colons = first_line.and_then(|line| memchr::memmem::find(line, b"::")).map(|_| Separator::Colons);
    let separators = present.map(Separator::Byte).chain(colons).chain([Separator::Blanks]);
    let mut splits: Vec<_> = separators.map(|separator| SplitRows::new(head, start, separator)).collect();
    let blanks = splits.len() - 1;
    let score = |index: usize| {
        let split = &splits[index];
        // A line that another separator splits like most others is no header with blanks, even if it has words such as
        // "source" and "opinion".
        let is_prose = |start: &usize| {
            let splits_it = |other: &SplitRows| {
                other.starts.iter().zip(&other.rows).any(|(at, row)| at == start && row.len() >= min_fields)
            };
            index == blanks
                && splits[..blanks].iter().any(|other| splits_it(other) && other.evenness(min_fields).1 > 0.9)
        };
        let top = split.rows.iter().zip(&split.starts).take(MAX_TITLES);
        let named = top.map(|(row, start)| Some(known_roles(row)).filter(|&named| named < 2 || !is_prose(start)));
        let named = named.max().flatten();
        let (enough, even) = split.evenness(min_fields);
        let named = named.filter(|&named| named >= 2 && (index < blanks || enough >= 0.5)).unwrap_or(0);
        // Where runs of tabs align the columns, splitting at each tab gives empty fields in only some rows. Blanks are
        // then the better separator.
        let has_tabs = index == blanks && splits[0].separator == Separator::Byte(b'\t');
        let (tabs_suffice, even_by_tabs) = splits[0].evenness(min_fields);
        let outranks =
            has_tabs && (even == 1.0 && even_by_tabs < 1.0 && tabs_suffice >= 0.5 || splits[0].mixes_blanks());
        (enough >= 0.5 && named > 0, outranks, enough >= 0.5 && index < blanks, named, even, usize::MAX - index)
    };
    let best = (0..splits.len()).max_by(|&a, &b| score(a).partial_cmp(&score(b)).unwrap_or(std::cmp::Ordering::Equal));
    splits.swap_remove(best.unwrap_or(0))
}
