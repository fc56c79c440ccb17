//! Reads Excel and OpenDocument workbooks. Each sheet becomes CSV text, which is then read like any other.

mod cells;
mod survey;

use std::io::{Cursor, Read};

use calamine::{Reader, SheetType, SheetVisible, Sheets, Xls, XlsError, XlsOptions};
use corroborate_core::error::{listed, printable, quoted};
use corroborate_core::remedy::{AGENT_BY_SHEET, ONE_SHEET};

use self::cells::SheetBuilder;
use self::survey::{BYTES_PER_DENSE_CELL, survey};
use super::dialect::SplitRows;
use super::scan::Separator;
use crate::budget::MemoryBudget;
use crate::options::{Kind, ReadOptions, SHEET};
use crate::sources::catch_panic;

/// The largest workbook file that is read, in bytes.
const MAX_BYTES: u64 = 256 << 20;
/// The first bytes of an `.xls` file.
const XLS_SIGNATURE: &[u8] = b"\xd0\xcf\x11\xe0";
const PADDED_NUMBERS: &str =
    "the sheet shows some numbers with leading zeros, as 007; they are read as their values, as 7";

type Book<'a> = Sheets<Cursor<&'a [u8]>>;

pub struct Sheet {
    pub name: String,
    pub csv: Box<dyn Read>,
}

impl Sheet {
    /// Returns the cells of the first row, which stays in `csv`.
    fn first_row(&mut self) -> Vec<String> {
        let mut head = Vec::new();
        // The text is made in memory, so reading it cannot fail.
        let _ = self.csv.by_ref().take(1 << 16).read_to_end(&mut head);
        let row = SplitRows::new(&head, 0, Separator::Byte(b',')).rows.into_iter().next();
        self.csv = Box::new(Cursor::new(head).chain(std::mem::replace(&mut self.csv, Box::new(std::io::empty()))));
        row.unwrap_or_default()
    }
}

type HeaderTest<'a> = &'a dyn Fn(&[String]) -> bool;

pub struct Workbook {
    pub sheets: Vec<Sheet>,
    pub warning: Option<String>,
}

/// Whether a sheet's name says that it holds this kind of input, as `truth` or `links` does.
fn is_called_for(kind: Kind, name: &str) -> bool {
    let synonyms: &[&str] = match kind {
        Kind::Reports => return false,
        Kind::Graph => &["links", "edges"],
        Kind::Gold => &["review"],
        _ => &[],
    };
    [kind.name()].iter().chain(synonyms).any(|usual| name.eq_ignore_ascii_case(usual))
}

fn damaged(cause: impl std::fmt::Display) -> String {
    printable(&format!(
        "this is a zip archive, or a workbook that cannot be read ({cause}); check that the file is whole, unpack it, or save it as CSV"
    ))
}

fn too_large(shortage: String) -> String {
    format!("opening this workbook {shortage}; clear any stray cells far from the table, or save it as CSV")
}

/// Opens a workbook.
///
/// Opening an `.xls` file loads all its sheets as full rectangles. So the limit on its cells starts small, and is
/// raised for as long as the memory allows.
fn open<'a>(bytes: &'a [u8], budget: &MemoryBudget) -> Result<Book<'a>, String> {
    if !bytes.starts_with(XLS_SIGNATURE) {
        return calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(damaged);
    }
    let mut options = XlsOptions::default();
    options.max_cells = 1 << 18;
    loop {
        match Xls::new_with_options(Cursor::new(bytes), options.clone()) {
            Err(XlsError::CellLimitExceeded { requested, .. }) if requested <= calamine::MAX_CELLS => {
                options.max_cells = requested.max(2 * options.max_cells);
                budget.admit(options.max_cells as u64 * BYTES_PER_DENSE_CELL).map_err(too_large)?;
            }
            opened => return opened.map(Sheets::Xls).map_err(damaged),
        }
    }
}

