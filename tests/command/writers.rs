//! Jobs that write to the same folder.
