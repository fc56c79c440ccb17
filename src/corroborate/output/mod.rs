//! Writes files and messages. Nothing here knows what the results mean.
//!
//! | modules | job |
//! | --- | --- |
//! | `table`, `encoder`, `writer` | declare a table's columns, encode its rows into chunks, and write the chunks |
//! | `columns`, `parquet` | turn chunks into columns in memory, and those into Parquet |
//! | `folder`, `inventory`, `earlier` | publish all files of a run together, and remove those of earlier runs |
//! | `html`, `chart` | build the report page and its SVG charts |
//! | `log`, `stdout` | show progress and warnings, and print results |

pub mod chart;
mod checksum;
mod columns;
mod earlier;
mod encoder;
mod folder;
mod html;
mod inventory;
mod log;
mod parquet;
mod stdout;
mod table;
mod writer;

pub use checksum::{Digest, hash_pieces};
pub use columns::Column;
pub use encoder::Encoder;
pub use folder::{Folder, Prepared};
pub use html::{BarRow, Page, Shade};
pub use log::{Log, Progress, Watcher};
pub use parquet::{RowGroups, rows_in_group};
pub use stdout::print;
pub use table::{ColumnType, Format, Style, TableSchema};
pub use writer::TableWriter;
