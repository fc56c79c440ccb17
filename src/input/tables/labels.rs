//! Labels: the spellings that a worker reads, and the single list of labels that all workers agree on.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;

use corroborate_core::error::quoted;
use corroborate_core::remedy::LABEL_COLUMN;
use corroborate_core::shard::MAX_LABELS;
use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;

/// A label that is longer than this is probably free text, and is refused.
const MAX_LABEL_BYTES: usize = 1024;

/// Returns the form that all spellings of one label share. It is in lower case and Unicode NFC, and an integer loses a
/// trailing `.0`. So `Yes` and `yes` are one label, and so are `1.0` and `1`.
pub fn fold(label: &str) -> String {
    let are_zeros = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte == b'0');
    match label.split_once('.') {
        Some((whole, zeros)) if whole.parse::<i128>().is_ok() && are_zeros(zeros) => whole.into(),
        _ if label.is_ascii() => label.to_ascii_lowercase(),
        _ => label.to_lowercase().nfc().collect(),
    }
}

/// Returns a looser form than [`fold`], which labels share if one may be a typo of the other. It also ignores
/// punctuation and Unicode width, so `Yes.` matches `yes`. A sign or a decimal point in a number is kept.
pub fn skeleton(label: &str) -> String {
    let plain = fold(&if label.is_ascii() { label.into() } else { label.nfkc().collect::<String>() });
    let core = plain
        .trim_matches(|c: char| c.is_whitespace() || "\"'()*_".contains(c))
        .trim_end_matches(['.', ',', ';', ':', '!', '。']);
    let is_break = |(at, c): &(usize, char)| " _.,'’".contains(*c) || *c == '-' && *at > 0 && at + 1 < core.len();
    match core {
        "" => plain,
        _ if core.contains(|c: char| c.is_ascii_digit()) => fold(core),
        _ => core.char_indices().filter(|letter| !is_break(letter)).map(|(_, c)| c).collect(),
    }
}

/// The spellings of labels that one worker has read, with their counts. A spelling's handle is its position in
/// `counted`.
#[derive(Clone, Default)]
pub struct Spellings {
    pub counted: Vec<(String, u64)>,
    handles: HashMap<Box<[u8]>, u32>,
}

impl Spellings {
    #[inline(always)]
    pub fn check(label: &[u8]) -> Result<(), String> {
        if label.len() > MAX_LABEL_BYTES {
            return Err(format!(
                "the label {} is longer than {MAX_LABEL_BYTES} bytes, so it may be free text. Choose the label column with {LABEL_COLUMN}",
                quoted(label)
            ));
        }
        Ok(())
    }

    #[inline]
    pub fn handle(&mut self, label: &[u8]) -> u32 {
        let handle = self.handles.get(label).copied().unwrap_or_else(|| self.add(label));
        self.counted[handle as usize].1 += 1;
        handle
    }

    fn add(&mut self, label: &[u8]) -> u32 {
        // Rounding a small negative number gives `-0.0`, which is `0.0`. A plain `-0` may be a vote of its own.
        let text = String::from_utf8_lossy(label);
        let zero = text.strip_prefix('-').filter(|rest| rest.starts_with("0.") && rest.parse() == Ok(0.0));
        self.handles.insert(label.into(), self.counted.len() as u32);
        self.counted.push((zero.unwrap_or(&text).into(), 0));
        self.counted.len() as u32 - 1
    }
}

/// The labels of a data set, in order. Numbers come first by value, and then the other labels by their bytes.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    pub names: Vec<String>,
    /// Each group of spellings that were merged into one label.
    pub merged: Vec<Vec<String>>,
    index: HashMap<String, u16>,
}

/// Compares two labels. Numbers come first by value, and then the other labels by their bytes.
pub fn order(a: &str, b: &str) -> Ordering {
    let value = |label: &str| {
        label.parse().ok().filter(|_| label.contains(|c: char| c.is_ascii_digit())).unwrap_or(f64::INFINITY)
    };
    value(a).total_cmp(&value(b)).then(a.cmp(b))
}

/// Chooses the spelling that names a label: the shortest, and among those the most frequent. The spellings come with
/// their counts, and must be sorted so that ties are broken in a fixed way.
pub fn best_spelling<'a>(spellings: impl Iterator<Item = (&'a str, u64)>) -> Option<&'a str> {
    spellings.min_by_key(|&(text, count)| (text.len(), Reverse(count))).map(|(text, _)| text)
}

impl Labels {
    /// Merges counted spellings into labels. Returns `None` if there are more than [`MAX_LABELS`].
    pub fn merge(spellings: impl IntoIterator<Item = (String, u64)>) -> Option<Self> {
        let mut groups: BTreeMap<String, BTreeMap<String, u64>> = BTreeMap::new();
        for (spelling, count) in spellings {
            *groups.entry(fold(&spelling)).or_default().entry(spelling).or_default() += count;
        }
        (groups.len() <= MAX_LABELS).then(|| Self::of_groups(groups))
    }

    /// Makes a label of each group of spellings, which are given with their counts.
    fn of_groups(groups: BTreeMap<String, BTreeMap<String, u64>>) -> Self {
        let chosen = |group: &BTreeMap<String, u64>| {
            best_spelling(group.iter().map(|(text, &count)| (&**text, count))).map(String::from)
        };
        let mut names: Vec<String> = groups.values().filter_map(chosen).collect();
        names.sort_by(|a, b| order(a, b));
        let merged =
            groups.into_values().filter(|group| group.len() > 1).map(|group| group.into_keys().collect()).collect();
        Self { index: names.iter().map(|name| fold(name)).zip(0..).collect(), names, merged }
    }

    /// Returns the labels with these names, or no labels if there are too many.
    pub fn of_names<'a>(names: impl IntoIterator<Item = &'a String>) -> Self {
        Self::merge(names.into_iter().map(|name| (name.clone(), 1))).unwrap_or_default()
    }

    /// Returns these labels plus the new ones among `spellings`. Existing labels keep their names.
    pub fn with(&self, spellings: impl IntoIterator<Item = (String, u64)>) -> Option<Self> {
        let new = spellings.into_iter().filter(|(spelling, _)| self.find(spelling).is_none());
        Self::merge(self.names.iter().map(|name| (name.clone(), 1)).chain(new))
    }

    /// Counts the spellings that were merged into another spelling.
    pub fn merged_spellings(&self) -> usize {
        self.merged.iter().map(|spellings| spellings.len() - 1).sum()
    }

    pub fn find(&self, spelling: &str) -> Option<u16> {
        self.index.get(&fold(spelling)).copied()
    }
}
