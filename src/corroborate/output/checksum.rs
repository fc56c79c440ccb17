//! The checksums of the results.
//!
//! They are BLAKE3 hashes. BLAKE3 is a tree, so each worker can hash its own part of a file.

use blake3::Hasher;
use blake3::hazmat::{ChainingValue, HasherExt, Mode, left_subtree_len, merge_subtrees_non_root, merge_subtrees_root};
use corroborate_storage::SharedDraft;
use serde::{Deserialize, Serialize};

/// The size of the pieces that workers hash. It is a power of two, so each is a subtree.
const PIECE_BYTES: u64 = SharedDraft::BLOCK_UNIT;

/// The size and the checksum of a file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest {
    pub bytes: u64,
    blake3: String,
}

impl Digest {
    /// Describes the bytes that a hasher has been given.
    pub fn of(hasher: &Hasher) -> Self {
        Self { bytes: hasher.count(), blake3: hasher.finalize().to_string() }
    }

    /// Describes a file from the hashes of all its pieces. Returns `None` if there are not at least two, or if their
    /// number does not fit the size.
    pub fn of_pieces(bytes: u64, pieces: &[ChainingValue]) -> Option<Self> {
        (pieces.len() > 1 && pieces.len() as u64 == bytes.div_ceil(PIECE_BYTES)).then(|| {
            let [left, right] = halves(pieces);
            Self { bytes, blake3: merge_subtrees_root(&left, &right, Mode::Hash).to_string() }
        })
    }
}

/// Hashes the two subtrees that at least two pieces form.
fn halves(pieces: &[ChainingValue]) -> [ChainingValue; 2] {
    let middle = left_subtree_len(pieces.len() as u64 * PIECE_BYTES) / PIECE_BYTES;
    <[_; 2]>::from(pieces.split_at(middle as usize)).map(|half| match half {
        [only] => *only,
        _ => {
            let [left, right] = halves(half);
            merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

/// Hashes the pieces of a part of a file. The part starts with a block at `offset`, and ends with a block or the file.
pub fn hash_pieces(offset: u64, chunks: &[&[u8]]) -> Vec<ChainingValue> {
    let mut hashes = Vec::new();
    let mut hasher = Hasher::new();
    for mut chunk in chunks.iter().copied() {
        while !chunk.is_empty() {
            if hasher.count() == 0 {
                hasher.set_input_offset(offset + hashes.len() as u64 * PIECE_BYTES);
            }
            let (now, later) = chunk.split_at(chunk.len().min((PIECE_BYTES - hasher.count()) as usize));
            chunk = later;
            if hasher.update(now).count() == PIECE_BYTES {
                hashes.push(std::mem::take(&mut hasher).finalize_non_root());
            }
        }
    }
    hashes.extend((hasher.count() > 0).then(|| hasher.finalize_non_root()));
    hashes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_give_the_checksum_of_the_whole() {
        let piece = PIECE_BYTES as usize;
        for length in [piece + 1, 2 * piece, 3 * piece - 1, 4 * piece + 1024, 7 * piece] {
            let file: Vec<u8> = (0..length).map(|position| (position % 251) as u8).collect();
            let parts = [(0, &file[..piece]), (PIECE_BYTES, &file[piece..])];
            let hashes =
                parts.map(|(offset, part)| hash_pieces(offset, &Vec::from_iter(part.chunks(100_001)))).concat();
            assert_eq!(Digest::of_pieces(length as u64, &hashes), Some(Digest::of(Hasher::new().update(&file))));
            assert_eq!(Digest::of_pieces(length as u64, &hashes[1..]), None);
        }
    }
}