/// Returns a sheet as CSV, or `None` if it has no content.
fn read_sheet(book: &mut Book<'_>, name: &str, budget: &MemoryBudget) -> Result<Option<Sheet>, String> {
    let mut sheet = SheetBuilder::new(budget.clone());
    match book {
        Sheets::Xlsx(book) => {
            let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
            while let Some(cell) = cells.next_cell().map_err(damaged)? {
                sheet.add_borrowed(cell.get_position(), cell.get_value())?;
            }
        }
        Sheets::Xlsb(book) => {
            let mut cells = book.worksheet_cells_reader(name).map_err(damaged)?;
            while let Some(cell) = cells.next_cell().map_err(damaged)? {
                sheet.add_borrowed(cell.get_position(), cell.get_value())?;
            }
        }
        _ => {
            let cells = book.worksheet_range(name).map_err(damaged)?;
            let (top, left) = cells.start().unwrap_or_default();
            for (row, column, value) in cells.used_cells() {
                sheet.add((top + row as u32, left + column as u32), value)?;
            }
        }
    }
    let merged = match book {
        Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
        Sheets::Xls(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
        Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(name).map_err(damaged)?,
        _ => Vec::new(),
    };
    Ok(sheet.finish(&merged)?.map(|csv| Sheet { name: name.into(), csv }))
}

/// Reads the sheets that hold this kind of input.
///
/// That is the sheet that the user named or that is called after the kind, or else the only visible sheet with content.
/// If `--columns` uses `@sheet`, it is every sheet that is not called after another kind. For a graph, it may also
/// be the only sheet whose first row passes `has_links`.
fn sheets(
    bytes: &[u8],
    kind: Kind,
    options: &ReadOptions,
    has_links: HeaderTest<'_>,
    budget: &MemoryBudget,
) -> Result<Vec<Sheet>, String> {
    let mut book = open(bytes, budget)?;
    let all = book.sheets_metadata().to_vec();
    let named = options.sheet.as_deref().filter(|_| kind == Kind::Reports);
    let is_named = |name: &str| is_called_for(kind, name) || Some(name) == named;
    let has_named = all.iter().any(|sheet| is_named(&sheet.name));
    if let Some(name) = named.filter(|_| !has_named) {
        let names = listed(all.iter().map(|sheet| &sheet.name), 12);
        return Err(format!("no sheet is called {}; choose among {names} with {ONE_SHEET}", quoted(name)));
    }
    let takes_all = kind == Kind::Reports && options.columns.mention(SHEET);
    let is_of_another = |name: &str| takes_all && Kind::ALL.iter().any(|&kind| is_called_for(kind, name));
    let mut found = Vec::new();
    for sheet in all.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet && !is_of_another(&sheet.name)) {
        if if has_named { is_named(&sheet.name) } else { sheet.visible == SheetVisible::Visible } {
            found.extend(read_sheet(&mut book, &sheet.name, budget)?);
        }
    }
    if kind == Kind::Graph && found.len() > 1 {
        let is_graph: Vec<bool> = found.iter_mut().map(|sheet| has_links(&sheet.first_row())).collect();
        if let [only] = (0..found.len()).filter(|&sheet| is_graph[sheet]).collect::<Vec<_>>()[..] {
            return Ok(vec![found.swap_remove(only)]);
        }
    }
    if found.len() < 2 || takes_all {
        return Ok(found);
    }
    let remedy = match kind {
        Kind::Reports => format!("choose one with {ONE_SHEET}, or if each sheet is one agent's, pass {AGENT_BY_SHEET}"),
        _ => format!("call the one to read {}", kind.name()),
    };
    Err(format!("the workbook has the sheets {}; {remedy}", listed(found.iter().map(|sheet| &sheet.name), 12)))
}

/// Loads a workbook into memory, and returns the sheets that hold this kind of input.
pub fn read(
    source: impl Read,
    kind: Kind,
    options: &ReadOptions,
    has_links: HeaderTest<'_>,
) -> Result<Workbook, String> {
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(damaged)? as u64 > MAX_BYTES {
        let limit = MAX_BYTES >> 20;
        return Err(format!("this is a zip archive or a workbook of over {limit} MiB; unpack it, or save it as CSV"));
    }
    let read = || {
        let budget = MemoryBudget::new(options.memory_limit);
        let survey = survey(&bytes)?;
        budget.admit(survey.bytes_to_open).map_err(too_large)?;
        let warning = survey.has_padded_numbers.then(|| PADDED_NUMBERS.into());
        Ok(Workbook { warning, sheets: sheets(&bytes, kind, options, has_links, &budget)? })
    };
    catch_panic(read).map_err(|_| damaged("its parts do not fit together"))?
}
