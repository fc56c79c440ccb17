//! Turns the edges of graph files that declare their own nodes, such as GraphML, into links between agents.
//!
//! A node's id in such a file need not be the agent's id. For example, the node `n0` may have the attribute
//! `name="ann"`. A *naming* is one way to get agent ids from the nodes: either the nodes' own ids, or the values of an
//! attribute that most nodes have and no two share. This module chooses the naming that matches the agents of the
//! reports.
//!
//! Nodes are partitioned over the workers, and the worker that has read an edge asks their owners for the names of its
//! ends.

use std::collections::BTreeMap;
use std::sync::Arc;

use corroborate_core::error::{Error, Result, quoted};
use corroborate_core::remedy::{FROM_0, FROM_1};
use corroborate_core::shard::keyed::Keyed;
use corroborate_core::shard::{Id, Ids, Partition};
use corroborate_input::{Attribute, GraphRows, Kind, ReadOptions, Tables, Unplaced, file_key};
use corroborate_mesh::{Json, Mesh};

use super::pieces::flush;
use crate::dataflow::load::collectives::{smallest, stable_hash};
use crate::dataflow::load::ids;
use crate::dataflow::load::vocabulary::add_counts;

/// These attributes are more likely to hold the agents' ids than the nodes' own ids are.
const NAMES: [&str; 2] = ["label", "name"];
/// The maximum number of other attributes that are tried.
const OTHER_NAMINGS: usize = 6;
/// To limit memory, a worker looks up the ends of its edges in up to `TURNS` turns of at least this many edges.
const MIN_EDGES: usize = 1 << 18;
const TURNS: usize = 8;

/// One worker's part of a graph: its local nodes, and the edges that it has read.
struct LocalGraph {
    /// Pairs of global node indices.
    edges: Vec<[u32; 2]>,
    /// The owners of the nodes.
    partition: Partition,
    /// The global index of the first local node.
    first: u32,
    /// It is empty if the file only numbers its nodes.
    ids: Ids,
    /// For each attribute name, the local nodes that have the attribute, with its values.
    attributes: BTreeMap<String, BTreeMap<u32, String>>,
}

impl LocalGraph {
    /// Sends the nodes to their owners. `size` is their number, if the file only numbers them.
    fn new(mesh: &mut Mesh, size: Option<u32>, rows: GraphRows) -> Result<Self> {
        let GraphRows { ids, mut edges, mut attributes } = rows;
        let (partition, ids) = match size {
            Some(size) => (Partition::even(size.into(), mesh.workers()), Ids::default()),
            None => {
                let (numbering, indexed) = ids::index_private(mesh, ids)?;
                let nodes =
                    edges.iter_mut().flatten().chain(attributes.iter_mut().map(|attribute| &mut attribute.node));
                nodes.for_each(|node| *node = numbering.of(*node));
                (indexed.partition, indexed.ids)
            }
        };
        let mut local = mesh.shuffled(attributes.into_iter().map(|row| (partition.owner(row.node), Json(row))))?;
        local.sort_unstable_by_key(|Json(attribute)| attribute.number);
        let first = partition.range(mesh.index()).start;
        let mut attributes = BTreeMap::<_, BTreeMap<_, _>>::new();
        for Json(Attribute { node, name, value, .. }) in local {
            attributes.entry(name).or_default().insert(node - first, value);
        }
        Ok(Self { edges, partition, first, ids, attributes })
    }

    /// The agent id of a local node. `naming` is the name of an attribute, or `None` for the nodes' own ids.
    fn name(&self, naming: Option<&str>, node: u32) -> String {
        match naming.and_then(|name| self.attributes.get(name)?.get(&node)) {
            Some(value) => value.clone(),
            None if self.ids.len() > 0 => self.ids.get(node as usize).to_string(),
            None => format!("unlabelled node {}", self.first + node + 1),
        }
    }

