//! Compresses parcels for the network, whose bandwidth all threads of a machine share.
//!
//! Numeric records are treated as rows of 32-bit columns, and packed by frame of reference. Within a block of rows,
//! most columns have a narrow range: indices of one owner, labels, counts, or the high halves of sums. So a block
//! stores each column's minimum, and then each value's difference from it in as few bits as the largest difference
//! needs. For example, 1000, 1003 and 1001 take two bits each. Text is compressed with zstd.

use bitpacking::{BitPacker, BitPacker4x};

/// The rows in a block. The last block is padded to this number.
const BLOCK: usize = BitPacker4x::BLOCK_LEN;
/// A column of a block starts with its minimum in four bytes, and its width in bits in one.
const HEADER: usize = 5;
/// The fastest of zstd's regular levels.
const TEXT_LEVEL: i32 = 1;

/// Copies bytes into words, and pads the last word with zeros.
pub fn words_of(bytes: &[u8]) -> Vec<u64> {
    let (whole, rest) = bytes.as_chunks();
    let mut words = Vec::with_capacity(whole.len() + 1);
    words.extend(whole.iter().map(|&word| u64::from_ne_bytes(word)));
    if !rest.is_empty() {
        words.push(u64::from_ne_bytes(std::array::from_fn(|position| rest.get(position).copied().unwrap_or(0))));
    }
    words
}

/// Packs rows of `columns` values each. The values are signed, so that small numbers of either sign are close together.
pub fn pack_rows(values: &[i32], columns: usize) -> Vec<u64> {
    let packer = BitPacker4x::new();
    let mut out = Vec::with_capacity(size_of_val(values) / 2);
    let mut by_column = vec![[0; BLOCK]; columns];
    let mut bytes = [0; BLOCK * size_of::<i32>()];
    for block in values.chunks(BLOCK * columns) {
        for (position, row) in (0..BLOCK).zip(block.chunks_exact(columns)) {
            by_column.iter_mut().zip(row).for_each(|(column, &value)| column[position] = value);
        }
        for column in &mut by_column {
            let first = column[0];
            column[block.len() / columns..].fill(first);
            let min = column.iter().copied().fold(first, i32::min);
            let differences = column.map(|value| value.wrapping_sub(min) as u32);
            let bits = packer.num_bits(&differences);
            let length = packer.compress(&differences, &mut bytes, bits);
            out.extend_from_slice(&min.to_le_bytes());
            out.push(bits);
            out.extend_from_slice(&bytes[..length]);
        }
    }
    words_of(&out)
}

/// The inverse of [`pack_rows`]. Returns `None` if `words` is not the packed form of `values.len()` values.
pub fn unpack_rows(words: &[u64], columns: usize, values: &mut [i32]) -> Option<()> {
    let packer = BitPacker4x::new();
    let mut packed: &[u8] = bytemuck::cast_slice(words);
    let mut differences = [0; BLOCK];
    for block in values.chunks_mut(BLOCK * columns) {
        for column in 0..columns {
            let &[a, b, c, d, bits @ ..=32] = packed.split_off(..HEADER)?.first_chunk()? else { return None };
            let min = i32::from_le_bytes([a, b, c, d]);
            packer.decompress(packed.split_off(..BitPacker4x::compressed_block_size(bits))?, &mut differences, bits);
            for (row, &difference) in block.chunks_exact_mut(columns).zip(&differences) {
                row[column] = min.wrapping_add(difference as i32);
            }
        }
    }
    (packed.len() < size_of::<u64>()).then_some(())
}

/// Compresses text. The first word of the result is the length of the compressed bytes that follow.
pub fn pack_text(text: &[u8]) -> Option<Vec<u64>> {
    let packed = zstd::bulk::compress(text, TEXT_LEVEL).ok()?;
    let mut words = vec![packed.len() as u64; 1];
    words.extend(words_of(&packed));
    Some(words)
}

/// The inverse of [`pack_text`]. Returns `None` if `words` is not the packed form of `text.len()` bytes.
pub fn unpack_text(words: &[u64], text: &mut [u8]) -> Option<()> {
    let (&length, packed) = words.split_first()?;
    let packed = bytemuck::cast_slice::<u64, u8>(packed).get(..length as usize)?;
    (zstd::bulk::decompress_to_buffer(packed, text).ok()? == text.len()).then_some(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(corroborate_testing::seeded(300))]

        #[test]
        fn any_rows_survive_packing(noise in vec(any::<i32>(), 0..900), shifts in vec(0..32u32, 1..6)) {
            let columns = shifts.len();
            let rows = noise.chunks_exact(columns);
            let values: Vec<i32> = rows.flat_map(|row| row.iter().zip(&shifts).map(|(x, shift)| x >> shift)).collect();
            let words = pack_rows(&values, columns);
            let mut back = vec![7; values.len()];
            prop_assert_eq!(unpack_rows(&words, columns, &mut back), Some(()));
            prop_assert_eq!(&back, &values);
            if let Some((_, truncated)) = words.split_last() {
                prop_assert_eq!(unpack_rows(truncated, columns, &mut back), None);
            }
        }
    }

    #[test]
    fn narrow_columns_take_few_bits() {
        let rows: Vec<i32> = (0..1280).flat_map(|row| [1_000_000 + row % 16, row % 2 - 1, 5]).collect();
        // The columns take 4, 1 and 0 bits in each row. Each column also has a header in each of ten blocks.
        assert_eq!(pack_rows(&rows, 3).len(), (1280 * 5 / 8 + 10 * 3 * HEADER).div_ceil(8));
    }
}
