//! Compresses parcels for the network, whose bandwidth all threads of a machine share.
//!
//! Numeric records are treated as rows of 32-bit columns, and packed by frame of reference. Within a block of rows,
//! most columns have a narrow range: indices of one owner, labels, counts, or the high halves of sums. So a block
//! stores each column's minimum, and then each value's difference from it in as few bits as the largest difference
//! needs. For example, 1000, 1003 and 1001 take two bits each. Text is compressed with zstd.

/// The rows in a block.
const BLOCK: usize = 128;
/// A column of a block starts with its minimum in four bytes, and its width in bits in one.
const HEADER: usize = 5;
/// Values are read and written eight bytes at a time, so the packed bytes end with this many spare ones.
const SPARE: usize = 8;
/// The fastest of zstd's regular levels.
const TEXT_LEVEL: i32 = 1;

/// Writes one column of a block at the start of `out`, and returns the number of bytes that it takes.
#[inline]
fn pack_column(values: &[i32], out: &mut [u8]) -> usize {
    let (min, max) = values.iter().fold((i32::MAX, i32::MIN), |(min, max), &value| (min.min(value), max.max(value)));
    let bits = u32::BITS - max.abs_diff(min).leading_zeros();
    out[..4].copy_from_slice(&min.to_le_bytes());
    out[4] = bits as u8;
    // `pending` holds the `filled` bits that do not make a whole byte yet.
    let (mut at, mut pending, mut filled) = (HEADER, 0u64, 0);
    for value in if bits > 0 { values } else { &[] } {
        pending |= u64::from(value.wrapping_sub(min) as u32) << filled;
        filled += bits;
        out[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        at += filled as usize / 8;
        pending >>= filled & !7;
        filled &= 7;
    }
    at + usize::from(filled > 0)
}

/// Packs rows of `columns` values each. The values are signed, so that small numbers of either sign are close together.
pub fn pack_rows(values: &[i32], columns: usize) -> Vec<u64> {
    let headers = values.len().div_ceil(BLOCK * columns) * columns * HEADER;
    let mut words = vec![0u64; (size_of_val(values) + headers + SPARE).div_ceil(8)];
    let out: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
    let mut at = 0;
    let mut gathered = [0; BLOCK];
    for block in values.chunks(BLOCK * columns) {
        let gathered = &mut gathered[..block.len() / columns];
        for column in 0..columns {
            gathered.iter_mut().enumerate().for_each(|(row, value)| *value = block[row * columns + column]);
            at += pack_column(gathered, &mut out[at..]);
        }
    }
    words.truncate((at + SPARE).div_ceil(8));
    words
}

/// The inverse of [`pack_rows`]. Returns `None` if `words` is not the packed form of `values.len()` values.
pub fn unpack_rows(words: &[u64], columns: usize, values: &mut [i32]) -> Option<()> {
    let mut packed: &[u8] = bytemuck::cast_slice(words);
    for block in values.chunks_mut(BLOCK * columns) {
        let rows = block.len() / columns;
        for column in 0..columns {
            let &[a, b, c, d, bits] = packed.split_off(..HEADER)?.first_chunk()?;
            let min = i32::from_le_bytes([a, b, c, d]);
            let bits = Some(usize::from(bits)).filter(|&bits| bits <= 32)?;
            let mask = (1u64 << bits) - 1;
            for row in 0..rows {
                let window = u64::from_le_bytes(*packed.get(row * bits / 8..)?.first_chunk()?);
                block[row * columns + column] = min.wrapping_add((window >> (row * bits % 8) & mask) as i32);
            }
            packed = packed.get((rows * bits).div_ceil(8)..)?;
        }
    }
    (SPARE..SPARE + 8).contains(&packed.len()).then_some(())
}

/// Compresses text. The first word of the result is the length of the compressed bytes that follow.
pub fn pack_text(text: &[u8]) -> Option<Vec<u64>> {
    let packed = zstd::bulk::compress(text, TEXT_LEVEL).ok()?;
    let mut words = vec![packed.len() as u64; 1];
    words.extend(bytemuck::pod_collect_to_vec::<u8, u64>(&packed));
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
            prop_assert_eq!(unpack_rows(&words[..words.len() - 1], columns, &mut back), None);
        }
    }

    #[test]
    fn narrow_columns_take_few_bits() {
        let rows: Vec<i32> = (0..1280).flat_map(|row| [1_000_000 + row % 16, row % 2 - 1, 5]).collect();
        // The columns take 4, 1 and 0 bits in each row. Each column also has a header in each of ten blocks.
        assert_eq!(pack_rows(&rows, 3).len(), (1280 * 5 / 8 + 10 * 3 * HEADER + SPARE).div_ceil(8));
    }
}
