//! Reads the rows of a long table.

use std::borrow::Cow;

use corroborate_core::error::{listed, quoted};
use corroborate_core::remedy::{COLUMNS, MULTI_SELECT};

use super::sink::{AnswerSink, Cells, Subject};
use crate::formats::json;
use crate::layouts::fields::{self, Field};
use crate::layouts::layout::{JsonLabels, Layout, Long, RowKind};
use crate::layouts::{answers, parse_optional};
use crate::options::{ANONYMOUS, Kind};
use crate::tables::joined;

/// Reads the rows of a long table.
#[derive(Default)]
pub struct LongRowReader {
    /// The fields of the roles, followed by those that mark a row as rejected.
    fields: Vec<Field>,
    /// The columns of agent, event and label, if each is one whole cell. Such rows take a fast path.
    plain: Option<[usize; 3]>,
    /// A text that tells this file from the other files of reports. It is empty if there are none.
    file: String,
}

/// Makes an id from the values of its fields. If `unwraps`, a JSON object stands for its member `id`.
pub fn id<'a>(values: &'a [Cow<'_, str>], unwraps: bool) -> Result<Cow<'a, str>, String> {
    match values {
        [value] if unwraps && json::nested(value).is_some() => {
            let remedy = format_args!("give the path to a value in {COLUMNS}");
            let problem = || format!("the id {} is a JSON list or object; {remedy}", quoted(&**value));
            json::cell(json::member(value, "id").ok_or_else(problem)?)
        }
        [value] => Ok(value.trim().into()),
        _ if values.iter().all(|value| value.is_empty()) => Ok("".into()),
        _ => Ok(joined(values.iter().map(|value| value.trim())).into()),
    }
}

impl LongRowReader {
    pub fn new(layout: &Layout, file: String) -> Self {
        let RowKind::Long(long) = &layout.shape else { return Self::default() };
        let fields: Vec<Field> =
            long.fields().chain(layout.rejections.iter().map(|rejection| &rejection.0)).cloned().collect();
        let columns: Option<Vec<usize>> = fields.iter().map(Field::plain).collect();
        let is_plain =
            long.ids.len() == 2 && long.ids.iter().flatten().count() + long.labels.len() + long.questions.len() == 3;
        let plain =
            columns.filter(|_| is_plain && layout.nested != JsonLabels::Unwrapped).map(|all| [all[0], all[1], all[2]]);
        Self { fields, plain, file }
    }

    #[inline(always)]
    pub fn row<'c>(&self, sink: &mut AnswerSink<'_>, long: &Long, cell: impl Cells<'c>) -> Result<(), String> {
        let Some([agent, event, label]) = self.plain else { return self.any_row(sink, long, &cell) };
        if sink.rejects_row(&cell) {
            return Ok(());
        }
        let agent = sink.cleaner.bytes(cell(agent))?;
        let event = sink.cleaner.bytes(cell(event))?;
        let mut label = sink.cleaner.bytes(cell(label))?;
        if label.is_empty()
            && let Some((_, flagged)) = long.legacy_flags.iter().find(|(flag, _)| cell(*flag) == b"1")
        {
            label = flagged.as_bytes().into();
        }
        let column = |field: &Option<Field>| field.as_ref()?.plain().filter(|_| !sink.is_mark(&label));
        let optional = parse_optional(long.optional.each_ref().map(|field| column(field).map(&cell)), long.dates)?;
        sink.answer(Subject { agent: &agent, event: &event, question: "", optional }, &label)
    }

    /// The slow path, for rows with paths into JSON, ids of several fields, or several labels.
    #[inline(never)]
    fn any_row<'c>(&self, sink: &mut AnswerSink<'_>, long: &Long, cell: &dyn Cells<'c>) -> Result<(), String> {
        let mut cells = Vec::with_capacity(self.fields.len());
        for field in &self.fields {
            let text = sink.text(field, &cell)?;
            cells.push(if !field.path.is_empty() && sink.is_mark(text.as_bytes()) { "".into() } else { text });
        }
        let is_anonymous = long.ids[0][0].name == ANONYMOUS;
        // A vote is named after its event, its position in the list, and if need be its row and file.
        sink.number += 1;
        let row = if long.numbers_votes { format!(".{}{}", sink.number, self.file) } else { String::new() };
        let mut position = 0;
        fields::expand(&self.fields, &cells, &mut |values| {
            if !is_anonymous {
                return take(sink, long, values);
            }
            position += 1;
            let agent =
                format!("{}#{position}{row}", joined(values[1..=long.ids[1].len()].iter().map(|value| value.trim())));
            take(sink, long, &[&[agent.into()], &values[1..]].concat())
        })
    }
}

