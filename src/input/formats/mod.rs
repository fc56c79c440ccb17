//! The second stage of reading, from bytes to records. It handles delimited text, JSON, Parquet, Arrow, workbooks and
//! graph files.

pub mod arrow;
pub mod arrow_cells;
mod arrow_file;
mod arrow_sizes;
mod chunks;
pub mod dialect;
pub mod graphs;
pub mod json;
mod json_rows;
pub mod keyed;
mod pandas;
pub mod parquet;
mod records;
pub mod scan;
mod splitter;
pub mod text;
mod values;
pub mod workbook;

pub use records::{RecordSink, SAMPLE_ROWS, Sample, commonest, count_distinct, is_comment_row, is_number, mostly};
pub use splitter::MAX_DEPTH;
