//! Reads Parquet one row group at a time. Only the columns in use are decoded.
//!
//! This uses the `parquet` crate's column readers, and not its Arrow reader, which would make the first build much
//! slower. Values are printed by `values`, as those of Arrow files are.

use std::io::{self, Write};
use std::path::Path;

use corroborate_core::error::{Error, Result, printable};
use corroborate_core::table::NANOS_PER_SECOND;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::column::reader::ColumnReader::{self, *};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::DataType;
use parquet::errors::{ParquetError, Result as Decoded};
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use parquet::schema::types::ColumnDescPtr;

use super::chunks::Chunks;
use super::pandas::{self, PandasIndex};
use super::records::{RecordSink, Sample};
use super::values::{self, Clock};
use crate::options::MAX_RECORD;
use crate::sources::{InputFile, SCALE, catch_panic};

type ParquetFile = SerializedFileReader<Chunks>;

const BATCH_ROWS: usize = 1024;
/// Roughly how many bytes of a column its first batch needs: a dictionary and one page, at the sizes that most writers
/// use.
const FIRST_PAGES: u64 = 2 << 20;
/// The most text that one batch of one column may produce.
const MAX_BATCH_BYTES: usize = 256 << 20;
/// A column chunk that decompresses to more than [`MAX_BATCH_BYTES`] may have at most this many bytes for each value.
const MAX_MEAN_BYTES: i64 = 1 << 12;

/// Runs a step of the decoder, which panics on some kinds of damage.
fn guarded<T>(path: &Path, decode: impl FnOnce() -> Decoded<T>) -> Result<T> {
    let decoded = catch_panic(decode).and_then(|done| done.map_err(|error| printable(&error.to_string())));
    let remedy = "check that the file is whole, or write it again";
    decoded.map_err(|cause| Error::file(path, format!("cannot be read as Parquet ({cause}); {remedy}")))
}

fn open(source: &InputFile) -> Result<(ParquetFile, Chunks)> {
    let chunks = Chunks::new(source.open()?, source.size().unwrap_or(0));
    Ok((guarded(&source.path, || ParquetFile::new(chunks.clone()))?, chunks))
}

/// Starts to fetch some columns of a row group, up to `max_bytes` of each.
fn announce(file: &ParquetFile, chunks: &Chunks, group: usize, columns: impl Iterator<Item = usize>, max_bytes: u64) {
    let Some(group) = file.metadata().row_groups().get(group) else { return };
    for chunk in columns.filter_map(|column| group.columns().get(column)) {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()).max(0) as u64;
        chunks.announce(start..start.saturating_add(chunk.compressed_size().max(0) as u64), max_bytes);
    }
}

/// Reads one column of a row group as text, one batch of rows at a time. A null is an empty cell.
struct ColumnDecoder {
    reader: ColumnReader,
    texts: CellTexts,
    /// Integers and decimals are padded to at least this many decimal places.
    min_scale: usize,
}

impl ColumnDecoder {
    /// Opening a row group takes time in proportion to its columns, so the caller opens it once and passes it in.
    fn new(group: &dyn RowGroupReader, source: &InputFile, column: usize) -> Decoded<Self> {
        let chunk = group.metadata().column(column);
        let descriptor = chunk.column_descr_ptr();
        let refuse = |problem: &str| Err(ParquetError::General(format!("the column {} {problem}", descriptor.path())));
        if chunk.uncompressed_size() > (MAX_BATCH_BYTES as i64).max(chunk.num_values().saturating_mul(MAX_MEAN_BYTES)) {
            return refuse("unpacks to values too long for ids or labels");
        }
        let scale = source.path_columns.iter().find(|(name, _)| name.strip_prefix(SCALE) == Some(descriptor.name()));
        let min_scale = scale.and_then(|(_, scale)| scale.parse().ok()).unwrap_or(0).min(100);
        if descriptor.max_rep_level() > 1 {
            return refuse("holds lists of lists; explode it into rows");
        }
        let texts = CellTexts { descriptor, bytes: Vec::new(), ends: Vec::new() };
        Ok(Self { reader: group.get_column_reader(column)?, texts, min_scale })
    }

