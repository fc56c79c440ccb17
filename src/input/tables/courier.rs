//! How a worker reaches other processes while it reads. The caller implements this on its own transport.

use corroborate_core::error::Result;

/// A parcel that has arrived from another worker.
pub enum Arrival<'a> {
    /// Rows that it has read and forwarded.
    Rows(&'a [u8]),
    /// Ids that this process is to store, and the number of the process that has read them.
    Ids(&'a [u8], usize),
}

/// A callback for each parcel that arrives.
pub type Take<'a> = dyn FnMut(Arrival<'_>) -> Result<()> + 'a;

/// Delivers parcels to other processes. While it waits for room, it passes the parcels that arrive to `take`.
pub trait Courier {
    /// Sends rows to the next process in turn. Returns whether this completes a turn over all other processes.
    fn forward_rows(&mut self, parcel: &[u8], take: &mut Take<'_>) -> Result<bool>;

    /// Sends ids to the process that is to store them.
    fn send_ids(&mut self, process: usize, parcel: &[u8], take: &mut Take<'_>) -> Result<()>;
}
