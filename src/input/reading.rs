//! Connects the stages: opens a file, decodes its format, and passes its records through its layout into the tables.

use std::io::{Cursor, Read};

use corroborate_core::error::{Error, Result, shown};
use corroborate_core::remedy::ENCODING;

use super::budget::MemoryBudget;
use super::formats::arrow::ArrowRows;
use super::formats::scan::{LineCounter, Separator};
use super::formats::text::{self, TextFormat, TextRange};
use super::formats::{graphs, workbook};
use super::judge::{self, FileSample};
use super::layouts::{self, CellCleaner, ChangeFilter, FileContext, Layout, RowReader, removes_by_name};
use super::options::{GraphFormat, Kind, ReadOptions, SHEET};
use super::plan::TextPlan;
use super::sources::{self, InputFile, Opened, TextStream, unreadable};
use super::tables::{FileNote, Tables, Unplaced, file_key};

pub fn context<'a>(file: &'a InputFile, options: &'a ReadOptions) -> FileContext<'a> {
    let removes = options.are_removals || options.removals.is_some() && removes_by_name(&file.path, &options.batch);
    let InputFile { kind, ref path_columns, has_siblings, .. } = *file;
    FileContext { kind, options, path_columns, has_siblings, removes }
}

/// Returns the format of a graph file that is not a table, such as GraphML. Returns `None` for any other text.
pub fn graph_format(file: &InputFile, text: &TextStream) -> Result<Option<graphs::Format>> {
    let head = text.head.strip_prefix(sources::BYTE_ORDER_MARK).unwrap_or(&text.head);
    graphs::recognise(if file.kind == Kind::Graph { head } else { &[] })
        .map_err(|problem| Error::file(&file.path, problem))
}

/// Reads a range of a text according to its plan. `is_converted` says that the text came from a code page.
pub fn read_text(
    file: &InputFile,
    range: TextRange<'_>,
    plan: &TextPlan,
    is_converted: bool,
    options: &ReadOptions,
    tables: &mut Tables,
) -> Result<()> {
    let unguards = !options.verbatim && matches!(plan.format, TextFormat::Delimited(..));
    let mut rows = RowReader::new(tables, file, &plan.layout, options);
    rows.sink.cleaner = CellCleaner { unguards, is_unicode: plan.is_unicode, is_converted, ..CellCleaner::default() };
    text::read(range, plan.format, &mut rows).map(|()| rows.finish())
}

/// Reads a GML, GraphML or Pajek file.
fn read_graph(
    file: &InputFile,
    format: graphs::Format,
    text: TextStream,
    options: &ReadOptions,
    tables: &mut Tables,
) -> Result<()> {
    let path = shown(&file.path);
    let name = format.name;
    if ChangeFilter::new(&file.path, options).is_some_and(|filter| filter.takes(None) != Ok(true)) {
        return Ok(());
    }
    // The note names no columns. The number of nodes is known only after all workers have compared their ids.
    let note = FileNote { path: path.clone(), kind: file.kind, format: name.into(), ..FileNote::default() };
    tables.notes.push(FileNote { has_header: true, ..note });
    let keeps_all = options.graph_format == Some(GraphFormat::Pairs);
    let mut builder =
        graphs::GraphBuilder { tables, file: file_key(&path, file.kind), keeps_all, size: None, attributes: 0 };
    graphs::read(format, Cursor::new(text.head).chain(text.rest), &mut builder)
        .map_err(|problem| Error::file(&file.path, problem))?;
    let nodes = Unplaced { path, format: format!("this {name} file"), size: builder.size, ..Unplaced::default() };
    tables.pending.graphs.push(nodes);
    Ok(())
}

