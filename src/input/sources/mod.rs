//! From paths to bytes: files, folders, partitions, table logs, compression and encodings.

mod delta;
mod encoding;
mod files;
mod partitions;
mod stream;

pub use encoding::{decode, encoding_named, is_foreign};
pub use files::{File, list, signature, unreadable};
pub use partitions::Constants;
pub use stream::{BYTE_ORDER_MARK, Opened, Text, open};
