//! Adds answers to the tables, whichever layout they come from. It handles missing marks, JSON labels and multi-select
//! answers.

use std::borrow::Cow;

use corroborate_core::error::quoted;
use corroborate_core::remedy::{BY_AGENT, COLUMNS, WIDE};
use corroborate_core::table::Optional;

use super::cleaner::CellCleaner;
use crate::formats::json;
use crate::layouts::answers;
use crate::layouts::fields::{Field, Origin};
use crate::layouts::layout::{JsonLabels, Layout};
use crate::options::{Kind, ReadOptions};
use crate::tables::{ChosenOptions, Tables, Waiting};

/// The cells of one record, as a function from a column's index to its bytes.
pub trait Cells<'c>: Fn(usize) -> &'c [u8] {}
impl<'c, F: Fn(usize) -> &'c [u8]> Cells<'c> for F {}

pub struct AnswerSink<'a> {
    pub tables: &'a mut Tables,
    pub kind: Kind,
    pub layout: &'a Layout,
    pub options: &'a ReadOptions,
    pub cleaner: CellCleaner,
    /// The number of the next row. It counts from the start of the file if `is_numbered_in_file`, and otherwise from
    /// the start of this worker's piece.
    pub number: u64,
    pub is_numbered_in_file: bool,
    /// For each byte, whether a label that starts with it needs the slow path. Marks and JSON do.
    is_special: [bool; 256],
}

/// What a label is about. The agent is empty for a known label, and the event is empty for a group.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub agent: &'a [u8],
    pub event: &'a [u8],
    /// The question that the label answers. Multi-select answers to one question share their options.
    pub question: &'a str,
    pub optional: Optional,
}

impl<'a> AnswerSink<'a> {
    pub fn new(tables: &'a mut Tables, kind: Kind, layout: &'a Layout, options: &'a ReadOptions) -> Self {
        let cleaner = CellCleaner::default();
        let mut is_special = [options.multi_select.is_some(); 256];
        for byte in layout.missing.first_bytes().chain(*b"[{") {
            is_special[usize::from(byte)] = true;
        }
        Self { tables, kind, layout, options, cleaner, number: 0, is_numbered_in_file: false, is_special }
    }

    /// Whether a cell is empty or is a mark for no label.
    pub fn is_mark(&self, label: &[u8]) -> bool {
        label.is_empty() || str::from_utf8(label).is_ok_and(|label| self.layout.missing.contains(label))
    }

    /// Whether a status value is one of the `marks` that reject a row. If so, the row is counted.
    pub fn rejects(&mut self, value: &[u8], marks: &[String]) -> bool {
        let is_rejected = marks.iter().any(|mark| value.trim_ascii().eq_ignore_ascii_case(mark.as_bytes()));
        self.tables.counts.report_rows += u64::from(is_rejected);
        self.tables.counts.rejected += u64::from(is_rejected);
        is_rejected
    }

    /// Whether one of the layout's status columns marks a row as rejected. If so, the row is counted.
    #[inline(always)]
    pub fn rejects_row<'c>(&mut self, cell: &impl Cells<'c>) -> bool {
        let rejections = &self.layout.rejections;
        rejections.iter().any(|(field, marks)| field.plain().is_some_and(|column| self.rejects(cell(column), marks)))
    }

    /// Returns the text in which a field's path starts: a cleaned cell, or the value of a path column.
    pub fn text<'c: 'f, 'f>(&mut self, field: &'f Field, cell: &impl Cells<'c>) -> Result<Cow<'f, str>, String> {
        match &field.origin {
            Origin::Column(column) => self.cleaner.text(cell(*column)),
            Origin::Fixed(value) => Ok(value.into()),
        }
    }

    /// Adds a label that may be a mark, JSON or a set of options.
    #[inline(always)]
    pub fn answer(&mut self, subject: Subject<'_>, label: &[u8]) -> Result<(), String> {
        match label.first() {
            Some(&first) if self.is_special[usize::from(first)] => {
                self.special(subject, &String::from_utf8_lossy(label))
            }
            _ => self.plain(subject, label),
        }
    }

    /// Adds a label exactly as it is.
    #[inline(always)]
    pub fn plain(&mut self, subject: Subject<'_>, label: &[u8]) -> Result<(), String> {
        match self.kind {
            Kind::Reports => self.tables.report(subject.agent, subject.event, label, subject.optional),
            Kind::Groups | Kind::Skills => self.tables.group(subject.agent, label),
            kind => self.tables.known(kind, subject.event, label),
        }
    }

    #[inline(never)]
    fn special(&mut self, subject: Subject<'_>, label: &str) -> Result<(), String> {
        if self.is_mark(label.as_bytes()) {
            if self.kind != Kind::Reports {
                return self.plain(subject, b"");
            }
            self.tables.skip_marked_report();
            return Ok(());
        }
        // A known label may be a set of options too. It may also be `yes` or `no` for one option's event, such as
        // `e1|red`.
        let is_of_option =
            self.kind != Kind::Reports && subject.event.contains(&b'|') && ["yes", "no"].contains(&label);
        let may_select = !self.kind.is_about_agents() && !is_of_option;
        if let Some(separators) = self.options.multi_select.as_ref().filter(|_| may_select) {
            let [agent, event] = [subject.agent, subject.event].map(|id| String::from_utf8_lossy(id).into_owned());
            if event.is_empty() {
                return self.plain(subject, label.as_bytes());
            }
            let chosen = answers::options(label, separators)?;
            let selection = ChosenOptions {
                kind: self.kind,
                agent,
                event,
                question: subject.question.into(),
                chosen,
                optional: subject.optional,
            };
            return self.tables.wait(Waiting::ChosenOptions(selection));
        }
        let json = json::nested(label).filter(|_| self.layout.nested != JsonLabels::Kept);
        let Some(json) = json else { return self.plain(subject, label.as_bytes()) };
        let remedy = |cause| match self.options.is_grid(self.kind) {
            true => format!("{cause}, so the file is not a grid; leave out {WIDE} and {BY_AGENT} to see its columns"),
            false => format!("{cause}; give the path to one in {}", self.kind.flag()),
        };
        match &answers::choices(&json).map_err(remedy)?[..] {
            [_, _, ..] => Err(answers::several(label)),
            _ if self.layout.nested == JsonLabels::Refused => Err(format!(
                "the label {} is JSON, unlike those before; mend it, or name the column with {COLUMNS}",
                quoted(label)
            )),
            [only] if self.is_mark(only.as_bytes()) => self.special(subject, only),
            choices => self.plain(subject, choices.concat().as_bytes()),
        }
    }
}
