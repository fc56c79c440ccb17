//! Runs the experiments of the VISIT paper and draws their figures. One further experiment shows what the graph adds.

use std::path::Path;
use std::sync::Arc;

use corroborate_core::error::Result;
use corroborate_mesh::Workers;
use corroborate_mesh::cluster::Control;
use corroborate_model::settings::Method::{self, *};
use corroborate_model::settings::{Settings, SettingsBuilder};

use super::rumour::Rumours;
use super::scenario::{Scenario, Social};
use super::trial::{self, Measure, Trial};
use crate::concurrent;
use crate::job::run::Task;
use crate::output::chart::{self, Point, Series};
use crate::output::{Folder, Log};

/// The VISIT family, and the methods that the paper compares it with. More lines could not be told apart in a figure.
const METHODS: [Method; 10] = [CVisit, SVisit, Visit, Majority, DawidSkene, Bcc, Cbcc, Truthfinder, Accusim, Catd];
/// The methods among those that estimate no confusion matrices.
const WITHOUT_MATRICES: [Method; 4] = [Majority, Truthfinder, Accusim, Catd];

const SPARSITIES: [f64; 5] = [0.7, 0.75, 0.8, 0.85, 0.9];
const REPORTS_PER_AGENT: [f64; 5] = [1.0, 2.0, 3.0, 5.0, 10.0];

/// The measures of one run, for each method. A method that has refused the data has `None`.
type RunMeasures = Vec<Option<Measure>>;

pub struct Reproduce {
    /// How many trials run at once.
    pub threads: usize,
    pub control: Arc<Control>,
    pub log: Arc<Log>,
    /// The number of runs behind each point of a figure.
    pub runs: usize,
    pub seed: u64,
}

/// Returns the settings of each of [`METHODS`]. The paper's two methods get its settings, and the others their
/// defaults.
fn all_settings() -> Result<Vec<Settings>> {
    let paper = SettingsBuilder::from_toml(include_str!("../../../configs/paper.toml"))?.build()?;
    let default = Settings::default();
    Ok(METHODS
        .map(|method| if matches!(method, Visit | SVisit) { &paper } else { &default }.with_method(method))
        .into())
}

/// Returns the mean of one method's `metric` at each of `xs`. `runs` has all runs of the first x, then of the second,
/// and so on.
fn means(xs: &[f64], runs: &[RunMeasures], method: usize, metric: fn(Measure) -> f64) -> Vec<Point> {
    let point = |(&x, runs): (&f64, &[RunMeasures])| {
        let values: Vec<f64> = runs.iter().filter_map(|measures| measures[method].map(metric)).collect();
        (!values.is_empty()).then(|| trial::mean(x, &values))
    };
    xs.iter().zip(runs.chunks(runs.len() / xs.len())).filter_map(point).collect()
}

/// Writes a figure as SVG, and its numbers as CSV.
fn write(folder: &mut Folder, name: &str, title: &str, [x, y]: [&str; 2], series: &[Series]) -> Result<()> {
    let mut csv = format!("method,{},{},low,high\n", x.replace(' ', "_"), y.replace(' ', "_"));
    for (name, point) in series.iter().flat_map(|series| series.points.iter().map(|point| (&series.name, point))) {
        csv += &format!("{name},{},{:.6},{:.6},{:.6}\n", point.x, point.y, point.interval[0], point.interval[1]);
    }
    folder.write(&format!("{name}.csv"), csv)?;
    folder.write(&format!("{name}.svg"), chart::lines(title, [x, y], series))
}

impl Reproduce {
    fn seed(&self, run: usize) -> u64 {
        self.seed.wrapping_add(run as u64)
    }

    /// Runs `count` trials. The results are indexed by trial and then by method.
    fn run_trials(
        &self,
        what: &str,
        count: usize,
        trial: &(dyn Fn(usize) -> Result<Trial> + Sync),
    ) -> Result<Vec<RunMeasures>> {
        concurrent::map_on(self.threads, (0..count).collect(), |index| {
            self.log.step(index as u64, count as u64, format_args!("{what}: run {} of {count}", index + 1));
            trial(index)?.run(&self.control)
        })
    }

    /// Runs the experiments on simulated data.
    pub fn simulations(&self, out: &Path) -> Result<()> {
        let mut folder = Folder::open(out, &self.log)?;
        self.vary_sparsity(&mut folder, false, "stay", "agents stay in one community")?;
        self.vary_sparsity(&mut folder, true, "switch", "agents switch communities")?;
        self.what_the_graph_adds(&mut folder)?;
        folder.commit()
    }

