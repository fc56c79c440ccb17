//! The `compare` command, which scores several methods on one data set and reads it only once.

use std::io::IsTerminal;
use std::sync::Arc;

use clap::ValueEnum;
use corroborate_core::error::{Error, Result};
use corroborate_core::shard::Sizes;
use corroborate_input::Shape;
use corroborate_mesh::Mesh;
use corroborate_model::MATRIX_LABELS;
use corroborate_model::settings::{Form, Method};

use crate::job::present::{Delivery, Description, Destination, Score, report};
use crate::job::run::{Phases, Task, fit, memory, require_gold};
use crate::output::{Page, chart, print};

const HEADER: [&str; 12] = [
    "method",
    "accuracy",
    "accuracy_low",
    "accuracy_high",
    "macro_f1",
    "log_loss",
    "calibration_error",
    "seconds",
    "rounds",
    "converged",
    "events",
    "note",
];

/// The characters in the longest name of a method.
const METHOD_WIDTH: usize = 16;

/// A comparison to run.
pub struct Compare {
    pub task: Task,
    /// The methods to compare. If it is empty, all are compared.
    pub methods: Vec<Method>,
    pub destination: Destination,
}

/// A row of the table as a line of columns, for a terminal.
fn aligned(row: &[String]) -> String {
    let width = |name: &str| if name == "method" { METHOD_WIDTH } else { name.len().max(7) };
    let line: String = row.iter().zip(HEADER).map(|(cell, name)| format!("{cell:0$} ", width(name))).collect();
    format!("{}\n", line.trim_end())
}

impl Compare {
    pub fn run(&self, mesh: &mut Mesh) -> Result<()> {
        let log = self.task.log(mesh);
        let mut delivery = Delivery::open(mesh, &self.destination, &log)?;
        // Some methods need the matrix form where the others use candidates, but the input can be read only once. So a
        // copy of the rows is kept if both forms may be needed.
        let read = self.task.read(mesh)?;
        let with = |method| Task { settings: self.task.settings.with_method(method), ..self.task.clone() };
        let shape = read.shape;
        let [spellings] = mesh.count([read.spellings.len() as u64])?;
        let mut spare = (spellings > MATRIX_LABELS[0] as u64).then(|| read.clone());
        let usual = with(Method::Majority).sort(mesh, read)?;
        let mut matrix = None;
        spare = spare.filter(|_| usual.0.candidates.is_some());
        let mut rows = Vec::new();
        let mut scores = Vec::new();
        let mut first = None;
        for &method in if self.methods.is_empty() { Method::value_variants() } else { &self.methods } {
            let task = Task { log: Default::default(), ..with(method) };
            let sizes = Sizes { labels: usual.0.shard.common_labels, ..usual.0.sizes };
            let admitted = task.admit(&Shape { sizes, ..shape }, memory::Topology::of(mesh));
            let admitted = require_gold(mesh, &usual.0, &task.settings).and(admitted);
            if let Err(refusal) = mesh.first_error(admitted.clone().err().map(|error| (0, error))) {
                mesh.control.check()?;
                log.warn(format_args!("{method} is left out: {refusal}"));
                let mut row = vec![method.to_string()];
                row.resize(HEADER.len() - 1, String::new());
                row.push(task.settings.descriptor().why_left_out.into());
                rows.push(row);
                continue;
            }
            if let Some(read) = spare.take_if(|_| admitted == Ok(Form::Matrix)) {
                matrix = Some(task.sort(mesh, read)?);
            }
            let (data, account) = matrix.as_ref().filter(|_| admitted == Ok(Form::Matrix)).unwrap_or(&usual);
            let phases = Phases::start(mesh);
            let mut fitted = fit(mesh, Arc::clone(data), account.clone(), &task.settings, None, &log, phases)?;
            let described = Description::of(mesh, &mut fitted)?;
            fitted.phases.end(mesh, "output")?;
            let Some(Score { events, accuracy, interval, macro_f1, log_loss, calibration_error }) = described.score
            else {
                return Err(Error::data(
                    "every event with a truth is a gold event, so there is nothing to score; keep some out of --gold",
                ));
            };
            let figures = [
                accuracy,
                interval[0],
                interval[1],
                macro_f1,
                log_loss,
                calibration_error,
                fitted.phases.total().seconds,
            ]
            .map(|figure| format!("{figure:.4}"));
            let rounds = fitted.engine.trace.len();
            let rest = [rounds.to_string(), fitted.converged.to_string(), events.to_string(), String::new()];
            rows.push([&[method.to_string()][..], &figures, &rest].concat());
            scores.push((method.to_string(), accuracy, interval));
            first.get_or_insert((fitted, described));
        }

        let mut page = Page::new("corroborate: methods compared");
        first.iter().for_each(|(fitted, _)| _ = page.paragraph(&report::origin(fitted)));
        page.markup(&chart::intervals("Accuracy, with its 95% interval", "accuracy", &scores));
        page.table(&HEADER.map(|name| name.replace('_', " ")).each_ref().map(String::as_str), rows.clone());
        if let Some((fitted, described)) = first.filter(|_| self.destination.folder.is_some()) {
            page.heading(&format!("The fit of {}", fitted.engine.settings.values().method));
            report::describe(mesh, &mut page, &fitted, &described)?;
        }
        rows.insert(0, HEADER.map(String::from).into());
        let csv: String = rows.iter().map(|row| row.join(",") + "\n").collect();
        if let Some(folder) = delivery.lead(mesh) {
            folder.write("report.html", page.finish())?;
            folder.write("comparison.csv", &csv)?;
        }
        delivery.commit(mesh)?;
        log.close();
        match mesh.index() {
            0 if std::io::stdout().is_terminal() => print(rows.iter().map(|row| aligned(row)).collect::<String>()),
            0 => print(csv),
            _ => Ok(()),
        }
    }
}
