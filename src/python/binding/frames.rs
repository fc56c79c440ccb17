//! Converts between Arrow record batches and the library's tables. No column is copied in either direction.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, LargeStringArray, RecordBatch};
use arrow_buffer::OffsetBuffer;
use corroborate::{ArrowCells, Column, Rows, Table};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::call::raised;

/// A data frame as the library's [`Rows`]. Arrow's arrays are immutable, so a panic cannot leave them inconsistent.
#[derive(Debug)]
pub struct Frame(AssertUnwindSafe<ArrowCells>);

impl Frame {
    pub fn new(batch: &RecordBatch) -> PyResult<Self> {
        // The C interface does not validate an array, and text that is not UTF-8 must never become a `str`.
        let checked = batch.columns().iter().try_for_each(|column| column.to_data().validate_full());
        checked.map_err(|error| raised::InputError::new_err(format!("a column is damaged: {error}")))?;
        Ok(Self(AssertUnwindSafe(ArrowCells::new(batch))))
    }
}

impl Rows for Frame {
    fn size(&self) -> (usize, usize) {
        self.0.size()
    }

    fn cell<'a>(&'a self, row: usize, column: usize, scratch: &'a mut String) -> &'a str {
        self.0.cell(row, column, scratch)
    }
}

fn array(column: Column) -> PyResult<ArrayRef> {
    Ok(match column {
        Column::Count(values) => Arc::new(Int64Array::from(values)),
        Column::Share(values) | Column::Real(values) => Arc::new(Float64Array::from(values)),
        Column::Boolean(values) => Arc::new(BooleanArray::from(values)),
        Column::Text { text, offsets, .. } => {
            Arc::new(LargeStringArray::new(OffsetBuffer::new(offsets.into()), text.into_bytes().into(), None))
        }
        _ => return Err(PyTypeError::new_err("a column is of a kind that the binding does not know")),
    })
}

pub fn batches(table: Table) -> PyResult<Vec<RecordBatch>> {
    let batch = |columns: Vec<Column>| {
        let arrays = columns.into_iter().map(array).collect::<PyResult<Vec<_>>>()?;
        // The C interface ends a name at a zero byte. A name can be a label, which may contain one.
        let named = table.names.iter().zip(arrays).map(|(name, array)| (name.replace('\0', "\\0"), array, true));
        RecordBatch::try_from_iter_with_nullable(named).map_err(|error| PyValueError::new_err(error.to_string()))
    };
    table.batches.into_iter().map(batch).collect()
}
