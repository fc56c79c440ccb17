//! Writes a table as Parquet.
//!
//! Each row group is first encoded as a small Parquet file of its own, which any worker can do. The worker that writes
//! the table then copies the encoded columns of those files into one.

use std::io::{self, Write};
use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::column::writer::ColumnCloseResult;
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataOptions, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;

use super::columns::Column;
use super::table::{ColumnType, TableSchema};

/// The number of cells in a row group.
const GROUP_CELLS: usize = 1 << 21;

/// The number of rows in every row group but the last. It is fixed, so the file does not depend on the workers.
pub fn rows_in_group(table: &TableSchema) -> usize {
    GROUP_CELLS.div_ceil(table.columns.len())
}

/// Converts a Parquet error, and keeps the original I/O error if it wraps one.
fn as_io(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) => cause.downcast().map_or_else(io::Error::other, |cause| *cause),
        other => io::Error::other(other),
    }
}

/// Encodes consecutive rows as row groups.
pub struct RowGroups {
    schema: Arc<Type>,
    columns: Vec<Column>,
    rows: usize,
    rows_in_group: usize,
}

impl RowGroups {
    pub fn new(table: &TableSchema) -> io::Result<Self> {
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (name, column_type) in &table.columns {
            let (physical, logical) = match column_type {
                ColumnType::Text => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
                ColumnType::Count => (Physical::INT64, None),
                ColumnType::Share | ColumnType::Real => (Physical::DOUBLE, None),
                ColumnType::Boolean => (Physical::BOOLEAN, None),
            };
            let field = Type::primitive_type_builder(name, physical).with_logical_type(logical);
            fields.push(Arc::new(field.with_repetition(Repetition::REQUIRED).build().map_err(as_io)?));
            columns.push(Column::new(*column_type));
        }
        let schema = Type::group_type_builder(table.name).with_fields(fields).build().map_err(as_io)?.into();
        Ok(Self { schema, columns, rows: 0, rows_in_group: rows_in_group(table) })
    }

    fn new_file<W: Write + Send>(&self, sink: W) -> Result<SerializedFileWriter<W>> {
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        SerializedFileWriter::new(sink, Arc::clone(&self.schema), properties.into())
    }

    /// Adds a chunk of whole rows, and returns the row groups that it completes.
    pub fn add(&mut self, mut chunk: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let mut groups = Vec::new();
        while !chunk.is_empty() {
            Column::take_row(&mut self.columns, &mut chunk)?;
            self.rows += 1;
            if self.rows == self.rows_in_group {
                groups.extend(self.finish()?);
            }
        }
        Ok(groups)
    }

    /// Returns the remaining rows as a row group, if there are any.
    pub fn finish(&mut self) -> io::Result<Option<Vec<u8>>> {
        (take(&mut self.rows) > 0).then(|| self.encode().map_err(as_io)).transpose()
    }

    fn encode(&mut self) -> Result<Vec<u8>> {
        let mut file = self.new_file(Vec::new())?;
        let mut group = file.next_row_group()?;
        for values in &mut self.columns {
            let Some(mut column) = group.next_column()? else { break };
            match values {
                Column::Text { .. } => {
                    let texts: Vec<ByteArray> = values.texts().map(ByteArray::from).collect();
                    *values = Column::new(ColumnType::Text);
                    column.typed::<ByteArrayType>().write_batch(&texts, None, None)
                }
                Column::Count(values) => column.typed::<Int64Type>().write_batch(&take(values), None, None),
                Column::Boolean(values) => column.typed::<BoolType>().write_batch(&take(values), None, None),
                Column::Share(values) | Column::Real(values) => {
                    column.typed::<DoubleType>().write_batch(&take(values), None, None)
                }
            }?;
            column.close()?;
        }
        group.close()?;
        file.into_inner()
    }
}

pub struct ParquetWriter<W: Write + Send> {
    file: SerializedFileWriter<W>,
    groups: RowGroups,
}

impl<W: Write + Send> ParquetWriter<W> {
    pub fn new(table: &TableSchema, sink: W) -> io::Result<Self> {
        let groups = RowGroups::new(table)?;
        Ok(Self { file: groups.new_file(sink).map_err(as_io)?, groups })
    }

    /// Writes a chunk of whole rows.
    pub fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.groups.add(chunk)?.into_iter().try_for_each(|group| self.append(group))
    }

    /// Writes a row group that has been encoded already.
    pub fn append(&mut self, group: Vec<u8>) -> io::Result<()> {
        self.copy_columns(&group.into()).map_err(as_io)
    }

    fn copy_columns(&mut self, from: &Bytes) -> Result<()> {
        let metadata = ParquetMetaDataReader::new()
            .with_page_index_policy(PageIndexPolicy::Optional)
            .with_metadata_options(Some(ParquetMetaDataOptions::new().with_encoding_stats_as_mask(false)))
            .parse_and_finish(from)?;
        let (source, pages) = (metadata.row_group(0), metadata.page_index());
        let mut group = self.file.next_row_group()?;
        for (position, column) in source.columns().iter().enumerate() {
            let encoded = ColumnCloseResult {
                bytes_written: column.compressed_size() as u64,
                rows_written: source.num_rows() as u64,
                metadata: column.clone(),
                bloom_filter: None,
                column_index: pages.and_then(|pages| pages.column_index(0, position)).cloned(),
                offset_index: pages.and_then(|pages| pages.offset_index(0, position)).cloned(),
            };
            group.append_column(from, encoded)?;
        }
        group.close().map(drop)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.groups.finish()?.map_or(Ok(()), |group| self.append(group))?;
        self.file.into_inner().map_err(as_io)?.flush()
    }
}
