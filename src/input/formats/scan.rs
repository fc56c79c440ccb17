//! Splits delimited text into records and fields.
//!
//! We do not use the `csv` crate, because it lacks four things that we need: runs of blanks as separators, blanks
//! before an opening quote, an error for a quote that never closes, and a way to start in the middle of a file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::sources::BYTE_ORDER_MARK;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Separator {
    Byte(u8),
    Blanks,
    /// Two colons, as in MovieLens. Quotes have no special meaning.
    Colons,
    /// Each line is one field, and quotes have no special meaning.
    None,
}

impl Separator {
    /// Whether a field can be in quotes, and so can hold a line break.
    #[inline(always)]
    pub fn has_quotes(self) -> bool {
        matches!(self, Self::Byte(_) | Self::Blanks)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Text,
    Blank,
    Separator,
    LineEnd,
}

/// Splits records for one separator. It classifies each byte with a table.
pub struct Scanner {
    classes: [Class; 256],
    separator: Separator,
    /// Whether to skip comment lines, as recognised by [`is_comment`].
    comments: bool,
}

/// Whether a line starts with a `#` or `%` that opens a comment. An id such as `#tag` is not a comment.
pub fn is_comment(line: &[u8]) -> bool {
    matches!(line, [b'#' | b'%'] | [b'#' | b'%', b' ' | b'\t' | b'#' | b'%' | b'\r' | b'\n', ..])
}

/// The fields of one record.
#[derive(Default)]
pub struct Record {
    /// The byte range of each field. The range is in `unescaped` if the flag is set, and otherwise in the scanned text.
    fields: Vec<(Range<u32>, bool)>,
    unescaped: Vec<u8>,
}

impl Record {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Returns a field. `text` must be the text that was scanned.
    #[inline]
    pub fn get<'a>(&'a self, text: &'a [u8], index: usize) -> &'a [u8] {
        let (range, unescaped) = &self.fields[index];
        &(if *unescaped { &self.unescaped } else { text })[range.start as usize..range.end as usize]
    }

    #[inline]
    pub fn is_blank(&self) -> bool {
        self.fields.iter().all(|(range, _)| range.is_empty())
    }

    #[inline]
    fn push(&mut self, range: Range<usize>) {
        self.fields.push((range.start as u32..range.end as u32, false));
    }

    fn push_quoted(&mut self, text: &[u8], inside: Range<usize>) {
        if memchr::memchr(b'"', &text[inside.clone()]).is_none() {
            return self.push(inside);
        }
        let start = self.unescaped.len() as u32;
        let mut second = false;
        self.unescaped.extend(text[inside].iter().filter(|&&byte| {
            second = byte == b'"' && !second;
            byte != b'"' || second
        }));
        self.fields.push((start..self.unescaped.len() as u32, true));
    }
}

/// Why the scanner could not return a record.
#[derive(Debug, PartialEq)]
pub enum ScanError {
    /// The text ends inside the record.
    Unfinished { in_quotes: bool },
    /// A quoted field ran over a line break and closed in the middle of other text. The opening quote was probably a
    /// mistake.
    StrayQuote,
}

/// The state of the scanner between two bytes. It is used to find where records start in the middle of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanState {
    RecordStart,
    FieldStart,
    Unquoted,
    Quoted,
    /// After a quote inside a quoted field. That quote closes the field, unless another quote follows.
    Closing,
    /// After a `#` or `%` at the start of a record, which may open a comment.
    Marker,
    Comment,
}

impl Scanner {
    pub fn new(separator: Separator, comments: bool) -> Self {
        let mut classes = [Class::Text; 256];
        let blank = if separator == Separator::Blanks { Class::Separator } else { Class::Blank };
        // 0x1a is the end-of-file mark that some Windows programs still write.
        [b' ', b'\t', 0x1a].into_iter().for_each(|byte| classes[usize::from(byte)] = blank);
        [b'\n', b'\r'].into_iter().for_each(|byte| classes[usize::from(byte)] = Class::LineEnd);
        if let Separator::Byte(byte) = separator {
            classes[usize::from(byte)] = Class::Separator;
        }
        Self { classes, separator, comments }
    }

    #[inline(always)]
    fn class(&self, byte: u8) -> Class {
        self.classes[usize::from(byte)]
    }

    /// Returns the first position from `at` whose byte is not of a `wanted` class.
    #[inline(always)]
    fn pass(&self, text: &[u8], mut at: usize, wanted: impl Fn(Class) -> bool) -> usize {
        while at < text.len() && wanted(self.class(text[at])) {
            at += 1;
        }
        at
    }

    /// Skips bytes that cannot end a field, eight at a time, and returns the position reached. It may stop early in the
    /// last seven bytes of the text.
    #[inline(always)]
    fn skim(&self, text: &[u8], mut at: usize) -> usize {
        const EACH: u64 = 0x0101_0101_0101_0101;
        // In the result, the lowest set bit marks the first byte that is below the bound.
        let below = |word: u64, bound: u8| word.wrapping_sub(EACH * u64::from(bound)) & !word & (EACH * 0x80);
        let separator = if let Separator::Byte(byte) = self.separator { EACH * u64::from(byte) } else { 0 };
        while let Some(&bytes) = text[at..].first_chunk() {
            let word = u64::from_le_bytes(bytes);
            let stops = below(word, b' ' + 1) | below(word ^ separator, 1);
            if stops != 0 {
                return at + stops.trailing_zeros() as usize / 8;
            }
            at += 8;
        }
        at
    }

