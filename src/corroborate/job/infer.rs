//! Runs the command `infer` on one worker: load the data, fit the method, save the model if asked, and write the
//! results.

use std::path::PathBuf;

use corroborate_core::error::Result;
use corroborate_mesh::Mesh;
use corroborate_storage::Contents;

use super::present::{Delivery, Destination};
use super::run::{Checkpoints, Phases, Task, fit, snapshot};
use super::saved_model::{ModelFolder, ModelMetadata};

pub struct Infer {
    pub task: Task,
    pub destination: Destination,
    pub checkpoints: Option<Checkpoints>,
    /// The folder to save the fitted model in.
    pub save: Option<PathBuf>,
}

impl Infer {
    pub fn run(&self, mesh: &mut Mesh) -> Result<()> {
        let log = self.task.log(mesh);
        let mut phases = Phases::start(mesh);
        let mut delivery = Delivery::open(mesh, &self.destination, &log)?;
        // All folders are claimed before the data is read, so that a job that could not write fails at once.
        if let Some(checkpoints) = &self.checkpoints {
            snapshot::claim(mesh, &checkpoints.snapshots, Contents::Checkpoints, &log)?;
        }
        let model_folder = self.save.as_deref().map(|folder| ModelFolder::claim(mesh, folder, &log)).transpose()?;
        let earlier = self.checkpoints.as_ref().map(|checkpoints| checkpoints.rules(mesh)).transpose()?;
        let (data, account) = Task { earlier: earlier.unwrap_or_default(), ..self.task.clone() }.load(mesh)?;
        self.destination.admit(&data)?;
        phases.end(mesh, "load")?;
        let mut fitted = fit(mesh, data, account, &self.task.settings, self.checkpoints.as_ref(), &log, phases)?;
        if let Some(model_folder) = &model_folder {
            let about = ModelMetadata::of_fit(mesh, &fitted)?;
            model_folder.write(mesh, &mut fitted.engine, about)?;
            fitted.phases.end(mesh, "save")?;
        }
        delivery.publish(mesh, &mut fitted, None)?;
        delivery.commit(mesh)?;
        self.checkpoints.iter().try_for_each(|checkpoints| checkpoints.clear_search(mesh))
    }
}
