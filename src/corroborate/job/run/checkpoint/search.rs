//! Saves the search for blocs after each of its stages, and resumes it. A stage takes only a few bytes for each agent.

use corroborate_core::error::{Error, Result};
use corroborate_core::json::differences;
use corroborate_mesh::Mesh;
use corroborate_model::blocs::{Milestone, Progress};
use corroborate_storage::snapshot::{Fault, Manifest};
use serde::{Deserialize, Serialize};

use super::{Checkpointer, REMEDY, read_columns};
use crate::dataflow::WorkerData;
use crate::job::run::{migrations, snapshot};

/// What the manifest of a checkpoint of the search records.
#[derive(Clone, Serialize, Deserialize)]
struct SearchMetadata {
    job: serde_json::Value,
    #[serde(flatten)]
    milestone: Milestone,
}

impl Checkpointer<'_> {
    /// Loads the newest checkpoint of the search that is intact. One of another job is ignored, and will be replaced.
    pub fn resume_search(&mut self, mesh: &mut Mesh, data: &WorkerData) -> Result<Progress> {
        let store = &self.checkpoints.searches;
        for number in mesh.broadcast(|| store.numbers())? {
            let loaded = match mesh.broadcast(|| store.manifest::<SearchMetadata>(number))? {
                Err(Fault::Newer(format)) => {
                    let problem = format!("this checkpoint has format {format}, which needs a later release. {REMEDY}");
                    return Err(Error::file(&store.path(number), problem));
                }
                Err(Fault::Damaged(damage)) => Err(damage),
                Ok(Manifest { mut about, sections }) => {
                    migrations::update_checkpoint_job(&mut about.job, &self.job, false);
                    if let Some(difference) = differences(&about.job, &self.job).first() {
                        self.warn(format!(
                            "the saved search for blocs is of other inputs or settings ({difference}); searching again"
                        ));
                        break;
                    }
                    read_columns(mesh, (store, number), &sections, |columns| {
                        Progress::load(columns, &data.shard, about.milestone)
                    })?
                }
            };
            match loaded {
                Ok(progress) => {
                    self.last_search = Some(number);
                    self.log.note(format_args!("going on from stage {number} of the search for blocs"));
                    return Ok(progress);
                }
                Err(damage) => {
                    self.warn(format!("stage {number} of the search for blocs is damaged ({damage}); repeating it"))
                }
            }
        }
        Ok(Progress::default())
    }

    /// Saves the search after a stage. A failure is only a warning.
    ///
    /// A signal waits until this is done. At any other point of the search it ends the job at once, because everything
    /// that is finished has been saved.
    pub fn save_search(&mut self, mesh: &mut Mesh, data: &WorkerData, progress: &Progress) -> Result<()> {
        mesh.control.defer_signals(true);
        let number = progress.milestone.number();
        let about = SearchMetadata { job: self.job.clone(), milestone: progress.milestone };
        let columns = progress.columns(&data.shard);
        let columns = snapshot::to_write(mesh, &columns, &[]);
        let keep = |other| Some(other) == self.last_search;
        match snapshot::write(mesh, &self.checkpoints.searches, number, &about, &columns, &keep)? {
            Ok(()) => self.last_search = Some(number),
            Err(error) => self.warn(format!("stage {number} of the search for blocs is not saved: {error}")),
        }
        mesh.control.defer_signals(false);
        Ok(())
    }
}