    /// Draws the paper's two figures for one case: the accuracy, and the error of the confusion matrices.
    fn vary_sparsity(&self, folder: &mut Folder, switch: bool, name: &str, case: &str) -> Result<()> {
        let settings = all_settings()?;
        let runs = self.run_trials(case, SPARSITIES.len() * self.runs, &|run| {
            let scenario = Scenario::Paper { sparsity: SPARSITIES[run / self.runs], switch };
            Trial::of(scenario, self.seed(run), true, settings.clone())
        })?;
        let mut draw = |axis: &str, title: &str, left_out: &[Method], metric: fn(Measure) -> f64| {
            let drawn = (0..METHODS.len()).filter(|&i| !left_out.contains(&METHODS[i]));
            let line = |i: usize| Series {
                name: METHODS[i].to_string(),
                colour: i,
                points: means(&SPARSITIES, &runs, i, metric),
            };
            let lines: Vec<Series> = drawn.map(line).collect();
            write(folder, &format!("{axis}-{name}"), &format!("{title} when {case}"), ["sparsity", axis], &lines)
        };
        draw("accuracy", "Accuracy", &[], |measure| measure.accuracy)?;
        draw("mse", "Error of the confusion matrices", &WITHOUT_MATRICES, |measure| measure.error)
    }

    /// Compares C-VISIT with a useful graph, with a useless one and with none, as the agents make more reports.
    fn what_the_graph_adds(&self, folder: &mut Folder) -> Result<()> {
        let per_point = self.runs.min(5);
        let mut lines = Vec::new();
        // Each of `methods` comes with a note for its label, and a colour.
        let mut add_lines = |with_graph: bool, useless_graph: bool, methods: &[(Method, &str, usize)]| -> Result<()> {
            let settings: Vec<Settings> = methods.iter().map(|line| Settings::default().with_method(line.0)).collect();
            let runs = self.run_trials("the graph", REPORTS_PER_AGENT.len() * per_point, &|run| {
                let reports_per_agent = REPORTS_PER_AGENT[run / per_point];
                let scenario = Scenario::Social(Social { reports_per_agent, useless_graph, ..Social::default() });
                Trial::of(scenario, self.seed(run), with_graph, settings.clone())
            })?;
            for (index, &(method, note, colour)) in methods.iter().enumerate() {
                let points = means(&REPORTS_PER_AGENT, &runs, index, |measure| measure.accuracy);
                lines.push(Series { name: format!("{method}{note}"), colour, points });
            }
            Ok(())
        };
        add_lines(true, false, &[(CVisit, " with the graph", 0)])?;
        add_lines(true, true, &[(CVisit, " + useless graph", 2)])?;
        add_lines(false, false, &[(CVisit, " without a graph", 1), (DawidSkene, "", 4), (Majority, "", 3)])?;
        let title = "What the graph adds: 20,000 simulated agents, 8 reports per event";
        write(folder, "graph", title, ["reports per agent", "accuracy"], &lines)
    }

    /// Runs the paper's rumour experiment on the data of `task`.
    pub fn rumours(&self, task: Task, out: &Path) -> Result<()> {
        let log = &self.log;
        let mut folder = Folder::open(out, log)?;
        let settings = all_settings()?;
        let data = Rumours::load(task, Workers { control: self.control.clone(), ..Workers::local(1) })?;
        data.warning().iter().for_each(|warning| log.warn(warning));
        let runs = self.run_trials("rumours", self.runs, &|run| {
            Ok(Trial { source: data.with_liars(self.seed(run)), methods: settings.clone(), confusions: Vec::new() })
        })?;
        let mut rows = Vec::new();
        let mut csv = String::from("method,accuracy,low,high\n");
        for (index, method) in METHODS.iter().enumerate() {
            let Some(Point { y, interval, .. }) = means(&[0.0], &runs, index, |measure| measure.accuracy).pop() else {
                log.warn(format_args!("{method} is left out, since there are too many agents for it"));
                continue;
            };
            let flat = runs.iter().filter(|run| run[index].is_some_and(|run| run.has_learned_nothing)).count();
            if flat > 0 {
                log.warn(format_args!("{method} has learned nothing in {flat} of {} runs", runs.len()));
            }
            csv += &format!("{method},{y:.6},{:.6},{:.6}\n", interval[0], interval[1]);
            rows.push((method.to_string(), y, interval));
        }
        folder.write("rumour.csv", csv)?;
        folder.write("rumour.svg", chart::intervals("Accuracy under the rumour protocol", "accuracy", &rows))?;
        folder.commit()
    }
}
