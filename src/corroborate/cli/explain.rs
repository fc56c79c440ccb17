//! The command `explain`.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use corroborate_core::error::{Result, printable_json};
use serde::Serialize;

use super::Context;
use super::placement::available_cores;
use crate::job::present::{Description, explain, explain_agent, explain_bloc};
use crate::job::saved_model::{Live, ModelFolder};
use crate::output::print;

#[derive(Args)]
pub struct Explain {
    /// The folder that `infer --save` or `update --save` wrote
    model: PathBuf,
    /// The ids of events to explain
    #[arg(required_unless_present_any = ["agent", "bloc"], allow_negative_numbers = true)]
    events: Vec<String>,
    /// Explain why this agent is flagged or not. The flag can be repeated
    #[arg(long, value_name = "ID", allow_negative_numbers = true)]
    agent: Vec<String>,
    /// Explain this bloc, named as in blocs.csv. The flag can be repeated
    #[arg(long, value_name = "NAME", allow_negative_numbers = true)]
    bloc: Vec<String>,
    /// Write a line of JSON for each event, agent and bloc, in place of text
    #[arg(long)]
    json: bool,
    /// Workers [default: the cores that this job was given]
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(u16).range(1..=512))]
    threads: Option<u16>,
}

impl Explain {
    fn text_of(&self, explanation: impl Display + Serialize) -> String {
        if self.json { printable_json(&serde_json::json!(explanation)) + "\n" } else { explanation.to_string() }
    }

    pub fn run(self, context: &mut Context) -> Result<()> {
        let threads = self.threads.map_or_else(available_cores, usize::from);
        let separator = if self.json { "" } else { "\n" };
        let mut by_worker = corroborate_mesh::execute(context.local_workers(threads), move |mesh| {
            let mut fitted =
                Live::open(mesh, &ModelFolder::new(&self.model), None, &Arc::default())?.finish(mesh)?.fitted;
            let described = Description::of(mesh, &mut fitted)?;
            let events = explain(mesh, &mut fitted.engine, &described, &self.events)?;
            let mut texts: Vec<String> = events.into_iter().map(|event| self.text_of(event)).collect();
            for agent in &self.agent {
                texts.push(self.text_of(explain_agent(mesh, &mut fitted, &described, agent)?));
            }
            for bloc in &self.bloc {
                texts.push(self.text_of(explain_bloc(mesh, &mut fitted, &described, bloc)?));
            }
            Ok(texts)
        })?;
        print(by_worker.swap_remove(0).join(separator))
    }
}
