//! A batch of changes, as it was read.

use std::path::PathBuf;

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
        mesh: &mut Mesh<'_>,
        paths: &[(Kind, PathBuf)],
        options: &ReadOptions,
        removed: bool,
    ) -> Result<()> {
        self.take(mesh, Source::files(paths.into(), options.clone()), removed)
    }

    pub fn take(&mut self, mesh: &mut Mesh<'_>, mut source: Source, removed: bool) -> Result<()> {
        source.options.allow_empty = true;
        let tables = source.read(mesh, &mut self.warnings)?;
        let counts = Counts { link_rows: 0, ..mesh.total_counts(tables.counts)? };
        self.changes.take(&tables, removed);
        if counts.group_rows > 0 || source.paths.iter().any(|path| path.0 == Kind::Groups) {
            self.changes.groups = Some(tables.groups);
        }
        self.warnings.extend(counts.warnings(&Default::default()));
        self.notes.extend(tables.notes);
        Ok(())
    }
}
