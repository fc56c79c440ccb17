//! The flags of the command `update`.

use std::path::PathBuf;

use clap::Args;
use corroborate_core::error::Result;
use corroborate_input::{Kind, ReadOptions, Reading};
use serde_json::json;

use super::Context;
use super::flags::{Outputs, Running, with_kinds};
use super::placement::{PlacementFlags, Shared};
use crate::job;
use crate::job::run::threads;

#[derive(Args)]
#[command(args_override_self = true)]
pub struct Update {
    /// The folder that `infer --save` or `update --save` wrote
    model: PathBuf,
    /// Reports to add; each of these four flags may be given several times
    #[arg(long, value_name = "FILE", help_heading = "Changes")]
    add_reports: Vec<PathBuf>,
    /// Reports to remove, each by its agent, event and label
    #[arg(long, value_name = "FILE", help_heading = "Changes")]
    remove_reports: Vec<PathBuf>,
    /// Links to add
    #[arg(long, value_name = "FILE", help_heading = "Changes")]
    add_links: Vec<PathBuf>,
    /// Links to remove
    #[arg(long, value_name = "FILE", help_heading = "Changes")]
    remove_links: Vec<PathBuf>,
    /// Stay up, apply each file that is moved into this folder, and print changed labels as JSON Lines. A file holds
    /// links if its name says "links", and removes if it says "remove"
    #[arg(long, value_name = "DIR", help_heading = "Changes", conflicts_with_all = ["add_reports", "remove_reports", "add_links", "remove_links"])]
    follow: Option<PathBuf>,
    /// Known labels to add, such as a filled-in review.csv. The model is then fitted again
    #[arg(long, value_name = "FILE", help_heading = "Changes", conflicts_with = "follow")]
    add_gold: Vec<PathBuf>,
    /// Rows of agent, group, in place of the groups that the model has
    #[arg(long, value_name = "FILE", help_heading = "Changes", conflicts_with = "follow")]
    groups: Vec<PathBuf>,
    /// True labels to score against; they never influence the result
    #[arg(long, value_name = "FILE", help_heading = "Input")]
    truth: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    outputs: Outputs,
    /// Keep the new model here, which may be MODEL itself. Without it MODEL stays as it is, except under --follow
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    save: Option<PathBuf>,
    #[command(flatten)]
    running: Running,
    #[command(flatten)]
    pub place: PlacementFlags,
}

impl Update {
    /// The files of rows to add, of rows to remove, and of groups and gold labels.
    fn changes(&self) -> [Vec<(Kind, PathBuf)>; 3] {
        [
            with_kinds([(Kind::Reports, &self.add_reports), (Kind::Graph, &self.add_links)]),
            with_kinds([(Kind::Reports, &self.remove_reports), (Kind::Graph, &self.remove_links)]),
            with_kinds([(Kind::Groups, &self.groups), (Kind::Gold, &self.add_gold)]),
        ]
    }

    /// All input files.
    pub fn paths(&self) -> Vec<(Kind, PathBuf)> {
        [self.changes().concat(), with_kinds([(Kind::Truth, self.truth.as_slice())])].concat()
    }

    pub fn run(mut self, context: &mut Context) -> Result<()> {
        let options = ReadOptions { memory_limit: self.running.memory_limit, ..self.reading.options() };
        let destination = self.outputs.destination(&self.reading, &self.add_gold)?;
        let [mut added, removed, known] = self.changes();
        added.extend(known);
        let [model, follow, save] = [Some(&self.model), self.follow.as_ref(), self.save.as_ref()]
            .map(|path| path.map(|path| path.to_string_lossy()));
        let settings = json!({
            "update": model, "follow": follow, "save": save, "added": added.len(), "with --out": destination.folder.is_some(), "flags": destination.flags,
        });
        let shared = Shared { settings, inputs: self.paths() };
        // The size of the files that `--follow` will be given is not known.
        let bytes = threads::bytes_of_inputs(&shared.inputs).zip(threads::bytes_of_model(&self.model));
        let bytes = bytes.filter(|_| self.follow.is_none()).map(|(batch, model)| batch + model);
        self.place.useful_threads = Some(threads::useful(bytes));
        let log = context.open_log(self.running.quiet);
        let update = job::saved_model::Update {
            model: self.model,
            added,
            removed,
            follow: self.follow,
            truth: self.truth,
            options,
            destination,
            save: self.save,
            log,
        };
        self.place.run(context, shared, move |mesh| update.run(mesh))
    }
}