    /// The smallest value of an attribute that cannot be an id, because it is empty or two nodes share it.
    fn clash(&self, mesh: &mut Mesh, name: &str) -> Result<Option<String>> {
        let workers = mesh.workers() as u64;
        let owner = |value: &String| (stable_hash(value.as_bytes()) % workers) as usize;
        let values = self.attributes.get(name).into_iter().flat_map(BTreeMap::values);
        let mut seen = foldhash::HashSet::default();
        let mut clashes = Vec::new();
        mesh.shuffle(values.map(|value| (owner(value), Json(value.clone()))), |Json(value)| {
            if value.is_empty() || !seen.insert(value.clone()) {
                clashes.push(value);
            }
        })?;
        Ok(smallest(mesh, 1, clashes.into_iter())?.pop())
    }

    /// The possible namings, with the most likely first: labels and names, then the nodes' ids, then other attributes.
    fn namings(&self, mesh: &mut Mesh, has_ids: bool) -> Result<Vec<Option<String>>> {
        let counts = self.attributes.iter().map(|(name, values)| (name.clone(), values.len() as u64)).collect();
        let size = self.partition.total();
        let (mut names, mut others) = (Vec::new(), Vec::new());
        for (name, count) in mesh.all_reduce(counts, add_counts)? {
            let is_name = NAMES.contains(&&*name);
            let namings = if is_name { &mut names } else { &mut others };
            if 2 * count > size && namings.len() < OTHER_NAMINGS && (is_name || self.clash(mesh, &name)?.is_none()) {
                namings.push(Some(name));
            }
        }
        Ok(names.into_iter().chain(has_ids.then_some(None)).chain(others).collect())
    }

    /// Returns the position of the first naming that matches at least half as many agents as the best one does. Also
    /// returns whether any naming matches an agent at all.
    fn choose(&self, mesh: &mut Mesh, namings: &[Option<String>], tables: &Tables) -> Result<(usize, bool)> {
        let mut agents = Keyed::default();
        tables
            .agents
            .for_each_in_part(mesh.team().thread, mesh.threads, |id| _ = agents.insert(id.as_text(stable_hash), 1u32));
        let agents = Arc::new(mesh.reduce_by_key(agents, |_, _| {})?);
        let mut matches = Vec::new();
        for naming in namings {
            let local = 0..self.partition.range(mesh.index()).len() as u32;
            let keys: Vec<u64> = local.map(|node| stable_hash(self.name(naming.as_deref(), node).as_bytes())).collect();
            let found = mesh.look_up(Arc::clone(&agents), || keys.iter().copied())?;
            matches.push(mesh.total(keys.iter().filter(|&&key| found.get(key).is_some()).count() as u64)?);
        }
        let max = matches.iter().copied().max().unwrap_or(0);
        Ok((matches.iter().position(|&count| 2 * count >= max).unwrap_or(0), max > 0))
    }

    /// Adds a link for each edge. Returns the problem with the first link that was refused, if any was.
    fn link(&self, mesh: &mut Mesh, naming: Option<&str>, tables: &mut Tables) -> Result<Option<String>> {
        let mut problem = None;
        let mut turns = self.edges.chunks(self.edges.len().div_ceil(TURNS).max(MIN_EDGES));
        while mesh.any(turns.len() > 0)? {
            let edges = turns.next().unwrap_or_default();
            let mut ends = edges.as_flattened().to_vec();
            ends.sort_unstable();
            ends.dedup();
            let names =
                mesh.fetch(&self.partition, ends.iter().copied(), |node| Json(self.name(naming, node as u32)))?;
            let name = |node: u32| names[ends.partition_point(|&end| end < node)].0.as_bytes();
            problem = problem.or(edges.iter().find_map(|&[a, b]| tables.link(name(a), name(b)).err()));
            flush(mesh, tables)?;
        }
        Ok(problem)
    }
}

/// Decides whether the first node of a graph that only numbers its nodes is the agent 0 or the agent 1.
fn first_number(mesh: &mut Mesh, graph: &Unplaced, tables: &Tables, options: &ReadOptions) -> Result<u64> {
    let (size, format) = (graph.size.unwrap_or(0), &graph.format);
    let are_agents = mesh.count([0, size].map(|id| tables.agents.contains(id.to_string().as_bytes()).into()))?;
    let problem = format!(
        "{format} only numbers its {size} nodes, and the agents' ids do not show whether the first is 0 or 1; say which with {FROM_0} or {FROM_1}"
    );
    match (options.graph_from, are_agents.map(|workers| workers > 0)) {
        (Some(first), _) => Ok(first.into()),
        (None, [true, false]) => Ok(0),
        (None, [false, true]) => Ok(1),
        _ => Err(Error::file(graph.path.as_ref(), problem)),
    }
}

