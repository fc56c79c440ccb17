//! Reads corroborate's input files: reports, graphs, groups, skills, and truth and gold labels.
//!
//! All of them share one reader. It accepts delimited text, JSON, Parquet, Arrow, workbooks and several graph formats,
//! and it works out which columns hold what. When the data does not support a guess, the reader fails with a message
//! that names the flag to use. `docs/input.md` describes this from the user's side.
//!
//! # Terms
//!
//! - A **kind** ([`Kind`]) is what a file holds, such as reports or a graph.
//! - A **record** is one row of a file, and a **cell** is one value in it. Every format gives its cells as text.
//! - A **role** is what a column means. Reports have the roles agent, event and label.
//! - A **sample** is the first rows of a file, usually 2,000. All guesses are made and checked on it.
//! - A **layout** says how a file's records become reports or links. A *long* table has a row for each report. A
//!   *grid* has a label in every cell, with events for rows and agents for columns, or the other way round.
//! - A **path column** takes its value from a file's path, as `day` does in `day=3/part-0.parquet`.
//! - A **mark** is a value such as `NA` that stands for a missing label.
//! - A **piece** ([`Piece`]) is the part of a file that one worker reads.
//! - A **handle** is a 32-bit number that stands for an id or a label while the input is being read. It has a meaning
//!   only in the process or worker that gave it out.
//! - A **pending row** cannot be interpreted until all input has been read, such as an edge between numbered nodes.
//!
//! # Reading in parallel
//!
//! This crate never communicates. The caller runs the steps below, and shares the results among its workers.
//!
//! 1. [`list`] expands the paths into files.
//! 2. [`probe`] looks at the start of each file, using the user's [`ReadOptions`].
//! 3. [`pieces`] divides the files among the workers.
//! 4. [`Piece::survey`] and [`starts`] find where the first record of each piece starts.
//! 5. [`Piece::read`] adds a piece's rows to its worker's [`Tables`]. A [`Dictionary`] gives ids their handles.
//! 6. One worker's [`Judge`] tests the columns that were chosen for the reports, on samples of all files.
//! 7. [`id_checks`] tests each table's ids against the other inputs.
//!
//! # Modules
//!
//! Data flows through the first four modules in order.
//!
//! | module | job |
//! | --- | --- |
//! | `sources` | from paths to bytes: folders, Delta logs, compression and encodings |
//! | `formats` | from bytes to records. [`ArrowCells`] also serves Python's data frames |
//! | `layouts` | from records to reports, links and known labels |
//! | `tables` | what one worker has read, with counts and notes |
//! | `judge` | tests the reading of the reports, and suggests another |
//! | `piece`, `plan`, `reading` | connect those stages for one piece of a file |
//! | `options`, `flags` | what the user has said about the files |
//! | `budget` | refuses input that would exhaust the memory |
//!
//! To add a format, write a reader in `formats` that provides a sample and gives records to a sink. Recognise its first
//! bytes in `sources/stream.rs`, and call it from `reading.rs`. `formats/arrow.rs` is a short example.

mod budget;
mod flags;
mod formats;
pub mod id_checks;
mod judge;
mod layouts;
mod options;
mod piece;
mod plan;
mod reading;
mod sources;
mod tables;

pub use budget::MemoryBudget;
pub use flags::Reading;
pub use formats::arrow_cells::ArrowCells;
pub use formats::scan::csv_rows;
pub use judge::{FileSample, Judge, Totals};
pub use layouts::{Marks, columns_of, kind_of_change, parse_optional, removes_by_name};
pub use options::{GraphColumns, Kind, ReadOptions};
pub use piece::{Piece, Probe, pieces, probe, starts, too_large};
pub use sources::{list, signature};
pub use tables::{
    Arrival, Attribute, ChosenBy, ColumnSample, Counts, Courier, Dictionary, FileNote, GraphRows, IdEvidence, IdSize,
    Known, Labels, Numbering, OneColumn, Profile, RemoteIds, Role, RowEvent, RowLabel, Shape, Sketches, Tables, Take,
    Unplaced, best_spelling, file_key, fold, order, renumber, skeleton,
};

#[cfg(test)]
mod tests;
