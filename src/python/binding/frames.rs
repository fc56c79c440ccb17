//! Arrow's columns as the library's rows, and the library's columns as Arrow's. Neither way copies a column.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Float64Array, Int64Array, LargeStringArray, RecordBatch};
use arrow_buffer::OffsetBuffer;
use corroborate::{Column, Rows, Table};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::call::raised;

#[derive(Debug)]
enum Cells {
    Whole(Int64Array),
    Text(LargeStringArray),
}

/// Arrow's arrays never change, so no panic can leave one in disorder.
#[derive(Debug)]
pub struct Frame(usize, AssertUnwindSafe<Vec<Cells>>);

impl Frame {
    pub fn new(batch: &RecordBatch) -> PyResult<Self> {
        let cells = |column: &ArrayRef| {
            // The C interface takes an array on trust, and text that is no UTF-8 must not become a `str`.
            column
                .to_data()
                .validate_full()
                .map_err(|error| raised::InputError::new_err(format!("a column is damaged: {error}")))?;
            let whole = column.as_primitive_opt().cloned();
            let text = column.as_string_opt().cloned();
            whole
                .map(Cells::Whole)
                .or(text.map(Cells::Text))
                .ok_or_else(|| PyTypeError::new_err("give int64 or large_string"))
        };
        Ok(Self(batch.num_rows(), AssertUnwindSafe(batch.columns().iter().map(cells).collect::<PyResult<_>>()?)))
    }
}

impl Rows for Frame {
    fn size(&self) -> (usize, usize) {
        (self.0, self.1.len())
    }

    fn cell<'a>(&'a self, row: usize, column: usize, scratch: &'a mut String) -> &'a str {
        match &self.1[column] {
            Cells::Text(texts) if texts.is_valid(row) => texts.value(row),
            Cells::Whole(numbers) if numbers.is_valid(row) => {
                scratch.push_str(itoa::Buffer::new().format(numbers.value(row)));
                scratch
            }
            _ => "",
        }
    }
}

fn array(column: Column) -> PyResult<ArrayRef> {
    Ok(match column {
        Column::Count(values) => Arc::new(Int64Array::from(values)),
        Column::Share(values) | Column::Real(values) => Arc::new(Float64Array::from(values)),
        Column::Text { text, offsets, .. } => {
            Arc::new(LargeStringArray::new(OffsetBuffer::new(offsets.into()), text.into_bytes().into(), None))
        }
        _ => return Err(PyTypeError::new_err("a column is of a kind that the binding does not know")),
    })
}

pub fn batches(table: Table) -> PyResult<Vec<RecordBatch>> {
    let batch = |columns: Vec<Column>| {
        let arrays = columns.into_iter().map(array).collect::<PyResult<Vec<_>>>()?;
        // The C interface ends a name at a zero byte, which a label may have.
        let named = table.names.iter().zip(arrays).map(|(name, array)| (name.replace('\0', "\\0"), array, true));
        RecordBatch::try_from_iter_with_nullable(named).map_err(|error| PyValueError::new_err(error.to_string()))
    };
    table.batches.into_iter().map(batch).collect()
}
