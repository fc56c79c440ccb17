//! The flat batches that workers exchange, and their encoding between processes.
//!
//! This is the only user of abomonation, which is unsound in general (RUSTSEC-2021-0120). It sees one type,
//! `Vec<u64>`, which has no padding and no invalid elements, in an aligned buffer. It never sees a vector's fields as
//! they have come: [`decode`] puts its own in their place, so it is sound for any bytes.

use std::io::Write;
use std::sync::LazyLock;

use bytemuck::Pod;
use timely::Accountable;
use timely::bytes::arc::Bytes;
use timely::dataflow::channels::ContainerBytes;

/// The most bytes in a parcel. Timely's buffers grow to the largest message and never shrink.
const PARCEL_BYTES: usize = 1 << 18;
const HEADER_WORDS: usize = 5;
const VEC_WORDS: usize = size_of::<Vec<u64>>() / 8;

/// Some values on their way from one worker to another.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub from: usize,
    pub to: usize,
    /// What the values are, where several kinds travel together.
    pub topic: usize,
    /// How many values of the same kind, from and to the same workers, come before these.
    pub offset: usize,
    bytes: usize,
    words: Vec<u64>,
}

impl Parcel {
    pub fn values<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&bytemuck::cast_slice::<u64, u8>(&self.words)[..self.bytes])
    }
}

/// Collects one worker's parcels.
pub struct Outbox {
    from: usize,
    pub parcels: Vec<Parcel>,
}

impl Outbox {
    pub fn new(from: usize) -> Self {
        Self { from, parcels: Vec::new() }
    }

    /// Sends `rows` rows of `width` values, which `write` is asked for by their numbers. Even none make a parcel.
    pub fn rows<T: Pod>(
        &mut self,
        to: usize,
        topic: usize,
        rows: usize,
        width: usize,
        mut write: impl FnMut(usize, &mut [T]),
    ) {
        let most = (PARCEL_BYTES / size_of::<T>() / width.max(1)).max(1);
        for first in (0..rows.max(1)).step_by(most) {
            let bytes = most.min(rows - first) * width * size_of::<T>();
            let mut words = vec![0u64; bytes.div_ceil(8)];
            write(first, bytemuck::cast_slice_mut(&mut bytemuck::cast_slice_mut::<u64, u8>(&mut words)[..bytes]));
            self.parcels.push(Parcel { from: self.from, to, topic, offset: first * width, bytes, words });
        }
    }

    /// Sends a table, cut only between its rows of `width` values.
    pub fn table<T: Pod>(&mut self, to: usize, topic: usize, width: usize, values: &[T]) {
        self.rows(to, topic, values.len() / width, width, |first, part| {
            part.copy_from_slice(&values[first * width..][..part.len()])
        });
    }
}

/// The container of our streams: one parcel, or none once it has been taken.
#[derive(Clone, Default)]
pub struct Batch(pub Option<Parcel>);

impl Accountable for Batch {
    fn record_count(&self) -> i64 {
        self.0.is_some().into()
    }
}

impl ContainerBytes for Batch {
    fn length_in_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |parcel| 8 * HEADER_WORDS + abomonation::measure(&parcel.words))
    }

    fn into_bytes<W: Write>(&self, writer: &mut W) {
        let Some(Parcel { from, to, topic, offset, bytes, words }) = &self.0 else { return };
        let header = [from, to, topic, offset, bytes].map(|&value| value as u64);
        // SAFETY: encoding is unsafe because it copies padding, and `Vec<u64>` has none.
        let written =
            writer.write_all(bytemuck::bytes_of(&header)).and_then(|()| unsafe { abomonation::encode(words, writer) });
        written.expect("timely has reserved the length that it asked us for");
    }

    fn from_bytes(bytes: Bytes) -> Self {
        // The trait has no way to fail. The panic ends the job with an error, like any other in a worker.
        Self((!bytes.is_empty()).then(|| decode(&bytes).expect("a peer has sent a malformed batch")))
    }
}

/// What each of a vector's words is. Their order is not ours to know, so it is read off a vector of our own.
#[derive(Clone, Copy, PartialEq)]
enum Field {
    Pointer,
    Capacity,
    Length,
}

