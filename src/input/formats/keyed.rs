//! JSON that is a single object with ids for its keys, such as `{"e1": "yes", "e2": "no"}`. Each member is a row with
//! the columns `key` and `value`.

use super::json;
use super::records::{RecordSink, SAMPLE_ROWS, Sample};
use super::splitter::Splitter;

/// Returns the key and the value of a member as cells.
fn cells(member: &[u8]) -> Result<[String; 2], String> {
    let damaged = || "this is not a key with its JSON value; mend or remove it".to_owned();
    let fixed = json::without_nan(member);
    let member = fixed.as_deref().unwrap_or(member);
    let object = format!("{{{}}}", str::from_utf8(member).map_err(|_| damaged())?);
    let (key, value) = json::members(&object).and_then(|mut members| members.pop()).ok_or_else(damaged)?;
    Ok([key.into(), json::cell(value)?.into()])
}

/// Returns the first members as rows. Returns `None` unless the text is a single object.
pub fn sample(text: &[u8], is_whole: bool) -> Option<Sample> {
    let mut splitter = Splitter::new(true);
    let mut at = 0;
    let mut rows = vec![vec!["key".into(), "value".into()]];
    let mut is_cut = false;
    while let Some(member) = splitter.next(text, &mut at, is_whole).ok()? {
        is_cut |= rows.len() > SAMPLE_ROWS;
        if !is_cut {
            rows.push(cells(&text[member]).ok()?.into());
        }
    }
    let is_whole = is_whole && !is_cut;
    let sample = Sample { rows, is_named: true, is_whole, is_json: true, is_keyed: true, ..Sample::default() };
    (sample.rows.len() > 1).then_some(sample)
}

pub fn record(member: &[u8], sink: &mut impl RecordSink) -> Result<(), String> {
    let cells = cells(member)?;
    sink.record(cells.len(), |position| cells[position].as_bytes())
}
