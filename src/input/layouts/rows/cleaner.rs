//! Turns the bytes of a cell into clean UTF-8 text.

use std::borrow::Cow;

use corroborate_core::error::quoted;
use corroborate_core::remedy::ENCODING;
use corroborate_core::shard::spreadsheet_guard;

use crate::sources::{decode, is_foreign};

/// Whether all bytes of a cell lie between `(` and `~`. Eight are tested at a time.
#[inline(always)]
fn is_simple(cell: &[u8]) -> bool {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let Some(last) = cell.last_chunk() else { return cell.iter().all(|byte| (b'('..=b'~').contains(byte)) };
    // The high bit of some byte gets set if, and only if, a byte is out of range.
    let outside = |bytes: &[u8; 8]| {
        let word = u64::from_le_bytes(*bytes);
        word | word.wrapping_sub(EACH * u64::from(b'(')) | word.wrapping_add(EACH)
    };
    let mut bits = outside(last);
    let mut rest = cell;
    while let Some((bytes, after)) = rest.split_first_chunk() {
        (bits, rest) = (bits | outside(bytes), after);
    }
    bits & (EACH * 0x80) == 0
}

#[derive(Default)]
pub struct CellCleaner {
    /// Remove the leading apostrophe that stops a spreadsheet from running a cell as a formula.
    pub unguards: bool,
    /// The file is known to be Unicode. Invalid bytes are then an error, and are not read as Windows-1252.
    pub is_unicode: bool,
    /// The text was converted from a code page. A replacement character then marks bytes that were not valid in it.
    pub is_converted: bool,
    pub windows_1252_cells: u64,
}

impl CellCleaner {
    /// Returns a cell as UTF-8 without surrounding blanks. The usual cell of simple ASCII is returned as it is.
    #[inline(always)]
    pub fn bytes<'c>(&mut self, cell: &'c [u8]) -> Result<Cow<'c, [u8]>, String> {
        if is_simple(cell) {
            return Ok(Cow::Borrowed(cell));
        }
        Ok(match self.text(cell)? {
            Cow::Borrowed(text) => Cow::Borrowed(text.as_bytes()),
            Cow::Owned(text) => Cow::Owned(text.into()),
        })
    }

    #[inline(never)]
    pub fn text<'c>(&mut self, cell: &'c [u8]) -> Result<Cow<'c, str>, String> {
        if cell.contains(&0) {
            return Err(format!("{} holds a zero byte, so the file is damaged or is not text", quoted(cell)));
        }
        let unguards = self.unguards;
        let tidy = |text: &str| {
            let start = text.len() - text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}').len();
            let end = text.trim_end().len().max(start);
            start + usize::from(unguards && spreadsheet_guard::is_guarded(&text.as_bytes()[start..end]))..end
        };
        let problem = match decode(cell) {
            Cow::Borrowed(text) if self.is_converted && text.contains('\u{fffd}') => {
                format!("is not in the encoding of the rest; name the right one with {ENCODING}")
            }
            Cow::Borrowed(text) => return Ok(Cow::Borrowed(&text[tidy(text)])),
            _ if self.is_unicode => "is not valid UTF-8, which the file says it is; save it again".into(),
            _ if is_foreign(cell) => {
                format!("is not UTF-8, and is unlike Windows-1252; name the encoding with {ENCODING}")
            }
            Cow::Owned(text) => {
                self.windows_1252_cells += 1;
                return Ok(Cow::Owned(text[tidy(&text)].into()));
            }
        };
        Err(format!("{} {problem}", quoted(cell)))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_other_byte_at_any_position_is_not_simple() {
        for (length, byte) in (1..20).flat_map(|length| (0..=u8::MAX).map(move |byte| (length, byte))) {
            for (position, fill) in (0..length).flat_map(|position| [(position, b'('), (position, b'~')]) {
                let mut cell = vec![fill; length];
                cell[position] = byte;
                assert_eq!(super::is_simple(&cell), (b'('..=b'~').contains(&byte));
            }
        }
    }
}
