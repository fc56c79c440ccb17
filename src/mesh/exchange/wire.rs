//! [`Parcel`], the message that workers exchange, and its encoding between processes.
//!
//! An encoded parcel is a header of seven words, followed by its `Vec<u64>` as abomonation writes it: the three fields
//! of the vector as they are in memory, and then its elements.
//!
//! # Safety of abomonation
//!
//! This file is the only user of abomonation, which is unsound (RUSTSEC-2021-0120). It avoids these hazards:
//!
//! - *Padding and invalid values.* The only type that is encoded is `Vec<u64>`. It has no padding, and any bits are a
//!   valid `u64`.
//! - *Misalignment.* [`decode`] first copies the bytes to an aligned buffer.
//! - *Malformed input.* [`decode`] checks the vector's length against the size of the message, and replaces its pointer
//!   and capacity. So no bytes can make abomonation read or write outside the buffer.
//! - *Unstable layout.* The order of a vector's fields is measured at run time, and ranks of different builds cannot
//!   join.
//!
//! These problems remain, so the code is not sound by Rust's rules, even for well-formed input:
//!
//! - `abomonation::decode` turns a reference to one byte into a `&mut Vec`, and calls `Vec::from_raw_parts` on memory
//!   that is not an allocation of its own. Both break rules of Rust. We rely on the compiler not exploiting that, and
//!   only read the length of that vector, which is never dropped or resized.
//! - `abomonation::encode` sends the vector's heap address and capacity to the peer. The connection is encrypted, so
//!   only a holder of the job's token can see them.
//!
//! Decoding checks only the framing. A peer that has the token is trusted: wrong indices or sizes in its parcels can
//! cause a panic or wrong results.

use std::io::Write;
use std::sync::LazyLock;

use bytemuck::Pod;
use timely::Accountable;
use timely::bytes::arc::Bytes;
use timely::dataflow::channels::ContainerBytes;

use super::packing;

const HEADER_WORDS: usize = 7;
const VEC_WORDS: usize = size_of::<Vec<u64>>() / 8;
/// The limit on the unpacked size of a parcel. Even the longest row that an input may have is far shorter.
const MAX_BYTES: usize = 1 << 30;
/// Shorter columns than this are not packed.
const MIN_COLUMN_BYTES: usize = 64;
/// Stands in for the number of columns of a parcel that is sent as it is.
const NEVER_PACKED: usize = usize::MAX;

/// A message from one worker to another, which holds a flat array of values.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub from: usize,
    pub to: usize,
    /// Says what the values are, if an exchange carries several kinds.
    pub topic: usize,
    /// The position of the first value, if the parcel is a piece of a longer array.
    pub offset: usize,
    /// The size of the values when they are unpacked.
    pub(super) bytes: usize,
    /// The number of 32-bit columns in a record, or 0 for text.
    pub(super) columns: usize,
    pub(super) is_packed: bool,
    pub(super) words: Vec<u64>,
}

impl Parcel {
    /// Copies `values` into a parcel for the worker `to`.
    pub fn of<T: Pod>(to: usize, topic: usize, values: &[T]) -> Self {
        let words = packing::words_of(bytemuck::cast_slice(values));
        Self::of_words(to, topic, words, size_of_val(values)).in_rows_of(size_of::<T>())
    }

    /// Makes a parcel of the first `bytes` of some `words`, without copying them. The rest must only be padding.
    pub(super) fn of_words(to: usize, topic: usize, words: Vec<u64>, bytes: usize) -> Self {
        Self { from: 0, to, topic, offset: 0, bytes, columns: 0, is_packed: false, words }
    }

    /// Sets the size of one record, which decides how the values are packed.
    pub fn in_rows_of(mut self, bytes: usize) -> Self {
        self.columns = if bytes.is_multiple_of(4) { bytes / 4 } else { 0 };
        self
    }

    /// Marks the values as too random to be worth packing.
    pub fn never_packed(self) -> Self {
        Self { columns: NEVER_PACKED, ..self }
    }

    /// Sets the topic and the offset.
    pub fn about(self, topic: usize, offset: usize) -> Self {
        Self { topic, offset, ..self }
    }

