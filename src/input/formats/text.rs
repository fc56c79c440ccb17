//! Reads the records of delimited text or JSON, one buffer at a time.

use std::io::Read;
use std::path::Path;

use corroborate_core::error::{Error, Result};

use super::json_rows::JsonRowReader;
use super::keyed;
use super::records::RecordSink;
use super::scan::{LineCounter, Record, ScanError, Scanner, Separator, is_comment};
use super::splitter::Splitter;
use crate::options::MAX_RECORD;
use crate::sources::unreadable;

const BUFFER: usize = 1 << 18;

/// Returns the message for a scan error. An unfinished record has reached the end of the input if `at_end`, and
/// otherwise the limit on its length.
pub fn explain(stop: &ScanError, at_end: bool) -> String {
    let limit = MAX_RECORD >> 20;
    match stop {
        ScanError::Unfinished { in_quotes: false } => format!("the line is longer than {limit} MiB; check that the file is a table with a row on each line"),
        ScanError::Unfinished { in_quotes: true } if at_end => "a quote opens here and never closes; close it, and double any quote inside".into(),
        ScanError::Unfinished { in_quotes: true } => format!("a quote opens here and does not close within {limit} MiB; close it, and double any quote inside"),
        ScanError::StrayQuote => "a quote opens here and closes in the middle of a field on a later line; close it, and double any quote inside".into(),
    }
}

/// How a text is split into records.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum TextFormat {
    /// Fields with a separator between them. The flag says whether comment lines may occur among the rows.
    Delimited(Separator, bool),
    JsonLines,
    /// A JSON array of records, or JSON records that each take several lines.
    Json,
    /// One JSON object whose members are the records.
    Keyed,
}

impl TextFormat {
    /// Whether each line starts a record, unless it is inside quotes. Only such text can be divided by byte range.
    pub fn has_lines(self) -> bool {
        !matches!(self, Self::Json | Self::Keyed)
    }

    pub fn has_quotes(self) -> bool {
        matches!(self, Self::Delimited(separator, _) if separator.has_quotes())
    }

    pub fn scanner(self) -> Scanner {
        match self {
            Self::Delimited(separator, comments) => Scanner::new(separator, comments),
            _ => Scanner::new(Separator::None, false),
        }
    }
}

/// A part of a text that starts at the start of a record.
pub struct TextRange<'a> {
    pub path: &'a Path,
    pub reader: &'a mut dyn Read,
    /// Records that start at or after this many bytes belong to the next piece.
    pub length: u64,
    /// Counts the lines before this range. That is slow, so it is called only to report an error.
    pub lines_before: &'a dyn Fn() -> LineCounter,
}

/// Gives every record in a range of text to the sink.
pub fn read(range: TextRange<'_>, form: TextFormat, sink: &mut impl RecordSink) -> Result<()> {
    let TextRange { path, reader, length: mut left, lines_before } = range;
    let scanner = form.scanner();
    let mut record = Record::default();
    let mut splitter = Splitter::new(form == TextFormat::Keyed);
    let mut objects = JsonRowReader::new(sink);
    let mut after_return = false;
    let mut text = Vec::new();
    let mut lines = LineCounter::default();
    let mut starts_with_feed = None;
    while left > 0 {
        // The buffer doubles while a record is unfinished, so a long record is scanned only a few times.
        let wanted = BUFFER.max(text.len()).min(MAX_RECORD + 1 - text.len());
        let at_end =
            reader.take(wanted as u64).read_to_end(&mut text).map_err(|cause| unreadable(path, cause))? < wanted;
        text.extend(at_end.then_some(b'\n'));
        let first = *starts_with_feed.get_or_insert(text[0] == b'\n');
        let fault = |at: usize, problem: String| {
            // A CR just before the range and an LF at its start are one line break.
            let before = lines_before().line_after(if first { b"\n" } else { b"" }) - u64::from(first) - 1;
            Error::line(path, before + lines.line_after(&text[..at]), problem)
        };
        let mut at = 0;
        let end = left.min(text.len() as u64) as usize;
        while at < end && !form.has_lines() {
            let next = splitter.next(&text, &mut at, at_end).map_err(|problem| fault(at, problem))?;
            let Some(range) = next else { break };
            let value = &text[range.clone()];
            let taken = if form == TextFormat::Keyed { keyed::record(value, sink) } else { objects.read(value, sink) };
            taken.map_err(|problem| fault(range.start, problem))?;
        }
        if at_end && !form.has_lines() {
            splitter.finish().map_err(|problem| fault(at, problem))?;
        }
        while at < end && form.has_lines() {
            match scanner.record(&text, at, &mut record) {
                Ok(next) => {
                    let taken = match record.is_blank() {
                        false if form == TextFormat::JsonLines => objects.read(record.get(&text, 0), sink),
                        false => sink.record(record.len(), |column| record.get(&text, column)),
                        true if after_return && text[at] == b'\n' || is_comment(&text[at..]) => Ok(()),
                        true => {
                            sink.blank(record.len() > 1);
                            Ok(())
                        }
                    };
                    taken.map_err(|problem| fault(at, problem))?;
                    after_return = text[next - 1] == b'\r';
                    at = next;
                }
                Err(ScanError::Unfinished { .. }) if !at_end && text.len() - at <= MAX_RECORD => break,
                Err(stop) => return Err(fault(at, explain(&stop, at_end))),
            }
        }
        lines.count(&text[..at]);
        text.drain(..at);
        left = if at_end { 0 } else { left.saturating_sub(at as u64) };
    }
    Ok(())
}
