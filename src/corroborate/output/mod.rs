//! Writes files and messages. Nothing here knows what the results mean.
//!
//! | modules | job |
//! | --- | --- |
//! | `table`, `encoder`, `writer` | declare a table's columns, encode its rows into chunks, and write the chunks |
//! | `columns`, `parquet` | turn chunks into columns in memory, and those into Parquet |
//! | `folder`, `inventory`, `earlier` | publish all files of a run together, and remove those of earlier runs |
//! | `html`, `chart`, `network` | build the report page, and its SVG charts and drawings of graphs |
//! | `log`, `stdout`, `text` | show progress and warnings, and print results and tables of plain text |

pub mod chart;
mod checksum;
mod columns;
mod earlier;
mod encoder;
mod folder;
mod html;
mod inventory;
mod log;
pub mod network;
mod parquet;
mod stdout;
mod table;
mod text;
mod writer;

pub use checksum::{Digest, hash_pieces};
pub use columns::Column;
pub use encoder::{Encoder, three_decimals};
pub use folder::{Folder, Prepared};
pub use html::{BarRow, Page, Shade};
pub use log::{Log, Progress, Watcher};
pub use parquet::{RowGroups, rows_in_group};
pub use stdout::print;
pub use table::{ColumnType, Format, Style, TableSchema};
pub use text::aligned;
pub use writer::TableWriter;
