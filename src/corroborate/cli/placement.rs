//! Decides where a command runs, and starts it there: on threads of this process, on several processes of this machine,
//! or as one rank of a cluster.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use corroborate_core::error::{Error, Result};
use corroborate_input::Kind;
use corroborate_mesh::cluster::host::Host;
use corroborate_mesh::cluster::parent_pipe::{ParentPipe, Siblings};
use corroborate_mesh::cluster::scheduler::{self, Placement};
use corroborate_mesh::cluster::{self, Coordinator, RankConfig, Token};
use corroborate_mesh::{Mesh, Workers};
use serde_json::json;

use super::{Context, address_space, flags};
use crate::job::run::memory::Topology;

fn timeout(text: &str) -> std::result::Result<Duration, String> {
    flags::seconds(text).ok().filter(|time| time.as_millis() >= 100).ok_or_else(|| "give at least 0.1 seconds".into())
}

/// Reads an environment variable. An empty one counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn available_cores() -> usize {
    scheduler::cores(&variable, 1, true)
}

#[derive(Args)]
#[command(next_help_heading = "Running")]
pub struct PlacementFlags {
    /// Workers in each process [default: the cores that this job was given, or fewer for a small input]
    #[arg(long, value_name = "T", value_parser = value_parser!(u16).range(1..=512))]
    threads: Option<u16>,
    /// Start this many processes on this machine, joined by TCP on loopback
    #[arg(long, value_name = "P", value_parser = value_parser!(u16).range(1..=128), conflicts_with_all = ["coordinator", "rank", "world_size", "cluster"])]
    processes: Option<u16>,
    /// Join a cluster whose rank 0 listens here; without a port, the job picks its own
    #[arg(long, value_name = "HOST:PORT", help_heading = "Cluster")]
    coordinator: Option<Coordinator>,
    /// This process's number in the cluster, from 0
    #[arg(long, value_name = "I", help_heading = "Cluster")]
    rank: Option<usize>,
    /// The number of processes in the cluster
    #[arg(long, value_name = "P", help_heading = "Cluster")]
    world_size: Option<usize>,
    /// Take the coordinator, rank and world size from Slurm, Open MPI, MPICH or Kubernetes, where not given
    #[arg(long, help_heading = "Cluster")]
    cluster: bool,
    /// A file with the cluster's secret [default: the variable CORROBORATE_TOKEN]
    #[arg(long, value_name = "FILE", help_heading = "Cluster")]
    token_file: Option<PathBuf>,
    /// End the job within this time of a peer going silent
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = timeout, help_heading = "Cluster")]
    peer_timeout: Duration,
    /// How long to wait for all ranks to start [default: the peer timeout]
    #[arg(long, value_name = "SECONDS", value_parser = timeout, help_heading = "Cluster")]
    join_timeout: Option<Duration>,
    /// The most threads that the input can keep busy, if the command has worked that out.
    #[arg(skip)]
    pub useful_threads: Option<usize>,
}

/// What all ranks of a job must agree on. It is compared when they join.
pub struct Shared {
    /// The command and its settings.
    pub settings: serde_json::Value,
    pub inputs: Vec<(Kind, PathBuf)>,
}

impl PlacementFlags {
    /// Returns whether any flag places the job. `launch` refuses such flags, because it places the ranks itself.
    pub fn is_given(&self) -> bool {
        let is_in_cluster = self.coordinator.is_some() || self.rank.or(self.world_size).is_some() || self.cluster;
        is_in_cluster || self.processes.is_some()
    }

    /// Returns the threads of this process. `on_host` processes share the host, and `shares_task` says whether they
    /// also share the cores that a scheduler gave to one task.
    ///
    /// The ranks of a cluster use all their cores even for a small input, because those have been set aside for them.
    fn threads(&self, on_host: usize, shares_task: bool) -> usize {
        let useful = self.useful_threads.filter(|_| shares_task && self.world_size.is_none()).unwrap_or(usize::MAX);
        let default = || scheduler::cores(&variable, on_host, shares_task).min(useful.div_ceil(on_host));
        self.threads.map_or_else(default, usize::from)
    }

    /// Returns the workers that the flags ask for, without starting any.
    pub fn planned(&self) -> Topology {
        let local = self.processes.map_or(1, usize::from);
        Topology {
            processes: self.world_size.unwrap_or(local).max(1),
            threads: self.threads(local, true),
            memory: Host::find().memory_for_each(local),
        }
    }

    /// Returns workers in this process alone, for `check`. It ignores a request for far more threads than there are
    /// cores, which may be meant for a cluster.
    pub fn here(&self, context: &Context) -> Workers {
        context.local_workers(self.threads(1, true).min(available_cores().max(4)))
    }

    fn membership(&self, coordinator: Coordinator, rank: usize, size: usize, token: Token) -> RankConfig {
        RankConfig {
            coordinator,
            other_hosts: Vec::new(),
            rank,
            size,
            token,
            job_id: String::new(),
            listener: None,
            has_own_threads: self.threads.is_some(),
            join_timeout: self.join_timeout.unwrap_or(self.peer_timeout),
            peer_timeout: self.peer_timeout,
        }
    }

