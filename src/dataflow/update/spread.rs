//! Works out the disturbed agents and events afresh, then those next to any that have moved, and so on.
//!
//! Each wave reads only what the last has left, and sums are whole numbers, so the workers leave no mark.

use std::sync::Arc;

use super::verdicts::not_revisable;
use crate::dataflow::{Engine, Loaded, Mesh};
use crate::error::Result;
use crate::math::fixed;
use crate::model::{self, Board, Step};
use crate::shard::BitSet;

/// An event wakes its reporters when this much of its probability moves.
const EVENT_MOVE: f32 = 0.1;
/// An agent wakes its neighbours when its voice for some community moves by this many 255ths.
const VOICE_MOVE: u8 = 100;
const MOST_WAVES: u64 = 12;

/// Brings nu up to date for the local events in `touched`, everywhere. Returns the local events that have moved.
fn settle_events(
    mesh: &mut Mesh<'_>,
    data: &Loaded,
    board: &mut Board,
    log_prior: &[f32],
    mut touched: BitSet,
) -> Result<BitSet> {
    let (shard, labels, routes) = (&data.shard, log_prior.len(), &data.event_routes);
    let row = |event: usize| event * labels..(event + 1) * labels;
    let copies: Vec<u32> = touched.iter().filter(|&event| !shard.events.own.contains(&(event as usize))).collect();
    let (events, changes) = routes.tell_owners(mesh, &copies, labels, |event, out| {
        out.extend(board.evidence[row(event)].iter_mut().map(std::mem::take))
    })?;
    for (&event, change) in events.iter().zip(changes.chunks_exact(labels)) {
        fixed::add(&mut board.evidence[row(event as usize)], change);
        touched.insert(event);
    }

    let (mut moved, mut scratch) = (BitSet::default(), Vec::new());
    for event in touched.iter().map(|event| event as usize).filter(|event| shard.events.own.contains(event)) {
        if shard.gold_of(event - shard.events.own.start).is_none()
            && model::settle_one(&board.evidence[row(event)], log_prior, &mut board.nu[row(event)], &mut scratch)
                > EVENT_MOVE
        {
            moved.insert(event as u32);
        }
    }
    let (events, rows) = routes.tell_copies(mesh, &touched, labels + 1, |event, out| {
        out.push(f32::from(u8::from(moved.contains(event as u32))));
        out.extend_from_slice(&board.nu[row(event)]);
    })?;
    for (&event, told) in events.iter().zip(rows.chunks_exact(labels + 1)) {
        board.nu[row(event as usize)].copy_from_slice(&told[1..]);
        (told[0] > 0.0).then(|| moved.insert(event));
    }
    Ok(moved)
}

/// Sends the new voices of `agents`, who had `old` ones. Returns the own agents whose neighbours have moved.
fn settle_voices(mesh: &mut Mesh<'_>, data: &Loaded, board: &mut Board, agents: &[u32], old: &[f32]) -> Result<BitSet> {
    let (shard, words, own) = (&data.shard, board.voice_words, data.shard.agents.own.clone());
    let (mut changed, mut heard, mut woken) = (BitSet::default(), BitSet::default(), BitSet::default());
    if words == 0 {
        return Ok(woken);
    }
    for (&agent, old) in agents.iter().zip(old.chunks_exact(words)) {
        let [old, new]: [&[u8]; 2] =
            [old, &board.voices[(own.start + agent as usize) * words..][..words]].map(bytemuck::cast_slice);
        let moved = old.iter().zip(new).map(|(old, new)| old.abs_diff(*new)).max().unwrap_or(0);
        (moved > 0).then(|| changed.insert(own.start as u32 + agent));
        (moved > VOICE_MOVE).then(|| shard.neighbours(agent as usize).iter().for_each(|&other| heard.insert(other)));
    }
    let (copies, voices) = data.agent_routes.tell_copies(mesh, &changed, words, |agent, out| {
        out.extend_from_slice(&board.voices[agent * words..][..words])
    })?;
    copies
        .iter()
        .zip(voices.chunks_exact(words))
        .for_each(|(&agent, voice)| board.voices[agent as usize * words..][..words].copy_from_slice(voice));

    let (here, elsewhere): (Vec<u32>, Vec<u32>) = heard.iter().partition(|&agent| own.contains(&(agent as usize)));
    let (told, _) = data.agent_routes.tell_owners::<u8>(mesh, &elsewhere, 0, |_, _| {})?;
    here.into_iter().chain(told).for_each(|agent| woken.insert(agent - own.start as u32));
    Ok(woken)
}

/// Starts from some own agents and events. Returns how often an agent was revised, and the number of waves.
pub fn spread(mesh: &mut Mesh<'_>, engine: &mut Engine, agents: Vec<u32>, events: Vec<u32>) -> Result<[u64; 2]> {
    engine.total_evidence(mesh)?;
    let (data, board, round) = (Arc::clone(&engine.data), &mut engine.board, engine.round + 1);
    let (shard, model) =
        (&data.shard, engine.model.revisable().and_then(|model| model.local()).ok_or_else(not_revisable)?);
    let (mut woken, mut touched, mut revised) = (BitSet::default(), BitSet::default(), 0);
    agents.into_iter().for_each(|agent| woken.insert(agent));
    events.into_iter().for_each(|event| touched.insert(shard.events.own.start as u32 + event));
    for wave in 0.. {
        let moved = settle_events(mesh, &data, board, model.log_prior(), std::mem::take(&mut touched))?;
        let mut agent = 0;
        for (report, _) in shard.reports.events.iter().enumerate().filter(|(_, event)| moved.contains(**event)) {
            agent = shard.reports.agent_of(report, agent);
            woken.insert(agent as u32);
        }
        let agents: Vec<u32> = woken.iter().collect();
        let [count] = mesh.count([agents.len() as u64])?;
        if count == 0 || wave == MOST_WAVES {
            return Ok([revised, wave]);
        }
        revised += count;

        let voice = |&agent: &u32| {
            &board.voices[(shard.agents.own.start + agent as usize) * board.voice_words..][..board.voice_words]
        };
        let old: Vec<f32> = agents.iter().flat_map(voice).copied().collect();
        model.revise(Step { shard, board, round }, &agents);
        agents
            .iter()
            .flat_map(|&agent| &shard.reports.events[shard.reports.of(agent as usize)])
            .for_each(|&event| touched.insert(event));
        woken = settle_voices(mesh, &data, board, &agents, &old)?;
    }
    Ok([revised, MOST_WAVES])
}
