//! Everything that is needed to open the checkpoints and models of earlier formats. `docs/storage.md` describes the
//! same from the user's side.
//!
//! | format | what it lacks | handled by |
//! | --- | --- | --- |
//! | 1 | blocs, groups and candidates | [`is_newer_column`], [`rules_of_checkpoint`] |
//! | 1, 2 | the history of repeated answers | the same two |
//! | 1, 2 | the settings `keep_meaning`, `starts` and `attendance` | [`settings_of_model`] |
//! | 1 to 3 | the blocs themselves | searching for them again, and [`is_of_earlier_format`] |
//! | 1 to 3 | rare labels | [`rules_of_checkpoint`] |
//! | 1 to 3 | times, and their checksum | [`update_checkpoint_job`], [`is_same_origin`] |
//!
//! A key that a manifest merely lacks needs no code here: its field is marked `#[serde(default)]`.

use corroborate_model::settings::Values;
use corroborate_model::{COORDINATED, FROM_BLOCS, LINK_SHARE};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use crate::dataflow::load::EarlierRules;

/// Whether earlier formats lack a column. If a snapshot does not have it, the column keeps its initial values.
pub fn is_newer_column(name: &str) -> bool {
    [COORDINATED, FROM_BLOCS, LINK_SHARE, "group_length", "tally_length"].contains(&name)
}

/// The value of a key that is true only for the formats that lack it.
pub fn is_of_earlier_format() -> bool {
    true
}

/// Gives a JSON object, and the objects within it, each key of `defaults` that it lacks.
fn fill_in(record: &mut Value, defaults: &Value) {
    let (Some(record), Some(defaults)) = (record.as_object_mut(), defaults.as_object()) else { return };
    defaults.iter().for_each(|(key, default)| fill_in(record.entry(key).or_insert_with(|| default.clone()), default));
}

/// Reads the settings of a saved model. A rule that its release did not have stays off, so that it keeps its labels.
pub fn settings_of_model<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Values, D::Error> {
    let mut record = Value::deserialize(deserializer)?;
    fill_in(
        &mut record,
        &json!({ "c_visit": { "keep_meaning": false, "starts": 1 }, "blocs": { "attendance": false } }),
    );
    serde_json::from_value(record).map_err(serde::de::Error::custom)
}

/// The rules by which a checkpoint of formats 1 to 3 loaded its data. Its format shows in the settings that its `job`
/// does not have.
pub fn rules_of_checkpoint(job: &Value) -> EarlierRules {
    let lacks = |setting: &str| job["settings"].get(setting).is_none();
    EarlierRules { always_matrix: lacks("form"), keeps_outvoted_answers: lacks("blocs"), keeps_rare_labels: true }
}

/// Makes a checkpoint's record of its job comparable with the `current` one. What its release did not record is taken
/// to be the same. `is_before_4` says whether the checkpoint has one of the formats 1 to 3.
pub fn update_checkpoint_job(stored: &mut Value, current: &Value, is_before_4: bool) {
    fill_in(stored, &json!({ "settings": current["settings"] }));
    if let Some(time) = current.pointer("/inputs/checksums/time").filter(|_| is_before_4) {
        fill_in(stored, &json!({ "inputs": { "checksums": { "time": time } } }));
    }
}

/// Whether two models were first fitted to the same data, given the fingerprints of that data. The times are compared
/// only if the `earlier` one has them.
pub fn is_same_origin(earlier: &Value, later: &Value) -> bool {
    let mut earlier = earlier.clone();
    if let Some(time) = later.pointer("/checksums/time") {
        fill_in(&mut earlier, &json!({ "checksums": { "time": time } }));
    }
    earlier == *later
}