/// Whether this pass has read the rows of a graph, given the `parts` of it that the workers read. It fails if the file
/// has another number of rows than it declares.
fn has_given_rows(parts: &[Unplaced], options: &ReadOptions) -> Result<bool> {
    let Unplaced { path, format, rows_due, .. } = &parts[0];
    let rows = parts.iter().map(|part| part.rows).sum::<u64>();
    match *rows_due {
        // A file of changes is read once for additions and once for removals, and yields its rows in only one pass.
        Some(_) if rows == 0 && options.removals.is_some() => Ok(false),
        Some(due) if due != rows && (due == 0 || rows == 0 || rows % due != 0) => {
            let remedy = "check that the file is whole, and the matrix square";
            Err(Error::file(path.as_ref(), format!("{format} should have {due} entries, and has {rows}; {remedy}")))
        }
        _ => Ok(true),
    }
}

/// How the nodes of a graph become agents.
enum Choice {
    /// A node's id is its name under this naming.
    Named(LocalGraph, Option<String>),
    /// A node's id is its position plus this number, so only the edges are needed.
    From(u64, Vec<[u32; 2]>),
}

/// Adds the links of all graphs that declare their nodes. All namings are chosen before any link is added, so that one
/// graph does not affect the choice for another.
pub fn link_all(mesh: &mut Mesh, tables: &mut Tables, options: &ReadOptions) -> Result<()> {
    let graphs = mesh.all_gather_once(std::mem::take(&mut tables.pending.graphs), |graph| graph.path.clone())?;
    let mut chosen = Vec::new();
    for parts in graphs.chunk_by(|a, b| a.path == b.path) {
        let graph = &parts[0];
        let rows = tables.pending.graph_rows.remove(&file_key(&graph.path, Kind::Graph)).unwrap_or_default();
        if !has_given_rows(parts, options)? || graph.is_named {
            continue;
        }
        let nodes = LocalGraph::new(mesh, graph.size, rows)?;
        for note in tables.notes.iter_mut().filter(|note| note.path == graph.path && note.columns.is_empty()) {
            note.columns = format!("{} nodes", nodes.partition.total());
        }
        let mut namings = nodes.namings(mesh, graph.size.is_none())?;
        let (best, is_matched) = nodes.choose(mesh, &namings, tables)?;
        // Pajek itself calls its vertices v1, v2 and so on where it has no names.
        let is_made_up = |(&node, label): (&u32, &String)| *label == format!("v{}", nodes.first + node + 1);
        let has_names = mesh.any(!nodes.attributes.values().flatten().all(is_made_up))?;
        let choice = if namings.is_empty() || graph.size.is_some() && !is_matched && !has_names {
            Choice::From(first_number(mesh, graph, tables, options)?, nodes.edges)
        } else {
            let mut naming = namings.swap_remove(best);
            match naming.as_ref().map(|name| nodes.clash(mesh, name)).transpose()?.flatten() {
                Some(value) if is_matched && !value.is_empty() || graph.size.is_some() => {
                    let value = quoted(value);
                    let problem =
                        format!("two nodes have the label {value}, so it names no one agent; give each its own");
                    return Err(Error::file(graph.path.as_ref(), problem));
                }
                Some(_) => naming = None,
                None => {}
            }
            Choice::Named(nodes, naming)
        };
        chosen.push((graph, choice));
    }
    for (graph, choice) in chosen {
        let problem = match choice {
            Choice::Named(nodes, naming) => nodes.link(mesh, naming.as_deref(), tables)?,
            Choice::From(first, edges) => edges.into_iter().find_map(|ends| {
                let [a, b] = ends.map(|position| Id::Number(first + u64::from(position)));
                a.as_text(|a| b.as_text(|b| tables.link(a, b))).err()
            }),
        };
        mesh.first_error(problem.map(|problem| (0, Error::file(graph.path.as_ref(), problem))))?;
        flush(mesh, tables)?;
    }
    Ok(())
}