    /// Decodes the next `rows` values into `texts`.
    fn advance(&mut self, rows: usize) -> Decoded<()> {
        let Self { reader, texts, min_scale } = self;
        let descriptor = texts.descriptor.clone();
        let is_unsigned = matches!(descriptor.converted_type(), ConvertedType::UINT_32 | ConvertedType::UINT_64);
        let is_decimal = descriptor.converted_type() == ConvertedType::DECIMAL;
        let scale = if is_decimal { descriptor.type_scale().clamp(0, 1000) as usize } else { 0 };
        let clock = clock_of(&descriptor);
        let decimal = |bytes: &[u8], out: &mut Vec<u8>| match bytes.len() {
            ..=512 => out.write_all(values::decimal(bytes, scale, *min_scale).as_bytes()),
            _ => Err(io::Error::other("a decimal is wider than 512 bytes")),
        };
        let is_integer = scale.max(*min_scale) == 0;
        let number = |value: i128, out: &mut Vec<u8>| match clock {
            Some(clock) => write_time(clock, value, out),
            None if is_integer => out.write_all(itoa::Buffer::new().format(value).as_bytes()),
            None => decimal(&value.to_be_bytes(), out),
        };
        let raw = |value: &[u8], out: &mut Vec<u8>| match descriptor.logical_type_ref() {
            _ if is_decimal => decimal(value, out),
            Some(LogicalType::Uuid) => value.iter().enumerate().try_for_each(|(i, byte)| {
                write!(out, "{}{byte:02x}", if matches!(i, 4 | 6 | 8 | 10) { "-" } else { "" })
            }),
            Some(LogicalType::Float16) => Err(io::Error::other("16-bit floats are not read")),
            _ if value.len() > MAX_RECORD || out.len() > MAX_BATCH_BYTES => {
                Err(io::Error::other("values are too long for ids or labels"))
            }
            _ => out.write_all(value),
        };
        let int32 = |&value: &i32| if is_unsigned { (value as u32).into() } else { value.into() };
        let int64 = |&value: &i64| if is_unsigned { (value as u64).into() } else { value.into() };
        match reader {
            BoolColumnReader(reader) => texts.fill(reader, rows, |value, out| write!(out, "{value}")),
            Int32ColumnReader(reader) => texts.fill(reader, rows, |value, out| number(int32(value), out)),
            Int64ColumnReader(reader) => texts.fill(reader, rows, |value, out| number(int64(value), out)),
            Int96ColumnReader(reader) => texts.fill(reader, rows, |value, out| {
                // The first two words hold the nanoseconds since midnight.
                let of_day = i128::from(value.data()[0]) | i128::from(value.data()[1]) << 32;
                let nanos = i128::from(value.to_seconds()) * NANOS_PER_SECOND + of_day % NANOS_PER_SECOND;
                write_time(Clock::Date(1), nanos, out)
            }),
            FloatColumnReader(reader) => texts.fill(reader, rows, write_float),
            DoubleColumnReader(reader) => texts.fill(reader, rows, write_float),
            ByteArrayColumnReader(reader) => texts.fill(reader, rows, |value, out| raw(value.data(), out)),
            FixedLenByteArrayColumnReader(reader) => texts.fill(reader, rows, |value, out| raw(value.data(), out)),
        }
    }
}

fn write_float(value: &(impl Into<f64> + std::fmt::Display + Copy + Default), out: &mut Vec<u8>) -> io::Result<()> {
    values::float(*value).map_or(Ok(()), |value| write!(out, "{value}"))
}

fn write_time(clock: Clock, count: i128, out: &mut Vec<u8>) -> io::Result<()> {
    out.write_all(clock.text(count).ok_or_else(|| io::Error::other("a time is out of range"))?.as_bytes())
}

