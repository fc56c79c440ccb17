//! From bytes to records: delimited text, JSON, Parquet, workbooks and graph files.

mod chunks;
pub mod dialect;
pub mod graphs;
pub mod json;
pub mod keyed;
mod keys;
pub mod parquet;
mod records;
pub mod scan;
pub mod text;
pub mod workbook;

pub use records::{Sample, Sink, commonest, is_number};
