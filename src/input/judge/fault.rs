//! A sign that a reading is wrong.

use corroborate_core::remedy::COLUMNS;

/// The roles of a report, as indices into [`Kind::roles`](crate::Kind::roles).
pub const AGENT: usize = 0;
pub const EVENT: usize = 1;
pub const LABEL: usize = 2;
/// The marks for missing labels. Like a column, they are either guessed or given by the user.
pub const MARKS: usize = 3;

pub struct Fault {
    pub text: String,
    /// What is in question. A fault without any role is only ever a warning.
    pub roles: Vec<usize>,
    /// What to do about an error. By default, the advice is to choose other columns.
    pub remedy: Option<String>,
}

impl Fault {
    pub fn new(roles: &[usize], text: impl Into<String>) -> Self {
        Self { text: text.into(), roles: roles.into(), remedy: None }
    }

    pub fn with_remedy(self, remedy: String) -> Self {
        Self { remedy: Some(remedy), ..self }
    }

    /// Adds a way to `mend` the file, and says that naming the columns overrules the judge.
    pub fn mended_by(self, mend: &str) -> Self {
        self.with_remedy(format!("{mend}. If the reading is right as it is, name the columns with {COLUMNS}."))
    }
}
