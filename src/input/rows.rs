//! From a row's cells, in any format, to reports, links and known labels.

use std::borrow::Cow;

use super::changes::Filter;
use super::columns::{Layout, Wide};
use super::stream::BYTE_ORDER_MARK;
use super::{Kind, Tables, time, wide};
use crate::error::quoted;
use crate::shard::formula;

/// Text that is not UTF-8 is taken for Windows-1252.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::Borrowed)
}

pub struct RowReader<'a> {
    pub tables: &'a mut Tables,
    kind: Kind,
    layout: &'a Layout,
    /// How many fields a row needs.
    least: usize,
    /// Take off the apostrophe that guards a formula.
    unguard: bool,
    is_unicode: bool,
    /// The number of the next row, which names its event in a wide table without ids.
    pub number: u64,
    filter: Option<Filter>,
}

impl<'a> RowReader<'a> {
    pub fn new(
        tables: &'a mut Tables,
        kind: Kind,
        layout: &'a Layout,
        filter: Option<Filter>,
        unguard: bool,
        is_unicode: bool,
    ) -> Self {
        let needed = match layout.wide {
            Some(Wide { event }) => event,
            None => layout.columns.iter().copied().chain(layout.time).max(),
        };
        Self {
            tables,
            kind,
            layout,
            least: needed.map_or(0, |column| column + 1),
            unguard,
            is_unicode,
            number: 0,
            filter,
        }
    }

    /// A cell as UTF-8, without blanks around it.
    #[inline(always)]
    fn clean<'c>(&mut self, cell: &'c [u8]) -> Result<Cow<'c, [u8]>, String> {
        let is_simple = cell.iter().fold(true, |simple, byte| simple & (b'('..=b'~').contains(byte));
        if is_simple { Ok(Cow::Borrowed(cell)) } else { self.clean_slowly(cell) }
    }

    fn clean_slowly<'c>(&mut self, cell: &'c [u8]) -> Result<Cow<'c, [u8]>, String> {
        if cell.contains(&0) {
            return Err(format!("{} holds a zero byte, so the file is damaged or is not text", quoted(cell)));
        }
        let unguard = self.unguard;
        let tidy = |text: &str| {
            let start = text.len() - text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}').len();
            let end = text.trim_end().len().max(start);
            start + usize::from(unguard && formula::is_guarded(&text.as_bytes()[start..end]))..end
        };
        match decode(cell) {
            Cow::Borrowed(text) => Ok(Cow::Borrowed(&cell[tidy(text)])),
            Cow::Owned(_) if self.is_unicode => {
                Err(format!("{} is not valid UTF-8, which the file says it is; save it again", quoted(cell)))
            }
            Cow::Owned(text) => {
                self.tables.counts.windows_1252_cells += 1;
                Ok(Cow::Owned(text.as_bytes()[tidy(&text)].into()))
            }
        }
    }

    /// Files that were joined with `cat` have their header again in the middle.
    fn is_header_again<'c>(&self, cell: &impl Fn(usize) -> &'c [u8], length: usize) -> bool {
        let is_name = |c: usize| {
            let name = self.layout.names[c].as_bytes();
            c < length && cell(c).strip_prefix(BYTE_ORDER_MARK).unwrap_or(cell(c)) == name
        };
        !self.layout.names.is_empty() && self.layout.used().all(is_name)
    }

    /// Takes a row of `length` cells.
    #[inline]
    pub fn row<'c>(&mut self, length: usize, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String> {
        let layout = self.layout;
        if length < self.least {
            return Err(format!(
                "the row has {length} of the {} fields that it needs ({}); complete or remove it",
                self.least,
                layout.describe(self.kind)
            ));
        }
        if let Some(most) = layout.most_fields.filter(|&most| (most..length).any(|c| !cell(c).is_empty())) {
            return Err(format!(
                "the row has {length} fields and the others {most}; put quotes around a value that holds the separator"
            ));
        }
        let first = layout.columns.first().filter(|&&c| c < length);
        if first.is_some_and(|&c| layout.names.get(c).is_some_and(|name| cell(c).last() == name.as_bytes().last()))
            && self.is_header_again(&cell, length)
        {
            self.tables.counts.repeated_headers += 1;
            return Ok(());
        }
        if let Some(filter) = self.filter
            && !filter.takes(layout.change.map(|c| if c < length { cell(c) } else { b"" }))?
        {
            return Ok(());
        }
        if let Some(wide) = layout.wide {
            return self.wide_row(wide, length, cell);
        }
        let (a, b) = (self.clean(cell(layout.columns[0]))?, self.clean(cell(layout.columns[1]))?);
        match self.kind {
            Kind::Graph => self.tables.link(&a, &b),
            Kind::Truth | Kind::Gold | Kind::Groups => self.tables.pair(self.kind, &a, &b),
            Kind::Reports
                if layout
                    .status
                    .is_some_and(|c| c < length && cell(c).trim_ascii().eq_ignore_ascii_case(b"rejected")) =>
            {
                self.tables.counts.report_rows += 1;
                self.tables.counts.rejected += 1;
                Ok(())
            }
            Kind::Reports => {
                let label = self.clean(cell(layout.columns[2]))?;
                let time = layout.time.filter(|_| !label.is_empty()).map(|c| time::parse(cell(c))).transpose()?;
                self.tables.report(&a, &b, &label, time)
            }
        }
    }

    fn wide_row<'c>(&mut self, wide: Wide, length: usize, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String> {
        let event = match wide.event {
            Some(column) => self.clean(cell(column))?,
            None => Cow::Owned(self.number.to_string().into_bytes()),
        };
        self.number += 1;
        let layout = self.layout;
        for (agent, &column) in layout.columns.iter().enumerate().filter(|&(_, &column)| column < length) {
            let label = self.clean(cell(column))?;
            if !wide::is_missing(&label) {
                let mut number = itoa::Buffer::new();
                let agent =
                    self.clean(layout.names.get(column).map_or(number.format(agent), String::as_str).as_bytes())?;
                self.tables.report(&agent, &event, &label, None)?;
            }
        }
        Ok(())
    }
}
