//! A batch of changes, as it was read.

use std::path::PathBuf;

use crate::dataflow::load::Unsorted;
use crate::dataflow::update::Changes;
use crate::dataflow::{Mesh, Source};
use crate::error::Result;
use crate::input::{Counts, FileNote, Kind, ReadOptions};

#[derive(Default)]
pub struct Batch {
    pub changes: Changes,
    pub notes: Vec<FileNote>,
    pub warnings: Vec<String>,
}

impl Batch {
    pub fn read(
        &mut self,
        mesh: &mut Mesh,
        paths: &[(Kind, PathBuf)],
        options: &ReadOptions,
        removed: bool,
    ) -> Result<()> {
        self.take(mesh, Source::files(paths.into(), options.clone()), removed)
    }

    pub fn take(&mut self, mesh: &mut Mesh, mut source: Source, removed: bool) -> Result<()> {
        source.options.allow_empty = true;
        let Unsorted { tables, notes, warnings, .. } = source.read(mesh)?;
        self.warnings.extend(warnings);
        let counts = Counts { link_rows: 0, ..mesh.total(tables.counts)? };
        self.changes.take(&tables, removed);
        if counts.group_rows > 0 || source.paths.iter().any(|path| path.0 == Kind::Groups) {
            self.changes.groups = Some(tables.groups);
        }
        self.warnings.extend(counts.warnings(&Default::default()));
        self.notes.extend_from_slice(&notes);
        Ok(())
    }
}
