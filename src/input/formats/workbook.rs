//! Excel and OpenDocument workbooks. A sheet is read as the CSV that it would be saved as.

use std::io::{Cursor, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};

use calamine::{Data, Dimensions, Range, Reader, SheetType, SheetVisible, Sheets};

use crate::error::{listed, printable, quoted};
use crate::input::options::{Kind, MAX_RECORD, ReadOptions, SHEET};
use crate::input::sources::date_text;
use crate::remedy::{AGENT_BY_SHEET, ONE_SHEET};

/// The most bytes of a workbook, and of all its parts once they are unpacked.
const MAX_BYTES: u64 = 256 << 20;
const MAX_UNPACKED: u64 = 2 << 30;
/// A cell, a shared string, or an empty element ends with one of these, in the XML of either kind of workbook.
const CELL_ENDS: [&[u8]; 4] = [b"c>", b"si>", b"cell>", b"/>"];

pub struct Sheet {
    pub name: String,
    pub csv: Vec<u8>,
}

pub struct Workbook {
    pub sheets: Vec<Sheet>,
    pub warning: Option<String>,
}

fn cell(data: &Data) -> String {
    match data {
        Data::DateTime(time) if time.is_datetime() => time.as_datetime().map_or_else(|| data.to_string(), date_text),
        _ => data.to_string(),
    }
}

/// Rows keep their numbers, so that a message's line is the sheet's row.
fn as_csv(sheet: &Range<Data>) -> Vec<u8> {
    let mut text = "\n".repeat(sheet.start().map_or(0, |start| start.0 as usize));
    for row in sheet.rows() {
        text +=
            &row.iter().map(|data| format!("\"{}\"", cell(data).replace('"', "\"\""))).collect::<Vec<_>>().join(",");
        text.push('\n');
    }
    text.into()
}

/// A cell that is merged with those below it holds the value of all their rows. One that is merged sideways is a title.
fn fill_down(sheet: &mut Range<Data>, merged: &[Dimensions]) {
    let last_row = sheet.end().map_or(0, |end| end.0);
    for &Dimensions { start, end } in merged {
        if let Some(value) = sheet.get_value(start).cloned() {
            (start.0 + 1..=end.0.min(last_row)).for_each(|row| sheet.set_value((row, start.1), value.clone()));
        }
    }
}

/// The usual names of the sheet for a kind of file, in a workbook that has several.
fn is_called_for(kind: Kind, name: &str) -> bool {
    let names: &[&str] = match kind {
        Kind::Reports => &[],
        Kind::Graph => &["graph", "links", "edges"],
        Kind::Truth => &["truth"],
        Kind::Gold => &["gold", "review"],
        Kind::Groups => &["groups"],
        Kind::Skills => &["skills"],
    };
    names.iter().any(|usual| name.eq_ignore_ascii_case(usual))
}

fn damaged(cause: impl std::fmt::Display) -> String {
    printable(&format!(
        "this is a zip archive, or a workbook that cannot be read ({cause}); check that the file is whole, unpack it, or save it as CSV"
    ))
}

/// Unpacks a zipped workbook without keeping it, and refuses one that would fill the memory. Returns a warning if it
/// shows numbers otherwise than it holds them.
fn survey(bytes: &[u8]) -> Result<Option<String>, String> {
    let Ok(mut archive) = zip::ZipArchive::new(Cursor::new(bytes)) else { return Ok(None) };
    let mut buffer = Vec::new();
    let mut unpacked = 0;
    let mut is_padded = false;
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(damaged)?;
        let mut in_cell = 0;
        let mut is_xml = None;
        while part.by_ref().take(1 << 20).read_to_end(&mut buffer).map_err(damaged)? > 0 {
            let has = |text: &[u8]| memchr::memmem::find(&buffer, text).is_some();
            in_cell = if CELL_ENDS.into_iter().any(has) { 0 } else { in_cell + buffer.len() };
            unpacked += buffer.len() as u64;
            is_padded |= has(b"formatCode=\"00");
            if *is_xml.get_or_insert(buffer[..buffer.len().min(4)].contains(&b'<')) && in_cell > MAX_RECORD {
                return Err(format!("a cell of this workbook is longer than {} MiB; remove it", MAX_RECORD >> 20));
            } else if unpacked > MAX_UNPACKED {
                return Err(format!("this workbook unpacks to over {} GiB; save it as CSV", MAX_UNPACKED >> 30));
            }
            buffer.clear();
        }
    }
    Ok(is_padded
        .then(|| "the sheet shows some numbers with leading zeros, as 007; they are read as their values, as 7".into()))
}

/// The only sheet with content, or the one that is named or is called after the kind; or all, if they name the agents.
fn sheets(bytes: &[u8], kind: Kind, options: &ReadOptions) -> Result<Vec<Sheet>, String> {
    let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(damaged)?;
    let all = book.sheets_metadata().to_vec();
    let named = options.sheet.as_deref().filter(|_| kind == Kind::Reports);
    let is_named = |name: &str| is_called_for(kind, name) || Some(name) == named;
    let has_named = all.iter().any(|sheet| is_named(&sheet.name));
    if let Some(name) = named.filter(|_| !has_named) {
        let names = listed(all.iter().map(|sheet| &sheet.name), 12);
        return Err(format!("no sheet is called {}; choose among {names} with {ONE_SHEET}", quoted(name)));
    }
    let takes_all = kind == Kind::Reports && options.columns.mention(SHEET);
    let is_of_another = |name: &str| {
        takes_all
            && [Kind::Graph, Kind::Truth, Kind::Gold, Kind::Groups, Kind::Skills]
                .iter()
                .any(|&kind| is_called_for(kind, name))
    };
    let mut found = Vec::new();
    for sheet in all.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet && !is_of_another(&sheet.name)) {
        if if has_named { is_named(&sheet.name) } else { sheet.visible == SheetVisible::Visible } {
            let mut cells = book.worksheet_range(&sheet.name).map_err(damaged)?;
            let merged = match &mut book {
                Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(&sheet.name).map_err(damaged)?,
                Sheets::Xls(book) => book.merge_cells_by_sheet_name(&sheet.name).map_err(damaged)?,
                Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(&sheet.name).map_err(damaged)?,
                _ => Vec::new(),
            };
            fill_down(&mut cells, &merged);
            if cells.used_cells().next().is_some() {
                let csv = if found.is_empty() || takes_all { as_csv(&cells) } else { Vec::new() };
                found.push(Sheet { name: sheet.name.clone(), csv });
            }
        }
    }
    if found.len() < 2 || takes_all {
        return Ok(found);
    }
    let remedy = match kind {
        Kind::Reports => {
            format!("choose one with {ONE_SHEET}, or if each sheet is one agent's, pass {AGENT_BY_SHEET}")
        }
        _ => format!("call the one to read {}", format!("{kind:?}").to_lowercase()),
    };
    Err(format!("the workbook has the sheets {}; {remedy}", listed(found.iter().map(|sheet| &sheet.name), 12)))
}

pub fn read(source: impl Read, kind: Kind, options: &ReadOptions) -> Result<Workbook, String> {
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(damaged)? as u64 > MAX_BYTES {
        return Err(format!(
            "this is a zip archive or a workbook of over {} MiB; unpack it, or save it as CSV",
            MAX_BYTES >> 20
        ));
    }
    let read = AssertUnwindSafe(|| Ok(Workbook { warning: survey(&bytes)?, sheets: sheets(&bytes, kind, options)? }));
    catch_unwind(read).unwrap_or_else(|_| Err(damaged("its parts do not fit together")))
}
