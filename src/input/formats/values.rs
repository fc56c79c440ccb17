//! How a typed value becomes the text of a cell.
//!
//! The rest of the reader sees only text. Parquet files, Arrow files, data frames and workbooks hold numbers and dates
//! instead, and they all print them with the functions here. So the float `7.0` in one file and the integer `7` in
//! another are the same id.

use std::fmt::Display;

use chrono::{DateTime, NaiveDateTime, NaiveTime};
use corroborate_core::table::NANOS_PER_SECOND;
use num_bigint::{BigInt, Sign};

/// Returns what to print for a float, or `None` for NaN, which stands for a missing value.
///
/// pandas stores a column of integers that has gaps as floats. Rust prints `7.0` as `7`, which restores the integers.
/// Negative zero prints as `0`.
#[inline]
pub fn float<F: Into<f64> + Display + Copy + Default>(value: F) -> Option<impl Display> {
    (!value.into().is_nan()).then(|| if value.into() == 0.0 { F::default() } else { value })
}

/// Prints a decimal that is stored as a big-endian two's complement integer, with `scale` digits after the point.
///
/// Zeros are appended until there are `min_scale` digits after the point. For example, the integer 15 with scale 1 and
/// minimum scale 3 prints as `1.500`.
pub fn decimal(bytes: &[u8], scale: usize, min_scale: usize) -> String {
    let number = BigInt::from_signed_bytes_be(bytes);
    let sign = if number.sign() == Sign::Minus { "-" } else { "" };
    let digits = format!("{:0>width$}", number.magnitude().to_string(), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let point = if scale.max(min_scale) > 0 { "." } else { "" };
    format!("{sign}{whole}{point}{fraction:0<min_scale$}")
}

/// Prints a timestamp as `2024-01-31 09:30:00`, or as `2024-01-31` if it is at midnight.
pub fn date_text(time: NaiveDateTime) -> String {
    if time.time() == NaiveTime::MIN { time.date().to_string() } else { time.to_string() }
}

/// The meaning of a column of integers that are dates or times. Each variant holds the nanoseconds in one unit.
#[derive(Clone, Copy)]
pub enum Clock {
    /// The integers count units since the start of 1970, in UTC.
    Date(i128),
    /// The integers count units since midnight.
    Time(i128),
}

impl Clock {
    /// The clock of a column that counts whole days.
    pub const DAYS: Self = Self::Date(86_400 * NANOS_PER_SECOND);

    /// Prints the date or time that `count` stands for. Returns `None` if it is outside the calendar's range.
    pub fn text(self, count: i128) -> Option<String> {
        let (Self::Date(unit) | Self::Time(unit)) = self;
        let seconds = i64::try_from((count * unit).div_euclid(NANOS_PER_SECOND)).ok()?;
        let time = DateTime::from_timestamp(seconds, (count * unit).rem_euclid(NANOS_PER_SECOND) as u32)?.naive_utc();
        Some(if let Self::Date(_) = self { date_text(time) } else { time.time().to_string() })
    }
}