    /// The values. `T` must be the type that was sent, or one that its bytes can be cast to.
    pub fn values<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&bytemuck::cast_slice::<u64, u8>(&self.words)[..self.bytes])
    }

    /// The size of the values as they are now, which is less than `bytes` if they are packed.
    pub(super) fn bytes_in_transit(&self) -> usize {
        size_of_val(&self.words[..])
    }

    /// Packs the values, if that makes them smaller. They cannot be read until they are unpacked.
    pub(super) fn pack(&mut self) {
        let packed = match self.columns {
            NEVER_PACKED => None,
            0 => packing::pack_text(self.values()),
            // Blocks are padded, so a few wide rows would grow.
            columns => (self.bytes / columns >= MIN_COLUMN_BYTES).then(|| packing::pack_rows(self.values(), columns)),
        };
        if let Some(words) = packed.filter(|words| words.len() < self.words.len()) {
            self.words = words;
            self.is_packed = true;
        }
    }

    /// Reverses [`Self::pack`]. Returns `None` if the packed words are malformed.
    pub(super) fn unpack(&mut self) -> Option<()> {
        let Self { bytes, columns, is_packed, words, .. } = self;
        if std::mem::take(is_packed) {
            let packed = std::mem::replace(words, vec![0; bytes.div_ceil(8)]);
            let values = &mut bytemuck::cast_slice_mut::<u64, u8>(words)[..*bytes];
            match *columns {
                0 => packing::unpack_text(&packed, values)?,
                columns => packing::unpack_rows(&packed, columns, bytemuck::try_cast_slice_mut(values).ok()?)?,
            }
        }
        Some(())
    }
}

/// The container type of our timely streams. It holds one parcel, or none once that has been taken out.
#[derive(Clone, Default)]
pub struct Envelope(pub Option<Parcel>);

impl Accountable for Envelope {
    fn record_count(&self) -> i64 {
        self.0.is_some().into()
    }
}

impl ContainerBytes for Envelope {
    fn length_in_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |parcel| 8 * HEADER_WORDS + abomonation::measure(&parcel.words))
    }

    fn into_bytes<W: Write>(&self, writer: &mut W) {
        let Some(Parcel { from, to, topic, offset, bytes, columns, is_packed, words }) = &self.0 else { return };
        let header = [from, to, topic, offset, bytes, columns, &usize::from(*is_packed)].map(|&value| value as u64);
        // SAFETY: `encode` reads the vector's fields and elements as bytes. None of them is padding or uninitialised.
        let written =
            writer.write_all(bytemuck::bytes_of(&header)).and_then(|()| unsafe { abomonation::encode(words, writer) });
        written.expect("timely has reserved the length that it asked us for");
    }

    fn from_bytes(bytes: Bytes) -> Self {
        // The trait cannot return an error. This panic ends the job with an error, as any panic in a worker does.
        Self((!bytes.is_empty()).then(|| decode(&bytes).expect("a peer has sent a malformed batch")))
    }
}

/// The three fields of a `Vec`.
#[derive(Clone, Copy, PartialEq)]
enum VecField {
    Pointer,
    Capacity,
    Length,
}

/// The order of a vector's fields in memory. Rust does not specify it, so it is found by encoding a known vector.
static FIELDS: LazyLock<Option<[VecField; VEC_WORDS]>> = LazyLock::new(|| {
    let mut probe = Vec::with_capacity(2);
    let mut encoded = Vec::new();
    probe.push(0u64);
    // SAFETY: as in `into_bytes`.
    unsafe { abomonation::encode(&probe, &mut encoded) }.ok()?;
    let known =
        [(VecField::Pointer, probe.as_ptr() as usize), (VecField::Capacity, probe.capacity()), (VecField::Length, 1)];
    let words: [u64; VEC_WORDS] = bytemuck::try_pod_read_unaligned(encoded.get(..8 * VEC_WORDS)?).ok()?;
    let fields: Vec<VecField> =
        words.iter().filter_map(|&word| Some(known.iter().find(|field| field.1 as u64 == word)?.0)).collect();
    known.iter().all(|field| fields.contains(&field.0)).then(|| fields.try_into().ok())?
});