    /// Returns this process's membership and threads, as its parent has assigned them.
    fn assigned(&self, pipe: &ParentPipe) -> (Option<RankConfig>, usize) {
        let member = self.membership(pipe.coordinator.clone(), pipe.rank, pipe.size, pipe.token.clone());
        (Some(member).filter(|member| member.size > 1), self.threads(pipe.on_host, pipe.is_local))
    }

    /// Returns this process's membership and threads, according to the flags and the scheduler. A cluster of one
    /// process needs no membership.
    fn in_cluster(&self, context: &Context) -> Result<(Option<RankConfig>, usize)> {
        let found = if self.cluster { scheduler::placement(&variable)? } else { None };
        let is_unplaced = self.cluster && found.is_none();
        let found: Placement = found.unwrap_or_default();
        let missing = |flag: &str| match is_unplaced {
            true => Error::settings(
                "--cluster finds no Slurm step, MPI launcher or Kubernetes index here; start the job with one, or give --coordinator, --rank and --world-size",
            ),
            false => Error::settings(format!(
                "{flag} is missing; a cluster needs --coordinator, --rank and --world-size, where no scheduler supplies them"
            )),
        };
        let size = self.world_size.or(found.size).ok_or_else(|| missing("--world-size"))?;
        let rank = self.rank.or(found.rank).ok_or_else(|| missing("--rank"))?;
        if rank >= size || size > 4096 {
            return Err(Error::settings(format!(
                "rank {rank} of {size}: ranks count from 0 and stay below the world size, which is at most 4096"
            )));
        }
        let threads = self.threads(found.on_host.unwrap_or(1).max(1), false);
        if size == 1 {
            found.warning.iter().for_each(|warning| context.log.warn(warning));
            return Ok((None, threads));
        }
        let first_host = found.hosts.first().map(|host| Coordinator { host: host.clone(), port: None });
        let coordinator = self.coordinator.clone().or(first_host).ok_or_else(|| missing("--coordinator"))?;
        let other_hosts = found.hosts.into_iter().skip(1).filter(|_| self.coordinator.is_none()).collect();
        let token = Token::find(self.token_file.as_deref())?;
        token.warning().iter().filter(|_| rank == 0).for_each(|warning| context.log.warn(warning));
        let member = self.membership(coordinator, rank, size, token);
        Ok((Some(RankConfig { other_hosts, job_id: found.job_id, ..member }), threads))
    }

    /// Runs `work` on every worker of this process, after starting or joining the other processes of the job.
    pub fn run(
        &self,
        context: &Context,
        shared: Shared,
        work: impl Fn(&mut Mesh) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let mut siblings = None;
        let workers = self.connect(context, shared, &mut siblings);
        let outcome = workers.and_then(|workers| corroborate_mesh::execute(workers, work));
        // If a process that was started here has failed first, its error is the real cause.
        outcome.map(drop).map_err(|error| siblings.into_iter().fold(error, |error, siblings| siblings.explain(error)))
    }

    /// Returns the workers of this process, connected to those of any others. The processes that it starts itself are
    /// stored in `siblings`.
    fn connect(&self, context: &Context, shared: Shared, siblings: &mut Option<Siblings>) -> Result<Workers> {
        let Context { control, log, .. } = context;
        if context.parent_pipe.is_none() {
            address_space::check_room(self.planned())?;
        }
        cluster::allow_files(self.processes.map_or(1, usize::from))?;
        let (member, threads) = match (&context.parent_pipe, self.processes) {
            (Some(pipe), _) => self.assigned(pipe),
            (None, Some(size @ 2..)) => {
                let (started, pipe, listener) = Siblings::start(size.into(), &context.program()?, &context.args[1..])?;
                *siblings = Some(started);
                let (member, threads) = self.assigned(&pipe);
                (member.map(|member| RankConfig { listener: Some(listener), ..member }), threads)
            }
            (None, None) if self.is_given() => self.in_cluster(context)?,
            (None, _) => (None, self.threads(1, true)),
        };
        let Some(member) = member else { return Ok(context.local_workers(threads)) };

        // Processes on one machine see the same files, so their inputs need not be compared.
        let is_local = siblings.is_some() || context.is_silent();
        let inputs = if is_local { Ok(().into()) } else { corroborate_input::signature(&shared.inputs) };
        let timeout = self.peer_timeout.as_secs_f64();
        let job =
            inputs.map(|inputs| json!({ "settings": shared.settings, "inputs": inputs, "peer timeout": timeout }));
        if !is_local {
            log.phase(format_args!("joining {} as rank {} of {}", member.coordinator, member.rank, member.size));
        }
        let build = [env!("CARGO_PKG_VERSION"), env!("CORROBORATE_BUILD"), std::env::consts::ARCH].join(" ");
        let join = || cluster::join(member, threads, &build, job, control);
        let (network, [threads, agreed]) = match siblings {
            Some(siblings) => siblings.watch_while(control, join),
            None => join(),
        }?;
        if agreed < threads {
            log.warn(format_args!("using {agreed} of {threads} threads, since another rank has no more"));
        }
        Ok(Workers { network: Some(network), ..context.local_workers(agreed) })
    }
}
