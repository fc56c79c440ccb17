//! The third stage of reading, from records to reports, links and known labels.
//!
//! [`find`] proposes a file's [`Layout`] from a sample of its rows, and a [`RowReader`] applies the layout to every
//! record. A layout of reports must also pass the [`judge`](crate::judge).
//!
//! - `header` finds titles and the header, and then calls `long`, `grid` or `links` for the three families of layout.
//! - `names`, `platforms` and `roles` choose columns by their names. `fields` describes where a value is in a row.
//! - `sample_table` and `column` give access to the values in a sample.
//! - `rows` reads the records, and `optional` parses their cells in the optional columns.

pub mod answers;
mod changes;
mod column;
mod fields;
mod frames;
mod grid;
mod header;
mod layout;
mod links;
mod long;
mod missing;
pub mod names;
mod optional;
mod platforms;
mod roles;
mod rows;
mod sample_table;
mod time;

pub use answers::split_values;
pub use changes::{ChangeFilter, kind_of_change, removes_by_name};
pub use column::{Agreement, Column, MIN_ROWS, repeats};
pub use fields::{Field, Origin, spelled};
pub use frames::columns_of;
pub use header::{find, has_keys_for_ids};
pub use layout::{Basis, Detected, JsonLabels, Layout, RowKind};
pub use links::{is_konect, is_matrix_market};
pub use missing::Marks;
pub use optional::parse_optional;
pub use roles::known_roles;
pub use rows::{CellCleaner, RowReader};
pub use sample_table::{FileContext, SampleTable, counts_up};
