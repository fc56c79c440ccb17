//! From paths to bytes: files, folders, partitions, table logs, compression and encodings.

mod ahead;
mod arrow;
mod delta;
mod encoding;
mod files;
mod partitions;
mod stream;

pub use arrow::date_text;
pub use encoding::{decode, encoding_named, is_foreign};
pub use files::{File, list, signature, unreadable};
pub use partitions::{Constants, SCALE};
pub use stream::{BYTE_ORDER_MARK, Opened, Text, open};
