//! The ids of agents and events, and their order. Whole numbers come first, by value. All other ids follow, by their
//! bytes. For example: `9`, `10`, `007`, `ann`.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Range;

use crate::math::random::mix;
use crate::partition::partition_point;

/// The name of an agent or event. `007` is text, because as a number it would be written back as `7`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Id<'a> {
    Number(u64),
    /// UTF-8.
    Text(&'a [u8]),
}

#[inline]
fn is_whole_number(text: &[u8]) -> bool {
    matches!(text, [b'0'] | [b'1'..=b'9', ..]) && text.iter().all(u8::is_ascii_digit)
}

/// Parses eight decimal digits at once, or returns `None` if any byte is not a digit. It combines neighbouring digits
/// into pairs, pairs into fours, and then the two fours.
#[inline(always)]
fn eight_digits(text: [u8; 8]) -> Option<u64> {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let digits = u64::from_le_bytes(text) ^ (EACH * u64::from(b'0'));
    if (digits | digits.wrapping_add(EACH * 6)) & (EACH * 0xf0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff)
}

impl<'a> Id<'a> {
    #[inline(always)]
    pub fn parse(text: &'a [u8]) -> Self {
        if !matches!(text, [b'0'] | [b'1'..=b'9', ..]) {
            return Self::Text(text);
        }
        // Sixteen digits cannot overflow.
        let mut value = 0u64;
        let mut rest = text;
        while let Some((digits, after)) = rest.split_first_chunk().filter(|_| text.len() - rest.len() < 16) {
            let Some(digits) = eight_digits(*digits) else { return Self::Text(text) };
            (value, rest) = (value * 100_000_000 + digits, after);
        }
        for byte in rest {
            let digit = byte.wrapping_sub(b'0');
            match value.checked_mul(10).and_then(|tens| tens.checked_add(digit.into())) {
                Some(next) if digit < 10 => value = next,
                _ => return Self::Text(text),
            }
        }
        Self::Number(value)
    }

    /// The key by which texts are sorted. A text can be a whole number that does not fit in 64 bits. Those sort first,
    /// by length, and so by value.
    #[inline]
    pub fn order_of_text(text: &[u8]) -> (usize, &[u8]) {
        (if is_whole_number(text) { text.len() } else { usize::MAX }, text)
    }

    /// A hash that is the same on every machine and in every run.
    #[inline]
    pub fn stable_hash(self) -> u64 {
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
        match self {
            Self::Number(value) => mix(!value),
            Self::Text(text) => text.chunks(8).fold(text.len() as u64, |hash, bytes| mix(hash ^ word(bytes))),
        }
    }

    /// Calls `with` on the id's original text.
    pub fn as_text<T>(self, with: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::Number(value) => with(itoa::Buffer::new().format(value).as_bytes()),
            Self::Text(text) => with(text),
        }
    }
}

impl Ord for Id<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (*self, *other) {
            (Self::Number(a), Self::Number(b)) => a.cmp(&b),
            (Self::Number(_), Self::Text(_)) => Ordering::Less,
            (Self::Text(_), Self::Number(_)) => Ordering::Greater,
            (Self::Text(a), Self::Text(b)) => Self::order_of_text(a).cmp(&Self::order_of_text(b)),
        }
    }
}

impl PartialOrd for Id<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Id<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_text(|text| f.write_str(&String::from_utf8_lossy(text)))
    }
}

/// A sorted list of ids. It takes three arrays, and no allocation for each id.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Ids {
    numbers: Vec<u64>,
    /// Where each text ends in `bytes`.
    ends: Vec<u64>,
    bytes: Vec<u8>,
}

impl Ids {
    #[expect(clippy::len_without_is_empty, reason = "no caller asks")]
    #[inline]
    pub fn len(&self) -> usize {
        self.numbers.len() + self.ends.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Id<'_> {
        let Some(text) = index.checked_sub(self.numbers.len()) else { return Id::Number(self.numbers[index]) };
        let start = text.checked_sub(1).map_or(0, |before| self.ends[before]);
        Id::Text(&self.bytes[start as usize..self.ends[text] as usize])
    }

    pub fn iter(&self) -> impl Iterator<Item = Id<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Appends an id, which must not sort before the last one.
    #[inline]
    pub fn push(&mut self, id: Id<'_>) {
        match id {
            Id::Number(value) => self.numbers.push(value),
            Id::Text(text) => {
                self.bytes.extend_from_slice(text);
                self.ends.push(self.bytes.len() as u64);
            }
        }
    }

    /// Adds an id, or returns `None` if there is no memory for it.
    pub fn try_push(&mut self, id: Id<'_>) -> Option<()> {
        let reserved = match id {
            Id::Number(_) => self.numbers.try_reserve(1),
            Id::Text(text) => self.bytes.try_reserve(text.len()).and_then(|()| self.ends.try_reserve(1)),
        };
        reserved.ok().map(|()| self.push(id))
    }

