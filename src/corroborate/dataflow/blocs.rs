//! Runs the search for blocs on the workers.
//!
//! The algorithm and all its decisions are in [`corroborate_model::blocs`]. This module hands it a worker's data, and
//! moves the data that it asks for.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use corroborate_core::Portable;
use corroborate_core::error::Result;
use corroborate_core::shard::keyed::{Frequent, Keyed, Lookup, Senders};
use corroborate_core::shard::{Accumulator, Replicated, Space};
use corroborate_mesh::Mesh;
use corroborate_mesh::exchange::Routes;
use corroborate_model::Sums;
use corroborate_model::blocs::start::Start;
use corroborate_model::blocs::{BlocPeers, IdKeys, Owner, Progress, Search, SearchStage};
use corroborate_model::settings::Values;

use super::load::{WorkerData, routes_covering, stable_hash};
use super::peers::Peers;

/// This worker's part in the search.
fn search<'a>(mesh: &'a mut Mesh, data: &'a WorkerData, keys: &'a IdKeys) -> Search<'a, Peers<'a>> {
    let WorkerData { shard, agent_routes, event_routes, earlier_blocs, groups, .. } = data;
    Search {
        peers: Peers { mesh, data },
        shard,
        agent_routes,
        event_routes,
        has_groups: groups.are_known,
        groups: groups.local.iter().map(|(agent, name)| (*agent, stable_hash(name.as_bytes()))).collect(),
        keys,
        earlier: earlier_blocs,
        scope: None,
    }
}

/// See [`Search::start`], which draws no random numbers.
pub(super) fn start_from(
    mesh: &mut Mesh,
    data: &WorkerData,
    blocs: &[u32],
    communities: usize,
    min_per_cell: f64,
) -> Result<Option<Start>> {
    search(mesh, data, &IdKeys::default()).start(blocs, communities, min_per_cell)
}

/// What to do after a stage of the search, such as saving its progress.
pub type AfterStage<'a> = &'a mut dyn FnMut(&mut Mesh, &Progress) -> Result<()>;

/// Runs the search until it has finished the given `stage`.
pub(super) fn search_until(
    mesh: &mut Mesh,
    data: &WorkerData,
    values: &Values,
    progress: &mut Progress,
    stage: SearchStage,
    after_stage: AfterStage<'_>,
) -> Result<()> {
    if progress.milestone.stage >= stage {
        return Ok(());
    }
    let keys = IdKeys::new(&data.agents.ids, &data.events.ids);
    let mut search = search(mesh, data, &keys);
    while progress.milestone.stage < stage {
        if search.advance(progress, values)? {
            after_stage(search.peers.mesh, progress)?;
        }
    }
    Ok(())
}

/// A record on its way to the owner of the agent or event with this global index.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Addressed<R> {
    index: u32,
    record: R,
}

impl BlocPeers for Peers<'_> {
    type Routes = Routes;

    fn reduce_by_key<V: Pod + Send>(
        &mut self,
        records: Keyed<V>,
        fold: impl Fn(&mut V, &V),
        senders: Option<&mut Senders>,
    ) -> Result<Keyed<V>> {
        self.mesh.reduce_and_note(records, fold, senders)
    }

    fn reply<V: Pod + Send + Sync>(&mut self, senders: Senders, owned: impl Into<Arc<Keyed<V>>>) -> Result<Lookup<V>> {
        self.mesh.reply(senders, owned)
    }

    fn look_up<V: Pod + Send + Sync, K: IntoIterator<Item: Into<u64>>>(
        &mut self,
        owned: impl Into<Arc<Keyed<V>>>,
        keys: impl FnOnce() -> K,
    ) -> Result<Lookup<V>> {
        self.mesh.look_up(owned, keys)
    }

    fn totals_by_key<V: Pod + Send + Sync>(&mut self, terms: Keyed<V>) -> Result<Lookup<V>> {
        self.mesh.totals_by_key(terms)
    }

    fn frequent_keys(&mut self, terms: Frequent, min: u64) -> Result<Arc<Frequent>> {
        self.mesh.frequent_keys(terms, min)
    }

    fn all_reduce<T: Portable>(&mut self, value: T, fold: impl Fn(T, T) -> T) -> Result<T> {
        self.mesh.all_reduce(value, fold)
    }

    fn count_before(&mut self, count: u64) -> Result<u64> {
        Ok(self.mesh.before(vec![count])?[0])
    }

    fn send<R: Pod>(
        &mut self,
        to: Owner,
        records: impl Iterator<Item = (u32, R)>,
        mut accept: impl FnMut(u32, R),
    ) -> Result<()> {
        let partition = match to {
            Owner::OfAgent => &self.data.agents.partition,
            Owner::OfEvent => &self.data.events.partition,
        };
        let records = records.map(|(index, record)| (partition.owner(index), Addressed { index, record }));
        self.mesh.shuffle(records, |Addressed { index, record }| accept(index, record))
    }

    fn accumulator(&mut self, routes: &Routes) -> Result<Accumulator> {
        routes.accumulator(self.mesh, 1)
    }

    fn routes_to_events(&mut self, events: &mut [u32]) -> Result<(Routes, Space)> {
        let routes = routes_covering(self.mesh, &self.data.events.partition, events)?;
        let space = routes.space.clone();
        Ok((routes, space))
    }

    fn global_indices(&mut self, routes: &Routes) -> Result<Replicated<u32>> {
        routes.global_indices(self.mesh)
    }

    fn replicate(&mut self, routes: &Routes, local: Vec<u32>, width: usize) -> Result<Replicated<u32>> {
        routes.replicate(self.mesh, local, width)
    }

    fn refresh(
        &mut self,
        routes: &Routes,
        table: &mut Replicated<u32>,
        sums: Option<&mut Accumulator>,
    ) -> Result<Sums> {
        routes.share_closed(self.mesh, table, sums)
    }
}