/// Returns the label whose one-hot flag is set, or an empty label if none is.
fn one_hot<'a>(sink: &AnswerSink<'_>, names: &'a [String], flags: &[Cow<'_, str>]) -> Result<&'a str, String> {
    let mut set = Vec::new();
    for (name, flag) in names.iter().zip(flags).filter(|(_, flag)| !sink.is_mark(flag.as_bytes())) {
        let is_set = answers::flag(flag)
            .ok_or_else(|| format!("{} is neither true nor false, as one-hot columns are", quoted(&**flag)))?;
        set.extend(is_set.then_some(&**name));
    }
    if set.len() > 1 {
        let remedy = format!("pass {MULTI_SELECT} and name the columns, for an event for each");
        return Err(format!("{} are all set; {remedy}", listed(set, 4)));
    }
    Ok(set.pop().unwrap_or_default())
}

/// Adds the answers in one set of values. They are in the order of the reader's `fields`.
fn take(sink: &mut AnswerSink<'_>, long: &Long, mut values: &[Cow<'_, str>]) -> Result<(), String> {
    let layout = sink.layout;
    let mut next = |count: usize| values.split_off(..count).unwrap_or_default();
    let ids: Vec<_> = long.ids.iter().map(|fields| next(fields.len())).collect();
    let labels = next(long.labels.len());
    let optional = long.optional.each_ref().map(|field| next(field.iter().len()).first());
    let questions = next(long.questions.len());
    if layout.rejections.iter().zip(values).any(|((_, marks), value)| sink.rejects(value.as_bytes(), marks)) {
        return Ok(());
    }
    let mut asked = long.questions.iter().zip(questions);
    if let Some(((field, _), value)) = asked.find(|((_, only), value)| !value.is_empty() && only != *value) {
        let value = quoted(&**value);
        let name = &field.name;
        return Err(format!(
            "{value} is another question than those before; add +{name} to the event in {COLUMNS}, for an event for each"
        ));
    }
    let unwraps = layout.nested == JsonLabels::Unwrapped && layout.platform.as_deref() != Some("Toloka");
    let of = |index: usize| id(ids[index], unwraps);
    let (agent, event) = match sink.kind {
        Kind::Reports => (of(0)?, of(1)?),
        Kind::Groups | Kind::Skills => (of(0)?, "".into()),
        _ => ("".into(), of(0)?),
    };
    let has_label = || !labels.iter().all(|label| sink.is_mark(label.as_bytes()));
    let optional = parse_optional(optional.map(|cell| Some(cell.filter(|_| has_label())?.as_bytes())), long.dates)?;
    let subject = Subject { agent: agent.as_bytes(), event: event.as_bytes(), question: "", optional };
    match (&long.one_hot, labels) {
        (Some(names), _) => sink.answer(subject, one_hot(sink, names, labels)?.as_bytes()),
        (None, [label]) => sink.answer(subject, label.trim().as_bytes()),
        _ => long.labels.iter().zip(labels).try_for_each(|(field, label)| {
            let event = if event.is_empty() { String::new() } else { format!("{event}|{}", joined([&*field.name])) };
            let subject = Subject { event: event.as_bytes(), question: &field.name, ..subject };
            match answers::flag(label).filter(|_| sink.options.multi_select.is_some() && !label.is_empty()) {
                Some(is_set) => sink.plain(subject, if is_set { b"yes" } else { b"no" }),
                None => sink.answer(subject, label.trim().as_bytes()),
            }
        }),
    }
}