/// Reads a file that cannot be divided among workers, and adds its sample for the judge to `samples`. If its layout is
/// unclear, no row is read, and the judge will refuse it.
pub fn read_whole(
    file: &InputFile,
    options: &ReadOptions,
    tables: &mut Tables,
    samples: &mut Vec<FileSample>,
) -> Result<()> {
    let path = file.path.as_path();
    match sources::open(file, u64::MAX, options)? {
        Opened::Parquet => Err(Error::file(path, "Parquet cannot be read from a pipe; name the file itself")),
        Opened::Arrow(source) => {
            let mut batches =
                ArrowRows::open(path, source, options.is_grid(file.kind), MemoryBudget::new(options.memory_limit))?;
            let Some(sample) = batches.sample()? else { return check_may_be_empty(file, options) };
            let found = layouts::find(&sample, context(file, options));
            let mut found = found.map_err(|(_, problem)| Error::line(path, 1, problem))?;
            judge::submit(file, FileSample::of(file, &sample, &found), &mut found.layout, options, samples)?;
            let layout @ Layout { unclear: None, .. } = found.layout else { return Ok(()) };
            tables.notes.push(layout.note(file, "Arrow"));
            let mut rows = RowReader::new(tables, file, &layout, options);
            batches.read(sample, &mut rows).map(|()| rows.finish())
        }
        Opened::Container(source) => {
            let has_links = |header: &[String]| layouts::known_roles(header, context(file, options)) == 2;
            let book = workbook::read(source, file.kind, options, &has_links);
            let mut book = book.map_err(|problem| Error::file(path, problem))?;
            if book.sheets.is_empty() {
                book.sheets.push(workbook::Sheet { name: String::new(), csv: Box::new(std::io::empty()) });
            }
            // Each sheet is read as if it were a file, with its name as one more path column.
            let mut sheet = file.clone();
            sheet.has_siblings |= book.sheets.len() > 1;
            for workbook::Sheet { name, csv } in book.sheets {
                sheet.path_columns = [&file.path_columns[..], &[(SHEET.into(), name)]].concat();
                let text = TextStream::new(csv).map_err(|cause| unreadable(path, cause))?;
                read_table(&sheet, text, true, options, tables, samples)?;
                tables.notes.last_mut().into_iter().for_each(|note| note.warnings.extend(book.warning.take()));
            }
            Ok(())
        }
        Opened::Text(text) => match graph_format(file, &text)? {
            Some(format) => read_graph(file, format, text, options, tables),
            None => read_table(file, text, false, options, tables, samples),
        },
    }
}

/// Handles a file that has no rows. This is an error, unless the file is part of a folder or the options allow it.
fn check_may_be_empty(file: &InputFile, options: &ReadOptions) -> Result<()> {
    let problem = format!("the file is empty; it should have rows of {}", file.kind.roles().join(", "));
    if file.is_part || options.allow_empty { Ok(()) } else { Err(Error::line(&file.path, 1, problem)) }
}

/// Reads delimited text or JSON from start to end. `is_sheet` says that the text is CSV made from a workbook's sheet.
fn read_table(
    file: &InputFile,
    text: TextStream,
    is_sheet: bool,
    options: &ReadOptions,
    tables: &mut Tables,
    samples: &mut Vec<FileSample>,
) -> Result<()> {
    let path = file.path.as_path();
    let plan = TextPlan::of(file, &text, is_sheet.then_some(Separator::Byte(b',')), context(file, options))?;
    let Some(mut plan) = plan else { return check_may_be_empty(file, options) };
    judge::submit(file, plan.sample.take(), &mut plan.layout, options, samples)?;
    if plan.layout.unclear.is_some() {
        return Ok(());
    }
    let code_page = text.encoding.map(|encoding| encoding.name()).filter(|name| !name.starts_with("UTF-16"));
    let mut note = if is_sheet { plan.note_as(file, "a workbook") } else { plan.note(file, code_page) };
    if let Some(name) = code_page.filter(|_| options.encoding.is_none()) {
        note.warnings.push(format!("this is not UTF-8, and is read as {name} ({ENCODING} names another)"));
    }
    tables.notes.push(note);
    let (above, data) = text.head.split_at(plan.data_start as usize);
    let mut lines = LineCounter::default();
    lines.count(above);
    let range =
        TextRange { path, reader: &mut Cursor::new(data).chain(text.rest), length: u64::MAX, lines_before: &|| lines };
    read_text(file, range, &plan, code_page.is_some(), options, tables)
}
