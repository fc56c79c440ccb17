//! Excel and OpenDocument workbooks. One sheet is read, as the CSV that it would be saved as.

use std::io::{Cursor, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};

use calamine::{Data, Range, Reader, SheetType, SheetVisible};

use super::records::date_text;
use crate::error::{listed, printable, quoted};
use crate::input::options::Kind;

const MAX_BYTES: u64 = 256 << 20;

fn cell(data: &Data) -> String {
    match data {
        Data::DateTime(time) if time.is_datetime() => time.as_datetime().map_or_else(|| data.to_string(), date_text),
        // A formula that has failed has no value.
        Data::Error(_) => "#N/A".into(),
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

/// The usual names of the sheet for a kind of file, in a workbook that has several.
fn is_called_for(kind: Kind, name: &str) -> bool {
    let names: &[&str] = match kind {
        Kind::Reports => &[],
        Kind::Graph => &["graph", "links", "edges"],
        Kind::Truth => &["truth"],
        Kind::Gold => &["gold", "review"],
        Kind::Groups => &["groups"],
    };
    names.iter().any(|usual| name.eq_ignore_ascii_case(usual))
}

/// The only sheet with content, or the one that is `named` or is called after the kind.
pub fn read(source: impl Read, kind: Kind, named: Option<&str>) -> Result<Vec<u8>, String> {
    let damaged = |cause: &dyn std::fmt::Display| {
        printable(&format!(
            "this is a zip archive, or a workbook that cannot be read ({cause}); check that the file is whole, unpack it, or save it as CSV"
        ))
    };
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(|cause| damaged(&cause))? as u64 > MAX_BYTES {
        return Err(format!(
            "this is a zip archive or a workbook of over {} MiB; unpack it, or save it as CSV",
            MAX_BYTES >> 20
        ));
    }
    let read = AssertUnwindSafe(|| {
        let mut book =
            calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..])).map_err(|cause| damaged(&cause))?;
        let all = book.sheets_metadata().to_vec();
        let is_named = |name: &str| is_called_for(kind, name) || kind == Kind::Reports && Some(name) == named;
        let has_named = all.iter().any(|sheet| is_named(&sheet.name));
        if let Some(name) = named.filter(|_| kind == Kind::Reports && !has_named) {
            return Err(format!(
                "no sheet is called {}; choose among {} with --sheet",
                quoted(name),
                listed(all.iter().map(|sheet| &sheet.name), 30)
            ));
        }
        let (mut names, mut text) = (Vec::new(), Vec::new());
        for sheet in all.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
            if if has_named { is_named(&sheet.name) } else { sheet.visible == SheetVisible::Visible } {
                let cells = book.worksheet_range(&sheet.name).map_err(|cause| damaged(&cause))?;
                if cells.used_cells().next().is_some() {
                    text = if names.is_empty() { as_csv(&cells) } else { Vec::new() };
                    names.push(&sheet.name);
                }
            }
        }
        let remedy = match kind {
            Kind::Reports => "choose one with --sheet NAME".into(),
            _ => format!("call the one to read {}", format!("{kind:?}").to_lowercase()),
        };
        if names.len() > 1 {
            Err(format!("the workbook has the sheets {}; {remedy}", listed(names, 30)))
        } else {
            Ok(text)
        }
    });
    catch_unwind(read).unwrap_or_else(|_| Err(damaged(&"its parts do not fit together")))
}
