//! Writes a large table as one file, with all workers at once.
//!
//! Each worker first encodes its rows in memory. The file is then cut into *blocks*, and each block is finished by the
//! worker that has its start. So a worker hands only the bytes before its first cut to an earlier worker.
//!
//! - In CSV and JSON Lines, a block is a range of bytes that the worker writes itself: at an offset in a file on a disk,
//!   or as a part of an upload to a bucket. It also computes their part of the checksum.
//! - In Parquet, a block is a row group. The worker compresses it, and worker 0 appends it to the file.
//!
//! All chunks go through worker 0 instead if some worker cannot write to the file, as when the hosts share no disk. The
//! same holds if the rows are too long to keep in memory, as with many labels. The bytes are the same in every case.

use std::path::Path;

use corroborate_core::error::{Error, Result};
use corroborate_mesh::Mesh;
use corroborate_storage as storage;

use super::chunks::{CHUNK_BYTES, chunks, max_bytes};
use super::tables::TableRows;
use crate::job::run::estimate::ENCODED_BYTES_PER_ITEM;
use crate::output::{
    Column, Digest, Encoder, Folder, Format, RowGroups, TableSchema, TableWriter, hash_pieces, rows_in_group,
};

/// A worker may keep this many encoded bytes in addition to [`ENCODED_BYTES_PER_ITEM`].
const EXTRA_BYTES: usize = 1 << 20;
/// A smaller file is not worth the barriers.
const MIN_BYTES: u64 = 2 << 20;

/// Where each worker's bytes or rows start in the file, and then where the last ones end.
struct Starts(Vec<u64>);

impl Starts {
    fn of(lengths: impl Iterator<Item = u64>) -> Self {
        Self(
            [0].into_iter()
                .chain(lengths)
                .scan(0, |sum, length| Some(*sum + length).inspect(|&next| *sum = next))
                .collect(),
        )
    }

    fn total(&self) -> u64 {
        self.0[self.0.len() - 1]
    }

    /// Returns how many of a worker's units complete a block of an earlier worker, and which worker that is.
    fn before_first_cut(&self, worker: usize, block: u64) -> (usize, usize) {
        let (start, end) = (self.0[worker], self.0[worker + 1]);
        let owner = self.0.partition_point(|&other| other <= start / block * block) - 1;
        ((start.next_multiple_of(block).min(end) - start) as usize, owner)
    }
}

/// Splits a list of chunks after the given number of bytes.
fn split(chunks: &[Vec<u8>], mut bytes: usize) -> (Vec<&[u8]>, Vec<&[u8]>) {
    let halves = chunks.iter().map(|chunk| {
        let halves = chunk.split_at(bytes.min(chunk.len()));
        bytes -= halves.0.len();
        halves
    });
    let (mut before, mut after): (Vec<_>, Vec<_>) = halves.unzip();
    before.retain(|chunk| !chunk.is_empty());
    after.retain(|chunk| !chunk.is_empty());
    (before, after)
}

/// Sends some chunks to an earlier worker, and returns those that later workers have sent here.
fn hand_back(mesh: &mut Mesh, to: usize, chunks: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
    let mut received = Vec::new();
    mesh.hand_back(to, chunks.iter().map(|chunk| chunk.to_vec()), |chunk| {
        received.push(chunk.to_vec());
        Ok(())
    })?;
    Ok(received)
}

/// The file of a table.
pub struct OneFile<'a> {
    /// The folder of results. It is `None` for standard output.
    pub path: Option<&'a Path>,
    /// Only worker 0 has it.
    pub folder: Option<&'a mut Folder>,
    /// An upper bound on the rows of all workers.
    pub max_rows: u64,
}

