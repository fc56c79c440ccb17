//! A worker's part of a snapshot: its stretch of each column, one after another.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, shown};

/// The most bytes in a section. Whoever reads some of one checks all of it, so many workers can read what few wrote.
const SECTION_BYTES: usize = 1 << 24;

/// A stretch of a column. The column is its sections, in the order that the manifest lists them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Section {
    pub column: String,
    pub part: usize,
    offset: u64,
    pub bytes: u64,
    /// BLAKE3.
    checksum: String,
}

fn file_name(part: usize) -> String {
    format!("part-{part:05}.bin")
}

impl Section {
    pub(super) fn file(&self) -> String {
        file_name(self.part)
    }
}

pub fn write_part(draft: &Path, part: usize, columns: &[(&str, &[u8])]) -> Result<Vec<Section>> {
    let path = draft.join(file_name(part));
    let write = || -> io::Result<Vec<Section>> {
        let (mut file, mut sections) = (File::create_new(&path)?, Vec::new());
        let stretches =
            columns.iter().flat_map(|&(column, bytes)| bytes.chunks(SECTION_BYTES).map(move |part| (column, part)));
        for (column, bytes) in stretches {
            let (offset, checksum) = (file.stream_position()?, blake3::hash(bytes).to_string());
            file.write_all(bytes)?;
            sections.push(Section { column: column.into(), part, offset, bytes: bytes.len() as u64, checksum });
        }
        file.sync_all().map(|()| sections)
    };
    write().map_err(|cause| Error::writing(&path, cause))
}

/// Fills `out` from a column, from its byte `start` on. Every section that it touches is checked whole.
pub fn read_column(
    snapshot: &Path,
    sections: &[Section],
    column: &str,
    start: u64,
    out: &mut [u8],
) -> std::result::Result<(), String> {
    let (mut at, end) = (0, start + out.len() as u64);
    for section in sections.iter().filter(|section| section.column == column) {
        let (first, last) = (start.max(at), end.min(at + section.bytes));
        if first < last {
            let path = snapshot.join(section.file());
            let wanted = &mut out[(first - start) as usize..(last - start) as usize];
            read_section(&path, section, first - at, wanted).map_err(|cause| format!("{}: {cause}", shown(&path)))?;
        }
        at += section.bytes;
    }
    if at < end { Err(format!("{}: the column {column} is too short", shown(snapshot))) } else { Ok(()) }
}

fn read_section(path: &Path, section: &Section, skip: u64, out: &mut [u8]) -> io::Result<()> {
    let (mut file, mut hasher) = (File::open(path)?, blake3::Hasher::new());
    if file.metadata()?.len() < section.offset + section.bytes {
        return Err(io::Error::other("it is cut short"));
    }
    file.seek(SeekFrom::Start(section.offset))?;
    hasher.update_reader((&file).take(skip))?;
    file.read_exact(out)?;
    hasher.update(out).update_reader((&file).take(section.bytes - skip - out.len() as u64))?;
    if hasher.finalize().to_hex().as_str() == section.checksum {
        Ok(())
    } else {
        Err(io::Error::other("its checksum is wrong"))
    }
}