/// Decodes a parcel, or returns `None` if the bytes are malformed.
fn decode(encoded: &[u8]) -> Option<Parcel> {
    let (header, body) = encoded.split_at_checked(8 * HEADER_WORDS)?;
    let [from, to, topic, offset, bytes, columns, packed] =
        bytemuck::pod_read_unaligned::<[u64; HEADER_WORDS]>(header).map(|word| word as usize);
    let length = (body.len() / 8).checked_sub(VEC_WORDS)?;
    let is_packed = packed != 0;
    let fits = if is_packed { bytes.max(columns) <= MAX_BYTES } else { length == bytes.div_ceil(8) };
    if body.len() % 8 != 0 || !fits {
        return None;
    }
    let mut words = packing::words_of(body);
    for (word, field) in words.iter_mut().zip((*FIELDS)?) {
        match field {
            VecField::Pointer => *word = align_of::<u64>() as u64,
            VecField::Capacity => *word = length as u64,
            VecField::Length if *word == length as u64 => {}
            VecField::Length => return None,
        }
    }
    // SAFETY: the buffer is aligned for `u64`, and starts with the fields of a vector that were all set or checked
    // above. The pointer is aligned and not null, and abomonation replaces it before any use. The capacity and the
    // length are both the number of words that follow, so abomonation's `length * 8` cannot overflow and stays inside
    // the buffer. Any bits are a valid `u64`, and the vector is only borrowed. The module's documentation lists the
    // rules that abomonation breaks regardless.
    let (decoded, rest) = unsafe { abomonation::decode::<Vec<u64>>(bytemuck::cast_slice_mut(&mut words)) }?;
    if decoded.len() != length || !rest.is_empty() {
        return None;
    }
    words.drain(..VEC_WORDS);
    Some(Parcel { from, to, topic, offset, bytes, columns, is_packed, words })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parcel_survives_any_alignment_and_no_truncation() {
        let envelope = Envelope(Some(Parcel { from: 3, ..Parcel::of(1, 2, &[7u32, 8, 9]) }));
        let mut encoded = vec![0xff];
        envelope.into_bytes(&mut encoded);
        assert_eq!(encoded.len() - 1, envelope.length_in_bytes());
        let parcel = decode(&encoded[1..]).unwrap();
        assert_eq!((parcel.from, parcel.to, parcel.topic, parcel.values::<u32>()), (3, 1, 2, &[7, 8, 9][..]));
        assert!((1..encoded.len()).all(|end| decode(&encoded[1..end]).is_none()));
    }

    proptest::proptest! {
        #![proptest_config(corroborate_testing::seeded(3000))]

        /// Each field of the encoded vector is the true length, a length whose size in bytes wraps around to the true
        /// size, zero, or noise.
        #[test]
        fn any_bytes_give_their_own_values_or_nothing(
            values: Vec<u64>,
            noise: [u64; VEC_WORDS],
            kinds in [0..5u8, 0..5u8, 0..5u8],
            junk: Vec<u8>,
        ) {
            let length = values.len() as u64;
            let field = |position: usize| [length, length, length + (1 << 61), 0, noise[position]][usize::from(kinds[position])];
            let words = [&[0, 1, 2, 3, 8 * length, 0, 0, field(0), field(1), field(2)][..], &values].concat();
            let position = FIELDS.unwrap().iter().position(|&field| field == VecField::Length).unwrap();
            let decoded = decode(bytemuck::cast_slice(&words)).map(|parcel| parcel.values::<u64>().to_vec());
            assert_eq!(decoded, (field(position) == length).then_some(values));
            assert!(decode(&junk).is_none_or(|parcel| parcel.bytes_in_transit() < junk.len()));
        }
    }

    #[test]
    fn numbers_and_text_come_back_from_packing() {
        let numbers: Vec<u32> = (0..30_000).collect();
        for mut parcel in
            [Parcel::of(0, 0, &numbers).in_rows_of(12), Parcel::of(0, 0, "one,two\n".repeat(999).as_bytes())]
        {
            let before = parcel.values::<u8>().to_vec();
            parcel.pack();
            assert!(3 * parcel.bytes_in_transit() < before.len());
            let mut encoded = Vec::new();
            Envelope(Some(parcel)).into_bytes(&mut encoded);
            let mut parcel = decode(&encoded).unwrap();
            assert_eq!((parcel.unpack(), parcel.values::<u8>()), (Some(()), &before[..]));
        }
    }
}
