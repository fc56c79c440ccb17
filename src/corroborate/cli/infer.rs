//! The commands `infer` and `check`. They take the same flags, so that a command line can be checked without editing
//! it.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use corroborate_core::error::{Error, Result};
use corroborate_input::Kind;
use corroborate_model::settings::Method;
use serde_json::json;

use super::Context;
use super::flags::{self, Inputs, Outputs, Running, Tuning};
use super::placement::{PlacementFlags, Shared};
use crate::dataflow::Source;
use crate::job;
use crate::job::run::{Checkpoints, Task, threads};

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Infer {
    #[command(flatten)]
    pub inputs: Inputs,
    /// The method of inference [default: c-visit]
    #[arg(long, help_heading = "Method")]
    method: Option<Method>,
    /// Rows of agent, skill: the weight of each agent's vote under --method majority
    #[arg(long, value_name = "FILE", help_heading = "Method")]
    skills: Option<PathBuf>,
    #[command(flatten)]
    tuning: Tuning,
    #[command(flatten)]
    outputs: Outputs,
    /// Keep the fitted model here, for `update`
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    save: Option<PathBuf>,
    #[command(flatten)]
    running: Running,
    /// Save the run here as it goes, and go on from here if it was cut short [default: the variable
    /// CORROBORATE_CHECKPOINT]
    #[arg(long, value_name = "DIR", help_heading = "Running")]
    pub checkpoint: Option<PathBuf>,
    /// The time between checkpoints; 0 saves every round
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = flags::seconds, help_heading = "Running")]
    checkpoint_every: Duration,
    #[command(flatten)]
    pub place: PlacementFlags,
}

impl Infer {
    /// Also sets the default number of threads.
    fn task(&mut self, context: &mut Context) -> Result<Task> {
        let mut source = Source::files(self.inputs.paths(), self.inputs.reading.options());
        source.past.file = self.skills.clone();
        let settings = self.tuning.settings(self.method)?;
        self.place.useful_threads = Some(threads::useful_for_fit(threads::bytes_of_inputs(&source.paths), &settings));
        Ok(self.running.task(context, source, settings))
    }

    pub fn infer(mut self, context: &mut Context) -> Result<()> {
        let fallback = std::env::var_os("CORROBORATE_CHECKPOINT").filter(|folder| !folder.is_empty());
        self.checkpoint = self.checkpoint.or(fallback.map(PathBuf::from));
        let task = self.task(context)?;
        let mut destination = self.outputs.destination(&self.inputs.reading, self.inputs.gold.as_slice())?;
        if self.save.is_some() && !task.settings.descriptor().is_revisable {
            let message = "only c-visit can be updated, so --save needs it; leave out --save or --method";
            return Err(Error::settings(message));
        }
        let [checkpoint, save, skills] =
            [&self.checkpoint, &self.save, &self.skills].map(|path| path.as_ref().map(|path| path.to_string_lossy()));
        let every = self.checkpoint_every.as_secs_f64();
        let more = json!({ "checkpoint": checkpoint, "checkpoint_every": every, "save": save, "skills": skills });
        flags::record(&mut destination.flags, more);
        let mut settings = task.settings.to_json();
        destination.flags.iter().for_each(|(flag, value)| settings[flag] = value.clone());
        settings["with --out"] = destination.folder.is_some().into();
        let skills = self.skills.iter().map(|path| (Kind::Skills, path.clone()));
        let shared = Shared { settings, inputs: self.inputs.paths().into_iter().chain(skills).collect() };
        let checkpoints = self.checkpoint.map(|folder| Checkpoints::new(folder, self.checkpoint_every));
        let infer = job::Infer { task, destination, checkpoints, save: self.save };
        self.place.run(context, shared, move |mesh| infer.run(mesh))
    }

    pub fn check(mut self, context: &mut Context) -> Result<()> {
        let task = self.task(context)?;
        let planned = self.place.planned();
        corroborate_mesh::execute(self.place.here(context), move |mesh| job::check(mesh, &task, planned)).map(drop)
    }
}