    /// Appends a list whose ids do not sort before the last one here.
    pub fn append(&mut self, later: &Self) {
        self.numbers.extend_from_slice(&later.numbers);
        self.ends.extend(later.ends.iter().map(|end| end + self.bytes.len() as u64));
        self.bytes.extend_from_slice(&later.bytes);
    }

    /// Joins consecutive lists into one that has no spare capacity.
    pub fn concat(parts: Vec<Self>) -> Self {
        let total = |length: fn(&Self) -> usize| parts.iter().map(length).sum();
        let mut all = Self {
            numbers: Vec::with_capacity(total(|part| part.numbers.len())),
            ends: Vec::with_capacity(total(|part| part.ends.len())),
            bytes: Vec::with_capacity(total(|part| part.bytes.len())),
        };
        parts.into_iter().for_each(|part| all.append(&part));
        all
    }

    /// The total length of the ids that are text.
    pub fn text_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The memory that the list takes, in bytes.
    pub fn size(&self) -> usize {
        8 * self.len() + self.bytes.len()
    }

    /// The number of ids that sort before `id`.
    pub fn count_below(&self, id: Id<'_>) -> usize {
        partition_point(self.len(), |index| self.get(index) < id)
    }

    /// The position of an id in the list.
    pub fn find(&self, id: Id<'_>) -> Option<usize> {
        Some(self.count_below(id)).filter(|&index| index < self.len() && self.get(index) == id)
    }

    /// Encodes a range of the ids for sending. The bytes hold the count of numbers, the count of texts, the numbers,
    /// the ends of the texts, and the texts. Numbers and ends are stored as differences from the previous one, which
    /// compress well.
    pub fn encode(&self, range: Range<usize>) -> Vec<u8> {
        let split = self.numbers.len();
        let numbers = &self.numbers[range.start.min(split)..range.end.min(split)];
        let texts = range.start.max(split) - split..range.end.max(split) - split;
        let start = texts.start.checked_sub(1).map_or(0, |before| self.ends[before]);
        let ends = &self.ends[texts];
        let mut words = vec![numbers.len() as u64, ends.len() as u64];
        for (values, mut last) in [(numbers, 0), (ends, start)] {
            words.extend(values.iter().map(|&value| value - std::mem::replace(&mut last, value)));
        }
        [bytemuck::cast_slice(&words), &self.bytes[start as usize..*ends.last().unwrap_or(&start) as usize]].concat()
    }

    /// The inverse of [`Self::encode`]. Returns `None` if the bytes are malformed.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (counts, mut rest) = bytes.split_at_checked(16)?;
        let [numbers, ends] = bytemuck::pod_read_unaligned::<[u64; 2]>(counts).map(|count| {
            let steps = rest.split_off(..usize::try_from(count).ok()?.checked_mul(8)?)?;
            let (mut values, mut last): (Vec<u64>, u64) = (bytemuck::pod_collect_to_vec(steps), 0);
            for value in &mut values {
                last = last.checked_add(*value)?;
                *value = last;
            }
            Some(values)
        });
        let (numbers, ends) = numbers.zip(ends)?;
        (*ends.last().unwrap_or(&0) == rest.len() as u64).then(|| Self { numbers, ends, bytes: rest.into() })
    }
}

impl<'a> Extend<Id<'a>> for Ids {
    fn extend<T: IntoIterator<Item = Id<'a>>>(&mut self, ids: T) {
        ids.into_iter().for_each(|id| self.push(id));
    }
}

impl<'a> FromIterator<Id<'a>> for Ids {
    fn from_iter<T: IntoIterator<Item = Id<'a>>>(ids: T) -> Self {
        let mut all = Self::default();
        all.extend(ids);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_numbers_of_64_bits_are_numbers() {
        for length in 1..=21 {
            let digits = &"1837465092981726354099"[..length];
            assert_eq!(Id::parse(digits.as_bytes()), digits.parse().map_or(Id::Text(digits.as_bytes()), Id::Number));
            for (position, byte) in
                (0..length).flat_map(|position| [b'/', b':', b'a', b' ', 0xb5].map(|byte| (position, byte)))
            {
                let mut text = digits.as_bytes().to_vec();
                text[position] = byte;
                assert_eq!(Id::parse(&text), Id::Text(&text));
            }
        }
    }

    #[test]
    fn ids_sort_by_value_then_bytes_and_any_range_survives_encoding() {
        let sorted =
            ["0", "9", "10", "18446744073709551615", "99999999999999999999", "100000000000000000000", "-1", "007", "a"];
        let mut ids: Vec<Id> = sorted.iter().rev().map(|text| Id::parse(text.as_bytes())).collect();
        ids.sort();
        let ids: Ids = ids.into_iter().collect();
        assert_eq!(ids.find(Id::parse(b"007")), Some(7));
        assert_eq!(ids.find(Id::parse(b"7")), None);
        for start in 0..=sorted.len() {
            for end in start..=sorted.len() {
                let part = Ids::decode(&ids.encode(start..end)).unwrap();
                assert_eq!(part.iter().map(|id| id.to_string()).collect::<Vec<_>>(), sorted[start..end]);
            }
        }
    }
}