static FIELDS: LazyLock<Option<[Field; VEC_WORDS]>> = LazyLock::new(|| {
    let (mut probe, mut encoded) = (Vec::with_capacity(2), Vec::new());
    probe.push(0u64);
    // SAFETY: as in `into_bytes`.
    unsafe { abomonation::encode(&probe, &mut encoded) }.ok()?;
    let known = [(Field::Pointer, probe.as_ptr() as usize), (Field::Capacity, probe.capacity()), (Field::Length, 1)];
    let words: [u64; VEC_WORDS] = bytemuck::try_pod_read_unaligned(encoded.get(..8 * VEC_WORDS)?).ok()?;
    let fields: Vec<Field> =
        words.iter().filter_map(|&word| Some(known.iter().find(|field| field.1 as u64 == word)?.0)).collect();
    known.iter().all(|field| fields.contains(&field.0)).then(|| fields.try_into().ok())?
});

fn decode(encoded: &[u8]) -> Option<Parcel> {
    let (header, body) = encoded.split_at_checked(8 * HEADER_WORDS)?;
    let [from, to, topic, offset, bytes] =
        bytemuck::pod_read_unaligned::<[u64; HEADER_WORDS]>(header).map(|word| word as usize);
    let length = bytes.div_ceil(8);
    if body.len() % 8 != 0 || body.len() / 8 != VEC_WORDS + length {
        return None;
    }
    let mut words: Vec<u64> = bytemuck::pod_collect_to_vec(body);
    for (word, field) in words.iter_mut().zip((*FIELDS)?) {
        match field {
            Field::Pointer => *word = align_of::<u64>() as u64,
            Field::Capacity => *word = length as u64,
            Field::Length if *word == length as u64 => {}
            Field::Length => return None,
        }
    }
    // SAFETY: the buffer is aligned for `u64`. It starts with the fields of a vector, all set or checked just above:
    // a pointer that is aligned, not null and replaced before any use, and a capacity and a length that are both the
    // number of words that follow. So abomonation's product of length and size is the size of that rest, and cannot
    // overflow. Any bits are a valid `u64`, and the vector is only borrowed, never dropped.
    let (decoded, rest) = unsafe { abomonation::decode::<Vec<u64>>(bytemuck::cast_slice_mut(&mut words)) }?;
    if decoded.len() != length || !rest.is_empty() {
        return None;
    }
    words.drain(..VEC_WORDS);
    Some(Parcel { from, to, topic, offset, bytes, words })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parcel_survives_any_alignment_and_no_truncation() {
        let mut outbox = Outbox::new(3);
        outbox.table(1, 2, 1, &[7u32, 8, 9]);
        let (batch, mut encoded) = (Batch(outbox.parcels.pop()), vec![0xff]);
        batch.into_bytes(&mut encoded);
        assert_eq!(encoded.len() - 1, batch.length_in_bytes());
        let parcel = decode(&encoded[1..]).unwrap();
        assert_eq!((parcel.from, parcel.to, parcel.topic, parcel.values::<u32>()), (3, 1, 2, &[7, 8, 9][..]));
        assert!((1..encoded.len()).all(|end| decode(&encoded[1..end]).is_none()));
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded(3000))]

        /// Each field of the vector is the true length, one whose size in bytes wraps to the true size, or anything.
        #[test]
        fn any_bytes_give_their_own_values_or_nothing(
            values: Vec<u64>,
            noise: [u64; VEC_WORDS],
            kinds in [0..5u8, 0..5u8, 0..5u8],
            junk: Vec<u8>,
        ) {
            let length = values.len() as u64;
            let field = |place: usize| [length, length, length + (1 << 61), 0, noise[place]][usize::from(kinds[place])];
            let words = [&[0, 1, 2, 3, 8 * length, field(0), field(1), field(2)][..], &values].concat();
            let place = FIELDS.unwrap().iter().position(|&field| field == Field::Length).unwrap();
            let decoded = decode(bytemuck::cast_slice(&words)).map(|parcel| parcel.values::<u64>().to_vec());
            assert_eq!(decoded, (field(place) == length).then_some(values));
            assert!(decode(&junk).is_none_or(|parcel| parcel.values::<u8>().len() < junk.len()));
        }
    }

    #[test]
    fn a_long_table_is_cut_between_rows() {
        let (mut outbox, table) = (Outbox::new(0), (0..300_000).collect::<Vec<u32>>());
        outbox.table(0, 0, 3, &table);
        assert!(outbox.parcels.len() > 1 && outbox.parcels.iter().all(|parcel| parcel.offset % 3 == 0));
        assert_eq!(outbox.parcels.iter().flat_map(Parcel::values::<u32>).copied().collect::<Vec<_>>(), table);
    }
}
