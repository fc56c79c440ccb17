//! The index of a pandas data frame, which pandas describes in the metadata of Parquet and Arrow files.

/// The key of that description in a file's metadata.
pub const KEY: &str = "pandas";

pub struct PandasIndex {
    pub name: String,
    /// The start and step of a `RangeIndex`. No column stores such an index, so it is read as one extra column.
    pub range: Option<(i64, i64)>,
}

impl PandasIndex {
    /// Finds the index in a description, given the names of the stored `columns`. A range without a name is kept only
    /// if it names the rows of a grid, and is not 0, 1, 2...
    pub fn new<'a>(description: &str, mut columns: impl Iterator<Item = &'a str>, is_grid: bool) -> Option<Self> {
        let about: serde_json::Value = serde_json::from_str(description).ok()?;
        let [index] = &about["index_columns"].as_array()?[..] else { return None };
        if let Some(name) = index.as_str() {
            return Some(Self { name: name.into(), range: None });
        }
        let range = (index["start"].as_i64()?, index["step"].as_i64()?);
        let name = index["name"].as_str().or((is_grid && range != (0, 1)).then_some("__index_level_0__"))?;
        columns.all(|column| column != name).then(|| Self { name: name.into(), range: Some(range) })
    }

    /// Returns the value of a range index in a row.
    pub fn at(&self, row: u64) -> Option<String> {
        self.range.map(|(start, step)| (i128::from(start) + i128::from(step) * i128::from(row)).to_string())
    }
}
