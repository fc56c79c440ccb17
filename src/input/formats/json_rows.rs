//! Turns JSON objects into rows. Each key's column is found in constant time, however many keys there are.

use std::borrow::Cow;

use corroborate_core::error::quoted;
use foldhash::HashMap;

use super::json;
use super::records::RecordSink;

/// Marks a column for which the current record has no value.
const ABSENT: usize = usize::MAX;

/// Turns the JSON records of one file into rows.
pub struct JsonRowReader {
    /// The column of each name.
    columns: HashMap<String, usize>,
    /// The columns that the sink uses, by their names in lower case.
    lower_case: HashMap<String, usize>,
    is_used: Vec<bool>,
    /// For each column, the index of its value among those kept from the current record.
    value_indices: Vec<usize>,
    /// A buffer for a key in lower case.
    lowered: String,
}

impl JsonRowReader {
    pub fn new(sink: &impl RecordSink) -> Self {
        let names = sink.names();
        let takes_all = sink.takes_every_column();
        let mut is_used = vec![takes_all; names.len()];
        let mut lower_case = HashMap::default();
        for &column in sink.used().iter().filter(|&&column| column < names.len() && !takes_all) {
            is_used[column] = true;
            lower_case.entry(names[column].to_ascii_lowercase()).or_insert(column);
        }
        let columns = names.iter().cloned().enumerate().rev().map(|(column, name)| (name, column)).collect();
        Self { columns, lower_case, is_used, value_indices: vec![ABSENT; names.len()], lowered: String::new() }
    }

    /// Returns the column of a key. A key that is not a column's name still matches a used column if only its case
    /// differs.
    fn column_of(&mut self, key: &str) -> Option<usize> {
        self.columns.get(key).copied().or_else(|| {
            key.clone_into(&mut self.lowered);
            self.lowered.make_ascii_lowercase();
            self.lower_case.get(&self.lowered).copied()
        })
    }

    /// Gives one record to the sink. After an error, this reader must not be used again.
    pub fn read(&mut self, record: &[u8], sink: &mut impl RecordSink) -> Result<(), String> {
        if let Some(cells) = json::listed(record) {
            return sink.record(cells.len(), |column| cells[column].as_bytes());
        }
        let mut values: Vec<(usize, Cow<'_, str>)> = Vec::new();
        let mut next = 0;
        let members = match json::record_members(record) {
            Ok(members) => members,
            Err(problem) => return self.read(&json::without_nan(record).ok_or(problem)?, sink),
        };
        for (key, value) in members {
            // Keys usually come in the order of the columns, so trying the next column first saves hashing them.
            let is_next = sink.names().get(next).is_some_and(|name| *name == key);
            let Some(column) = is_next.then_some(next).or_else(|| self.column_of(&key)) else {
                if sink.takes_every_column() {
                    let remedy = "give every record every key, with null for no label";
                    return Err(format!("the key {} is not in the first records; {remedy}", quoted(&*key)));
                }
                continue;
            };
            next = column + 1;
            if self.is_used[column] {
                if std::mem::replace(&mut self.value_indices[column], values.len()) != ABSENT {
                    return Err(format!("the key {} stands twice; keep one", quoted(&*key)));
                }
                values.push((column, json::cell(value)?));
            }
        }
        let cell =
            |column: usize| values.get(self.value_indices[column]).map_or(&b""[..], |(_, value)| value.as_bytes());
        sink.record(self.value_indices.len(), cell)?;
        values.iter().for_each(|&(column, _)| self.value_indices[column] = ABSENT);
        Ok(())
    }
}
