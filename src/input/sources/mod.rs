//! From paths to bytes: files, folders, partitions, table logs, compression and encodings.

mod ahead;
mod arrow;
mod arrow_sizes;
mod delta;
mod encoding;
mod file;
mod files;
mod partitions;
mod stream;

pub use arrow::date_text;
pub use encoding::{decode, encoding_named, is_foreign};
pub use file::{File, unreadable};
pub use files::{list, signature};
pub use partitions::{Constants, SCALE};
pub use stream::{BYTE_ORDER_MARK, Opened, Text, open};
