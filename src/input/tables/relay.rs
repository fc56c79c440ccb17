//! Forwards rows to other processes as they are read. This is needed when one worker must read much more than its
//! share, as with a compressed file, which cannot be split.
//!
//! The reading worker checks each row, so that an error can still name its line. It packs the rows into parcels, and
//! sends one to each other process in turn. After each full turn, it keeps one parcel's worth of rows for itself.

use bytemuck::try_pod_read_unaligned;
use corroborate_core::error::Result;
use corroborate_core::table::Optional;

use super::courier::{Courier, Take};
use super::pending::Waiting;
use crate::options::Kind;

/// A parcel is sent once it has this many bytes.
const PARCEL: usize = 1 << 16;

/// A row that has passed its checks. All text is UTF-8.
///
/// A `Pair` is a link, an agent and its group, or an event and its known label, depending on its kind.
pub enum Row<'a> {
    Report { agent: &'a [u8], event: &'a [u8], label: &'a [u8], optional: Optional },
    Pair(Kind, [&'a [u8]; 2]),
    Waiting(Waiting),
}

// The byte that starts a packed row. Its cells follow, each after its length.
const REPORT: u8 = 0;
const REPORT_WITH_OPTIONAL: u8 = 1;
const WAITING: u8 = 2;
/// The byte of a pair is this plus the index of its kind.
const PAIR: u8 = 3;

impl<'a> Row<'a> {
    /// A rough upper bound on the memory that storing the row takes.
    #[inline(always)]
    pub fn bytes(&self) -> usize {
        const FIXED: usize = 32;
        FIXED
            + match *self {
                Self::Report { agent, event, label, .. } => agent.len() + event.len() + label.len(),
                Self::Pair(_, [a, b]) => a.len() + b.len(),
                Self::Waiting(ref row) => size_of::<Waiting>() + row.text_bytes(),
            }
    }

    fn pack(&self, bytes: &mut Vec<u8>) -> Option<()> {
        let mut put = |tag: u8, cells: &[&[u8]]| {
            bytes.push(tag);
            for cell in cells {
                bytes.extend_from_slice(&(cell.len() as u32).to_le_bytes());
                bytes.extend_from_slice(cell);
            }
        };
        match *self {
            Self::Report { agent, event, label, optional } if optional.is_empty() => {
                put(REPORT, &[agent, event, label])
            }
            Self::Report { agent, event, label, optional } => {
                put(REPORT_WITH_OPTIONAL, &[agent, event, label, bytemuck::bytes_of(&optional)]);
            }
            Self::Pair(kind, cells) => put(PAIR + kind as u8, &cells),
            Self::Waiting(ref row) => put(WAITING, &[&serde_json::to_vec(row).ok()?]),
        }
        Some(())
    }

    /// Decodes and removes the first row of a parcel. Returns `None` if it is malformed.
    pub fn unpack(bytes: &mut &'a [u8]) -> Option<Self> {
        let tag = *bytes.split_off_first()?;
        let mut cell = || {
            let length = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            bytes.split_off(..length as usize)
        };
        Some(match tag {
            REPORT | REPORT_WITH_OPTIONAL => {
                let (agent, event, label) = (cell()?, cell()?, cell()?);
                let optional =
                    if tag == REPORT { Optional::default() } else { try_pod_read_unaligned(cell()?).ok()? };
                Self::Report { agent, event, label, optional }
            }
            WAITING => Self::Waiting(serde_json::from_slice(cell()?).ok()?),
            _ => Self::Pair(*Kind::ALL.get(usize::from(tag - PAIR))?, [cell()?, cell()?]),
        })
    }
}

/// The state of forwarding: the parcel that is being filled, and how many rows the reading worker is to keep next.
#[derive(Default)]
pub struct Relay {
    parcel: Vec<u8>,
    rows_in_parcel: usize,
    rows_to_keep: usize,
}

impl Relay {
    /// Packs a row, unless it is this worker's turn to keep it. Returns whether it has packed the row.
    pub fn takes(&mut self, row: &Row<'_>) -> bool {
        if self.rows_to_keep > 0 {
            self.rows_to_keep -= 1;
            return false;
        }
        self.rows_in_parcel += 1;
        row.pack(&mut self.parcel).is_some()
    }

    pub fn is_full(&self) -> bool {
        self.parcel.len() >= PARCEL
    }

    pub fn send(&mut self, courier: &mut dyn Courier, take: &mut Take<'_>) -> Result<()> {
        let rows = std::mem::take(&mut self.rows_in_parcel);
        if rows > 0 && courier.forward_rows(&self.parcel, take)? {
            self.rows_to_keep = rows;
        }
        self.parcel.clear();
        Ok(())
    }
}
