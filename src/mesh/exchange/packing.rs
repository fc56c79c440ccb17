//! Compresses parcels for the network, whose bandwidth all threads of a machine share.
//!
//! Numeric records are treated as rows of 32-bit columns, and packed by frame of reference. Within a block of rows,
//! most columns have a narrow range: indices of one owner, labels, counts, or the high halves of sums. So a block
//! stores each column's minimum, and then each value's difference from it in as few bits as the largest difference
//! needs. For example, 1000, 1003 and 1001 take two bits each. Text is compressed with zstd.

use bitpacking::{BitPacker, BitPacker4x};
use corroborate_core::kernel;
use corroborate_core::math::{Lanes, NARROW, dispatch};

/// The rows in a block. The last block is padded to this number.
const BLOCK: usize = BitPacker4x::BLOCK_LEN;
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

/// Calls `work` with the number of `columns` in a row. It is compiled separately for each of the usual numbers, so that
/// its loops over a row can be unrolled and vectorised.
#[inline(always)]
pub fn specialised<T>(columns: usize, work: impl FnOnce(usize) -> T) -> T {
    match columns {
        1 => work(1),
        2 => work(2),
        3 => work(3),
        4 => work(4),
        5 => work(5),
        6 => work(6),
        8 => work(8),
        columns => work(columns),
    }
}

/// Packs rows of `columns` values each. The values are signed, so that small numbers of either sign are close together.
///
/// Each column of a block starts with a word that has its minimum in the low half, and its width in the high half.
pub fn pack_rows(values: &[i32], columns: usize) -> Vec<u64> {
    let mut words = Vec::with_capacity(values.len() / 4);
    let (whole, rest) = values.split_at(values.len() - values.len() % (BLOCK * columns));
    dispatch(NARROW, 0, pack_blocks(whole, columns, &mut words));
    if !rest.is_empty() {
        let padded: Vec<i32> = rest.iter().copied().cycle().take(BLOCK * columns).collect();
        dispatch(NARROW, 0, pack_blocks(&padded, columns, &mut words));
    }
    words
}

kernel!(
    fn pack_blocks<L: Lanes>(values: &[i32], columns: usize, words: &mut Vec<u64>) {
        let packer = BitPacker4x::new();
        let mut by_column = vec![[0; BLOCK]; columns];
        let mut packed = [0u64; BLOCK / 2];
        for block in values.chunks_exact(BLOCK * columns) {
            specialised(
                columns,
                #[inline(always)]
                |columns| {
                    let (block, by_column) = (&block[..BLOCK * columns], &mut by_column[..columns]);
                    for row in 0..BLOCK {
                        for column in 0..columns {
                            by_column[column][row] = block[row * columns + column];
                        }
                    }
                },
            );
            for column in &mut by_column {
                let (mut min, mut max) = (i32::MAX, i32::MIN);
                for &value in &*column {
                    (min, max) = (min.min(value), max.max(value));
                }
                for value in &mut *column {
                    *value = value.wrapping_sub(min);
                }
                let bits = (u32::BITS - max.abs_diff(min).leading_zeros()) as u8;
                let bytes = packer.compress(bytemuck::cast_slice(column), bytemuck::cast_slice_mut(&mut packed), bits);
                words.push(u64::from(bits) << 32 | u64::from(min as u32));
                words.extend_from_slice(&packed[..bytes / size_of::<u64>()]);
            }
        }
    }
);

/// The inverse of [`pack_rows`]. Returns `None` if `words` is not the packed form of `values.len()` values.
pub fn unpack_rows(words: &[u64], columns: usize, values: &mut [i32]) -> Option<()> {
    // Every column has a header. Checking that first keeps a malformed parcel from causing a huge allocation.
    if values.is_empty() || columns > words.len() {
        return (values.is_empty() && words.is_empty()).then_some(());
    }
    let (whole, rest) = values.split_at_mut(values.len() - values.len() % (BLOCK * columns));
    let mut read = dispatch(NARROW, 0, unpack_blocks(words, columns, whole))?;
    if !rest.is_empty() {
        let mut padded = vec![0; BLOCK * columns];
        read += dispatch(NARROW, 0, unpack_blocks(&words[read..], columns, &mut padded))?;
        rest.copy_from_slice(&padded[..rest.len()]);
    }
    (read == words.len()).then_some(())
}

kernel!(
    /// Returns the number of words that it has read.
    fn unpack_blocks<L: Lanes>(words: &[u64], columns: usize, values: &mut [i32]) -> Option<usize> {
        let packer = BitPacker4x::new();
        let mut by_column = vec![[0i32; BLOCK]; columns];
        let mut unread = words;
        for block in values.chunks_exact_mut(BLOCK * columns) {
            for column in &mut by_column {
                let header = *unread.split_off_first()?;
                let bits = u8::try_from(header >> 32).ok().filter(|&bits| bits <= 32)?;
                let packed = unread.split_off(..BitPacker4x::compressed_block_size(bits) / size_of::<u64>())?;
                packer.decompress(bytemuck::cast_slice(packed), bytemuck::cast_slice_mut(column), bits);
                for value in column {
                    *value = value.wrapping_add(header as i32);
                }
            }
            specialised(
                columns,
                #[inline(always)]
                |columns| {
                    let (block, by_column) = (&mut block[..BLOCK * columns], &by_column[..columns]);
                    for row in 0..BLOCK {
                        for column in 0..columns {
                            block[row * columns + column] = by_column[column][row];
                        }
                    }
                },
            );
        }
        Some(words.len() - unread.len())
    }
);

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
        fn any_rows_survive_packing(noise in vec(any::<i32>(), 0..900), shifts in vec(0..32u32, 1..10)) {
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
        assert_eq!(pack_rows(&rows, 3).len(), 1280 * 5 / 64 + 10 * 3);
    }
}