    /// Splits the record that starts at `at` into fields, and returns where the next record starts. At the end of the
    /// input, the caller must append a line break to `text`.
    #[inline]
    pub fn record(&self, text: &[u8], mut at: usize, record: &mut Record) -> Result<usize, ScanError> {
        record.fields.clear();
        record.unescaped.clear();
        let unfinished = ScanError::Unfinished { in_quotes: false };
        if !self.separator.has_quotes() || self.comments && is_comment(&text[at..]) {
            let end = at + memchr::memchr2(b'\n', b'\r', &text[at..]).ok_or(unfinished)?;
            if self.separator == Separator::None && !text[at..end].trim_ascii().is_empty() {
                record.push(at..end);
            } else if self.separator == Separator::Colons && !(self.comments && is_comment(&text[at..])) {
                let line = at;
                for stop in memchr::memmem::find_iter(&text[line..end], "::").map(|stop| line + stop).chain([end]) {
                    record.push(std::mem::replace(&mut at, stop + 2)..stop);
                }
            }
            return Ok(end + 1);
        }
        let padding = if self.separator == Separator::Blanks { Class::Separator } else { Class::Blank };
        let in_field = |class| matches!(class, Class::Text | Class::Blank);
        loop {
            let start = self.pass(text, at, |class| class == padding);
            let mut quoted = None;
            at = start;
            if text.get(start) == Some(&b'"') {
                at = closing_quote(text, start + 1).ok_or(ScanError::Unfinished { in_quotes: true })? + 1;
                quoted = Some(start + 1..at - 1);
            }
            let after_quotes = at;
            at = self.pass(text, self.skim(text, at), in_field);
            let Some(&next) = text.get(at) else { return Err(unfinished) };
            let mut end = at;
            while end > after_quotes && self.class(text[end - 1]) == Class::Blank {
                end -= 1;
            }
            match quoted {
                Some(inside) if end == after_quotes => record.push_quoted(text, inside),
                Some(inside) if memchr::memchr2(b'\n', b'\r', &text[inside.clone()]).is_some() => {
                    return Err(ScanError::StrayQuote);
                }
                None if start == end && self.separator == Separator::Blanks => {}
                _ => record.push(start..end),
            }
            at += 1;
            if self.class(next) == Class::LineEnd {
                return Ok(at);
            }
        }
    }

    /// Returns the state after one more byte. This must agree with [`Self::record`] on where records end.
    #[inline]
    pub fn advance(&self, state: ScanState, byte: u8) -> ScanState {
        match (state, self.class(byte)) {
            (ScanState::Quoted, _) if byte == b'"' => ScanState::Closing,
            (ScanState::Quoted, _) => ScanState::Quoted,
            (_, Class::LineEnd) => ScanState::RecordStart,
            (ScanState::Comment, _) => ScanState::Comment,
            (ScanState::Marker, _) if is_comment(&[b'#', byte]) => ScanState::Comment,
            (ScanState::RecordStart, _) if self.comments && is_comment(&[byte]) => ScanState::Marker,
            (ScanState::RecordStart | ScanState::FieldStart | ScanState::Closing, _) if byte == b'"' => {
                ScanState::Quoted
            }
            (_, Class::Separator) | (ScanState::RecordStart | ScanState::FieldStart, Class::Blank) => {
                ScanState::FieldStart
            }
            _ => ScanState::Unquoted,
        }
    }
}

/// Splits a small CSV text into rows of fields, and skips blank rows. Returns `None` if its quotes do not match.
pub fn csv_rows(text: &[u8]) -> Option<Vec<Vec<Vec<u8>>>> {
    let text = [text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text), b"\n"].concat();
    let scanner = Scanner::new(Separator::Byte(b','), false);
    let mut record = Record::default();
    let mut rows = Vec::new();
    let mut at = 0;
    while at < text.len() {
        at = scanner.record(&text, at, &mut record).ok()?;
        if !record.is_blank() {
            rows.push((0..record.len()).map(|field| record.get(&text, field).to_vec()).collect());
        }
    }
    Some(rows)
}

/// Returns the position of the first quote from `at` that is not doubled.
fn closing_quote(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr(b'"', &text[at..])?;
        if text.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

/// Counts line breaks (LF, CR or CRLF) in text that arrives in parts.
#[derive(Clone, Copy, Default)]
pub struct LineCounter {
    pub breaks: u64,
    after_return: bool,
}

impl LineCounter {
    pub fn count(&mut self, text: &[u8]) {
        let lone = |at: &usize| text.get(at + 1) != Some(&b'\n');
        let breaks = memchr::memchr_iter(b'\n', text).count() + memchr::memchr_iter(b'\r', text).filter(lone).count();
        self.breaks += breaks as u64 - u64::from(self.after_return && text.first() == Some(&b'\n'));
        self.after_return = text.last().map_or(self.after_return, |&byte| byte == b'\r');
    }

    /// Returns the number of the line that follows `text`, counting from 1.
    pub fn line_after(mut self, text: &[u8]) -> u64 {
        self.count(text);
        self.breaks + 1
    }
}
