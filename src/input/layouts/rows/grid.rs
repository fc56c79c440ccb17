//! Reads the rows of a table with a label in every cell.

use std::borrow::Cow;

use super::long::id;
use super::taker::{About, Taker};
use crate::input::layouts::fields::Place;
use crate::input::layouts::layout::Grid;
use crate::input::layouts::names;
use crate::input::tables::fold;

pub fn row<'c>(taker: &mut Taker<'_>, grid: &Grid, cell: impl Fn(usize) -> &'c [u8]) -> Result<(), String> {
    let (layout, number) = (taker.layout, taker.number);
    taker.number += 1;
    if layout.rejections.iter().any(|(field, marks)| field.plain().is_some_and(|c| taker.rejects(cell(c), marks))) {
        return Ok(());
    }
    let mut values: Vec<Cow<'_, str>> = grid.id.is_empty().then(|| number.to_string().into()).into_iter().collect();
    for field in &grid.id {
        values.push(match &field.place {
            Place::Column(column) => taker.cleaner.text(cell(*column))?,
            Place::Fixed(value) => value.into(),
        });
    }
    let row = id(&values, false)?;
    if let Some(scale) = grid.scale.as_ref().filter(|_| row.starts_with(char::is_alphabetic) && names::is_total(&row)) {
        let cells = || grid.columns.iter().map(|&column| cell(column)).filter(|cell| !cell.is_empty());
        if 2 * cells().filter(|cell| scale.contains(&fold(&String::from_utf8_lossy(cell)))).count() <= cells().count() {
            taker.tables.counts.total_rows += 1;
            return Ok(());
        }
    }
    if taker.options.keeps_rows && !grid.by_agent {
        taker.tables.row_event((grid.id.is_empty() || taker.is_numbered_in_file).then_some(number), row.to_string())?;
    }
    for (place, &column) in grid.columns.iter().enumerate().filter(|&(_, &column)| !cell(column).is_empty()) {
        let (label, mut number) = (taker.cleaner.bytes(cell(column))?, itoa::Buffer::new());
        let name = layout.names.get(column).map_or(number.format(place), String::as_str);
        let other = taker.cleaner.bytes(name.as_bytes())?;
        let about = match grid.by_agent {
            true => About { agent: row.as_bytes(), event: &other, question: name, time: None },
            false => About { agent: &other, event: row.as_bytes(), question: "", time: None },
        };
        (!label.is_empty()).then(|| taker.answer(about, &label)).transpose()?;
    }
    Ok(())
}