/// Returns how to read a column of integers as dates or times, if that is what it holds.
fn clock_of(column: &ColumnDescPtr) -> Option<Clock> {
    let nanos = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => 1_000_000,
        TimeUnit::MICROS => 1000,
        TimeUnit::NANOS => 1,
    };
    match (column.logical_type_ref(), column.converted_type()) {
        (Some(LogicalType::Timestamp(time)), _) => Some(Clock::Date(nanos(&time.unit))),
        (Some(LogicalType::Time(time)), _) => Some(Clock::Time(nanos(&time.unit))),
        (Some(LogicalType::Date), _) | (_, ConvertedType::DATE) => Some(Clock::DAYS),
        (_, ConvertedType::TIMESTAMP_MILLIS) => Some(Clock::Date(1_000_000)),
        (_, ConvertedType::TIMESTAMP_MICROS) => Some(Clock::Date(1000)),
        (_, ConvertedType::TIME_MILLIS) => Some(Clock::Time(1_000_000)),
        (_, ConvertedType::TIME_MICROS) => Some(Clock::Time(1000)),
        _ => None,
    }
}

/// The texts of consecutive cells of one column, stored end to end.
struct CellTexts {
    descriptor: ColumnDescPtr,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl CellTexts {
    fn get(&self, row: usize) -> &[u8] {
        &self.bytes[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    /// Replaces the texts with those of the next `rows` rows. `print` turns each value into text.
    ///
    /// Parquet stores only the values that are not null. Two lists of levels say where those belong. A definition
    /// level below the column's maximum marks a null or an empty list, and a repetition level of 0 starts a new row.
    fn fill<T: DataType>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        rows: usize,
        print: impl Fn(&T::T, &mut Vec<u8>) -> io::Result<()>,
    ) -> Decoded<()> {
        let Self { descriptor, bytes, ends } = self;
        let (mut levels, mut repeats, mut values) = (Vec::new(), Vec::new(), Vec::new());
        if reader.read_records(rows, Some(&mut levels), Some(&mut repeats), &mut values)?.0 < rows {
            return Err(ParquetError::EOF("a column has fewer rows than its group".into()));
        }
        bytes.clear();
        ends.clear();
        let present = descriptor.max_def_level();
        let mut values = values.iter();
        let mut print_next = |out: &mut Vec<u8>| values.next().map_or(Ok(()), |value| print(value, out));
        if descriptor.max_rep_level() == 0 {
            for row in 0..rows {
                if levels.get(row).is_none_or(|&level| level == present) {
                    print_next(bytes)?;
                }
                ends.push(bytes.len());
            }
            return Ok(());
        }
        // A list becomes a JSON array of strings.
        let is_element = |level: &&i16| **level >= descriptor.repeated_ancestor_def_level();
        let mut levels = levels.iter();
        for entries in repeats.chunk_by(|_, next| *next > 0) {
            let mut list = Vec::new();
            let mut length = 0;
            for &level in levels.by_ref().take(entries.len()).filter(is_element) {
                let mut text = Vec::new();
                if level == present {
                    print_next(&mut text)?;
                }
                length += text.len();
                if length > MAX_RECORD || bytes.len() > MAX_BATCH_BYTES {
                    return Err(ParquetError::General("lists are too long for ids or labels".into()));
                }
                list.push(String::from_utf8(text).map_err(io::Error::other)?);
            }
            serde_json::to_writer(&mut *bytes, &list).map_err(io::Error::other)?;
            ends.push(bytes.len());
        }
        if ends.len() == rows { Ok(()) } else { Err(ParquetError::EOF("a list is cut short".into())) }
    }
}

/// Returns a column's name, such as `votes.agent`, without the groups that Parquet wraps around a list's elements.
fn name_of(column: &ColumnDescPtr) -> String {
    let is_level =
        |part: &str| ["list", "element", "item", "array", "bag", "array_element", "key_value"].contains(&part);
    let parts = column.path().parts().iter().enumerate();
    let kept = parts.filter(|(position, part)| *position == 0 || column.max_rep_level() == 0 || !is_level(part));
    kept.map(|(_, part)| &**part).collect::<Vec<_>>().join(".")
}

fn pandas_index(file: &ParquetFile, is_grid: bool) -> Option<PandasIndex> {
    let metadata = file.metadata().file_metadata();
    let pandas = metadata.key_value_metadata()?.iter().find(|pair| pair.key == pandas::KEY)?;
    let columns = metadata.schema_descr().columns().iter().map(|column| column.name());
    PandasIndex::new(pandas.value.as_ref()?, columns, is_grid)
}

/// Returns a sample of the first rows, and the number of rows in each row group. `is_grid` says that the table
/// has a label in every cell.
pub fn sample(source: &InputFile, is_grid: bool) -> Result<(Sample, Vec<u64>)> {
    let path = &*source.path;
    let (file, chunks) = open(source)?;
    let groups: Vec<u64> = file.metadata().row_groups().iter().map(|group| group.num_rows().max(0) as u64).collect();
    let names: Vec<String> = file.metadata().file_metadata().schema_descr().columns().iter().map(name_of).collect();
    if names.is_empty() {
        return Err(Error::file(path, "the file has no columns"));
    }
    let mut rows = vec![names];
    for (group, &size) in groups.iter().enumerate().take(BATCH_ROWS) {
        let first = rows.len();
        let count = size.min((BATCH_ROWS + 1 - rows.len()) as u64) as usize;
        if count == 0 {
            continue;
        }
        rows.resize(first + count, Vec::new());
        announce(&file, &chunks, group, 0..rows[0].len(), FIRST_PAGES);
        let group = guarded(path, || file.get_row_group(group))?;
        for column in 0..rows[0].len() {
            // A column that cannot be decoded is left empty. That becomes an error later, if the column is used.
            let mut cells = guarded(path, || ColumnDecoder::new(&*group, source, column)).ok();
            cells.take_if(|cells| guarded(path, || cells.advance(count)).is_err());
            let cell = |row: usize| String::from_utf8_lossy(cells.as_ref().map_or(&[], |cells| cells.texts.get(row)));
            (0..count).for_each(|row| rows[first + row].push(cell(row).into()));
        }
    }
    let is_whole = groups.iter().fold(0u64, |sum, &rows| sum.saturating_add(rows)) < rows.len() as u64;
    let index = pandas_index(&file, is_grid);
    if let Some(range) = index.as_ref().filter(|index| index.range.is_some()) {
        rows[0].push(range.name.clone());
        rows[1..].iter_mut().zip(0..).for_each(|(row, number)| row.extend(range.at(number)));
    }
    let index = index.and_then(|index| rows[0].iter().position(|name| *name == index.name));
    Ok((Sample { rows, is_named: true, is_whole, index, ..Sample::default() }, groups))
}

/// Gives the rows of some row groups to the sink. Each group comes with the number of its first row.
pub fn read(source: &InputFile, is_grid: bool, groups: &[(usize, u64)], sink: &mut impl RecordSink) -> Result<()> {
    let path = &*source.path;
    let (file, chunks) = open(source)?;
    let stored = file.metadata().file_metadata().schema_descr().num_columns();
    let index = pandas_index(&file, is_grid).filter(|_| sink.used().contains(&stored));
    for (turn, &(group, first)) in groups.iter().enumerate() {
        for &(soon, _) in groups[turn..].iter().take(2) {
            announce(&file, &chunks, soon, sink.used().iter().copied(), u64::MAX);
        }
        let opened = guarded(path, || file.get_row_group(group))?;
        let mut columns: Vec<Option<ColumnDecoder>> = sink.names().iter().map(|_| None).collect();
        for &column in sink.used().iter().filter(|&&column| column < stored) {
            columns[column] = Some(guarded(path, || ColumnDecoder::new(&*opened, source, column))?);
        }
        let count = guarded(path, || Ok(file.metadata().row_group(group).num_rows().max(0) as usize))?;
        sink.seek(first);
        for start in (0..count).step_by(BATCH_ROWS) {
            let batch = BATCH_ROWS.min(count - start);
            guarded(path, || columns.iter_mut().flatten().try_for_each(|cells| cells.advance(batch)))?;
            for row in 0..batch {
                let row_in_file = first + (start + row) as u64;
                let number = index.as_ref().and_then(|index| index.at(row_in_file)).unwrap_or_default();
                let taken = sink.record(columns.len(), |column| match &columns[column] {
                    Some(cells) => cells.texts.get(row),
                    None if column == stored => number.as_bytes(),
                    None => &[],
                });
                taken.map_err(|problem| Error::file(path, format!("row {}: {problem}", row_in_file + 1)))?;
            }
        }
    }
    Ok(())
}