impl OneFile<'_> {
    /// Starts the file on worker 0, and returns `None` on the others.
    fn open(&mut self, mesh: &Mesh, table: &TableSchema) -> Result<Option<TableWriter>> {
        let open =
            || TableWriter::new(self.folder.as_deref_mut(), &table.file_name(), table, max_bytes(table, self.max_rows));
        (mesh.index() == 0).then(open).transpose()
    }

    /// Has worker 0 write the chunks of all workers.
    pub fn write_in_order(
        &mut self,
        mesh: &mut Mesh,
        table: &TableSchema,
        chunks: impl Iterator<Item = Vec<u8>>,
    ) -> Result<()> {
        let mut output = self.open(mesh, table)?;
        mesh.in_order(chunks, |chunk| output.iter_mut().try_for_each(|output| output.write(chunk)))?;
        output.map_or(Ok(()), TableWriter::finish)
    }

    /// Writes a table with all workers, as far as that is possible.
    pub fn write(&mut self, mesh: &mut Mesh, mut rows: TableRows<'_>) -> Result<()> {
        let (table, items) = (&rows.table.clone(), rows.items);
        let mut rest = chunks(&mut rows, 0..items).peekable();
        if mesh.workers() == 1 {
            return self.write_in_order(mesh, table, rest);
        }
        let (mut encoded, mut bytes) = (Vec::new(), 0);
        while let Some(chunk) = rest.next_if(|_| bytes < ENCODED_BYTES_PER_ITEM * items + EXTRA_BYTES) {
            mesh.control.check()?;
            bytes += chunk.len();
            encoded.push(chunk);
        }
        let sizes: Option<Vec<u64>> =
            mesh.all_gather([rest.peek().is_none().then_some(bytes as u64)])?.into_iter().collect();
        if let Some(sizes) = sizes.filter(|sizes| sizes.iter().sum::<u64>() >= MIN_BYTES) {
            if table.style.format == Format::Parquet {
                return self.write_row_groups(mesh, table, &encoded);
            } else if self.write_at_offsets(mesh, table, &mut encoded, sizes)? {
                return Ok(());
            }
        }
        self.write_in_order(mesh, table, encoded.into_iter().chain(rest))
    }

    /// Has each worker write its blocks of text. `sizes` has the bytes of each worker's `chunks`. Returns false, and
    /// leaves no draft, if any worker cannot.
    fn write_at_offsets(
        &mut self,
        mesh: &mut Mesh,
        table: &TableSchema,
        chunks: &mut Vec<Vec<u8>>,
        mut sizes: Vec<u64>,
    ) -> Result<bool> {
        let Some(path) = self.path else { return Ok(false) };
        let (name, header) = (table.file_name(), Encoder::header(table));
        sizes[0] += header.len() as u64;
        let starts = Starts::of(sizes.into_iter());
        let begin = || self.folder.as_mut().map_or(Ok(None), |folder| folder.begin_shared(&name, starts.total()));
        let Some(draft) = mesh.broadcast(begin)? else { return Ok(false) };

        let is_first = mesh.index() == 0;
        chunks.splice(..0, is_first.then_some(header));
        let (handed, owner) = starts.before_first_cut(mesh.index(), draft.block_bytes);
        let (before, mut blocks) = split(chunks, handed);
        let received = hand_back(mesh, owner, &before)?;
        blocks.extend(received.iter().map(Vec::as_slice));
        let offset = starts.0[mesh.index()] + handed as u64;
        let receipts = match blocks.is_empty() {
            true => Some(Vec::new()),
            false => storage::of(path)?.write_shared(path, &name, &draft, offset, &blocks).ok(),
        };
        let hashes = hash_pieces(offset, &blocks);
        chunks.drain(..usize::from(is_first));

        // If a write has failed for a lasting reason, such as a full disk, worker 0 will meet and report it.
        let (receipts, hashes): (Vec<_>, Vec<_>) = mesh.gather((receipts, hashes))?.into_iter().unzip();
        mesh.broadcast(|| {
            let receipts = receipts.into_iter().collect::<Option<Vec<_>>>().map(|receipts| receipts.concat());
            let written = receipts.zip(Digest::of_pieces(starts.total(), &hashes.concat()));
            let is_written = written.is_some();
            if let Some(folder) = &mut self.folder {
                folder.end_shared(written);
            }
            Ok(is_written)
        })
    }

    /// Has each worker encode its row groups, and worker 0 write them.
    fn write_row_groups(&mut self, mesh: &mut Mesh, table: &TableSchema, chunks: &[Vec<u8>]) -> Result<()> {
        let row_sizes = || {
            chunks.iter().map(Vec::as_slice).flat_map(|mut rest| {
                std::iter::from_fn(move || {
                    let before = rest.len();
                    Column::skip_row(table, &mut rest).map(|()| before - rest.len())
                })
            })
        };
        let starts = Starts::of(mesh.all_gather([row_sizes().count() as u64])?.into_iter());
        let (handed, owner) = starts.before_first_cut(mesh.index(), rows_in_group(table) as u64);
        let (before, local) = split(chunks, row_sizes().take(handed).sum());
        let received = hand_back(mesh, owner, &before)?;
        let mut encoder = RowGroups::new(table).map_err(Error::internal)?;
        let mut groups = Vec::new();
        for chunk in local.into_iter().chain(received.iter().map(Vec::as_slice)) {
            mesh.control.check()?;
            groups.extend(encoder.add(chunk).map_err(Error::internal)?);
        }
        groups.extend(encoder.finish().map_err(Error::internal)?);

        // A group travels in chunks, and an empty one marks its end.
        let chunks = groups.iter().flat_map(|group| group.chunks(CHUNK_BYTES).map(Vec::from).chain([Vec::new()]));
        let mut output = self.open(mesh, table)?;
        let mut group = Vec::new();
        mesh.in_order(chunks, |chunk| {
            group.extend_from_slice(chunk);
            output
                .iter_mut()
                .filter(|_| chunk.is_empty())
                .try_for_each(|output| output.write_row_group(std::mem::take(&mut group)))
        })?;
        output.map_or(Ok(()), TableWriter::finish)
    }
}

#[cfg(test)]
mod tests {
    use super::Starts;

    #[test]
    fn each_block_goes_to_the_worker_that_has_its_start() {
        // The blocks start at 0, 10, 20 and 30. The workers have 0..4, nothing, 4..10, nothing, 10..25, 25..27 and 27..31.
        let starts = Starts::of([4, 0, 6, 0, 15, 2, 4].into_iter());
        let handed = (0..7).map(|worker| starts.before_first_cut(worker, 10)).filter(|&(count, _)| count > 0);
        assert_eq!(handed.collect::<Vec<_>>(), [(6, 0), (2, 4), (3, 4)]);
    }
}
