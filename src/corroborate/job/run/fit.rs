//! Runs a method on loaded data until it ends, and saves checkpoints on the way.

use std::rc::Rc;
use std::sync::Arc;

use corroborate_core::error::{Error, Result};
use corroborate_core::remedy::{GOLD, INDEPENDENT, ROUNDS};
use corroborate_mesh::Mesh;
use corroborate_mesh::cluster::stopped_by;
use corroborate_model::Stage;
use corroborate_model::blocs::{Progress, SearchStage};
use corroborate_model::settings::Settings;

use super::Phases;
use super::checkpoint::{Checkpointer, Checkpoints, round_name};
use crate::dataflow::update::AgentFlag;
use crate::dataflow::{Account, Engine, Halt, Round, Schedule, WorkerData};
use crate::output::Log;

/// An engine after its last round, with a record of how it got there.
pub struct Fitted {
    pub engine: Engine,
    pub account: Account,
    /// The time that the job has spent so far.
    pub phases: Phases,
    pub converged: bool,
    /// The round of the checkpoint that the run continued from, if any.
    pub resumed_from: Option<u32>,
    /// The stage of the search for blocs that the run continued from, if any.
    pub resumed_search: Option<SearchStage>,
    /// The warnings that arose after loading.
    pub warnings: Vec<String>,
    /// The folder of the saved model that this one was made from, if any.
    pub saved_model: Option<String>,
    /// After an update, the local agents that it has flagged or cleared.
    pub flag_changes: Option<Vec<AgentFlag>>,
}

/// Refuses a method that learns only from gold, if there is none.
pub fn require_gold(mesh: &mut Mesh, data: &WorkerData, settings: &Settings) -> Result<()> {
    let method = settings.values().method;
    if settings.descriptor().needs_gold && !mesh.any(!data.shard.gold.is_empty())? {
        return Err(Error::settings(format!("{method} needs the labels of some events; give them with {GOLD}")));
    }
    Ok(())
}

/// Fits the model that the settings ask for. It continues from a checkpoint if there is one.
pub fn fit(
    mesh: &mut Mesh,
    data: Arc<WorkerData>,
    account: Account,
    settings: &Settings,
    checkpoints: Option<&Checkpoints>,
    log: &Arc<Log>,
    mut phases: Phases,
) -> Result<Fitted> {
    require_gold(mesh, &data, settings)?;
    let mut checkpointer =
        checkpoints.map(|checkpoints| Checkpointer::new(mesh, checkpoints, &data, settings, log)).transpose()?;
    let resumed = checkpointer.as_mut().map(|checkpointer| checkpointer.resume(mesh, &data)).transpose()?.flatten();
    let resumed_from = resumed.as_ref().map(|(engine, _)| engine.round.max(0) as u32);
    let mut progress = Progress::default();
    if let Some(checkpointer) = &mut checkpointer {
        if resumed.is_none() {
            progress = checkpointer.resume_search(mesh, &data)?;
        }
        phases.end(mesh, "checkpoints")?;
    }
    let resumed_search = Some(progress.milestone.stage).filter(|&stage| stage != SearchStage::NotBegun);
    let (mut engine, mut halt) = match resumed {
        Some(resumed) => resumed,
        None => {
            if Engine::starts_with_blocs(&data, settings) {
                log.phase("finding blocs");
            }
            let engine = Engine::start(mesh, Arc::clone(&data), settings, progress, &mut |mesh, progress| {
                let Some(checkpointer) = &mut checkpointer else { return Ok(()) };
                phases.end(mesh, "blocs")?;
                checkpointer.save_search(mesh, &data, progress)?;
                phases.end(mesh, "checkpoints")
            })?;
            if engine.blocs.is_some() || data.shard.sizes.links > 0 {
                phases.end(mesh, "blocs")?;
            }
            (engine, Halt::Pause)
        }
    };
    if checkpointer.is_some() {
        // From here on, a signal takes effect at the end of the round, so that a checkpoint can be saved. After the
        // last round, it waits until the results are written.
        mesh.control.defer_signals(true);
    }

    let watcher = Arc::clone(log);
    let method = settings.values().method;
    let max_rounds = settings.rounds();
    let on_round = move |Round { round, outcome, .. }| {
        let text = format_args!("{method}: round {round} of at most {max_rounds}, change {:.1e}", outcome.change);
        watcher.step(round.into(), max_rounds.into(), text);
    };
    let schedule =
        Schedule { pause_after: checkpoints.map(|checkpoints| checkpoints.every), on_round: Some(Rc::new(on_round)) };
    while !matches!(halt, Halt::Converged | Halt::OutOfRounds) {
        (engine, halt) = engine.run(mesh, schedule.clone())?;
        phases.end(mesh, "rounds")?;
        let mut saved = None;
        let can_save = Stage::of(engine.round) != Stage::Initialise;
        if let Some(checkpointer) = checkpointer.as_mut().filter(|checkpointer| can_save && checkpointer.wants(halt)) {
            saved = checkpointer.save(mesh, &mut engine, halt)?.then_some(engine.round);
            phases.end(mesh, "checkpoints")?;
        }
        if let Halt::Signal { rank, number } = halt {
            let place = if mesh.workers() > mesh.threads { format!(" at rank {rank}") } else { String::new() };
            let saved = saved.map_or(String::new(), |round| format!(", and saved {}", round_name(round)));
            return Err(Error::interrupted(format!("{}{place}{saved}", stopped_by(number))));
        }
    }

    let converged = halt == Halt::Converged;
    let mut warnings = Vec::new();
    if !converged && max_rounds > 0 && settings.values().tolerance > 0.0 {
        warnings.push(format!("{method} has not converged after {max_rounds} rounds. Allow more with {ROUNDS}"));
    }
    if engine.blocs.is_none() && engine.data.groups.are_known {
        warnings.push(format!("the groups are not used: only c-visit heeds them, and not with {INDEPENDENT}"));
    }
    warnings.iter().for_each(|warning| log.warn(warning));
    let warnings = checkpointer.into_iter().flat_map(|checkpointer| checkpointer.warnings).chain(warnings).collect();
    Ok(Fitted {
        engine,
        account,
        phases,
        converged,
        resumed_from,
        resumed_search,
        warnings,
        saved_model: None,
        flag_changes: None,
    })
}
