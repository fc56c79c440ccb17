//! The third stage of reading, from records to reports, links and known labels.
//!
//! [`find`] works out a file's [`Layout`] from a sample of its rows, and checks its guesses on that sample. A
//! [`RowReader`] then applies the layout to every record.
//!
//! - `header` finds titles and the header, and then calls `long`, `grid` or `links` for the three families of layout.
//! - `names`, `platforms` and `roles` choose columns by their names. `fields` describes where a value is in a row.
//! - `report_checks`, `grid_labels` and `missing` check that choice against the values, using `column_stats`.
//! - `hints` and `nested` suggest a flag when a check fails.
//! - `rows` reads the records, and `optional` parses their cells in the optional columns.

mod answers;
mod changes;
mod column_stats;
mod fields;
mod frames;
mod grid;
mod grid_labels;
mod header;
mod hints;
mod layout;
mod links;
mod long;
mod missing;
mod names;
mod nested;
mod optional;
mod platforms;
mod report_checks;
mod roles;
mod rows;
mod sample_table;
mod time;

pub use answers::split_values;
pub use changes::{ChangeFilter, kind_of_change, removes_by_name};
pub use frames::columns_of;
pub use header::{find, has_keys_for_ids};
pub use layout::Layout;
pub use links::{is_konect, is_matrix_market};
pub use long::find as find_long;
pub use optional::parse_optional;
pub use roles::known_roles;
pub use rows::{CellCleaner, RowReader};
pub use sample_table::FileContext;
