//! Joins this process to a job.
//!
//! The ranks may start in any order. Each one registers with rank 0, which sends back the addresses of all (see
//! `lobby`). Then every pair of ranks sets up two connections, with the higher rank calling the lower. One is for
//! timely's data. The other is for heartbeats and failures, which must not queue behind the data.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use corroborate_core::error::{Error, Result};
use serde::{Deserialize, Serialize};

use super::handshake::JobKey;
use super::host::Host;
use super::listener::Listener;
use super::lobby::{self, Hello, PeerList};
use super::resolver::Resolver;
use super::waiting::{Stopwatch, TICK, wait_for_input};
use super::{Channel, Control, Monitor, Network, RankConfig};

/// This many refused handshakes mean that the tokens differ. A single one may just have been damaged on the way.
const MAX_REFUSALS: u32 = 3;
/// If rank 0 has not answered by this time, the other hosts of the allocation are tried as well.
const TRY_OTHER_HOSTS_AFTER: Duration = Duration::from_secs(2);
const OTHER_HOSTS_PER_TRY: usize = 8;

/// Listens at the first of the `ports` that is free. Without an `address`, it listens on all, in IPv4 and if possible
/// IPv6.
fn listen(address: Option<IpAddr>, ports: &[u16]) -> io::Result<TcpListener> {
    let bind = |address: IpAddr| {
        TcpListener::bind(&*ports.iter().map(|&port| SocketAddr::new(address, port)).collect::<Vec<_>>())
    };
    if let Some(address) = address {
        return bind(address);
    }
    let is_dual_stack = |listener: &TcpListener| rustix::net::sockopt::ipv6_v6only(listener) == Ok(false);
    let dual_stack = bind(Ipv6Addr::UNSPECIFIED.into()).ok().filter(is_dual_stack);
    dual_stack.map_or_else(|| bind(Ipv4Addr::UNSPECIFIED.into()), Ok)
}

/// Joins a job, and returns the connections with two numbers of threads: those that this rank could run, and those that
/// every rank is to run.
///
/// `build` identifies the program, and `job` describes the settings and inputs. Rank 0 refuses a rank on which either
/// differs. If `job` is an error, this rank still registers, so that all ranks can report the cause.
pub fn join(
    mut member: RankConfig,
    threads: usize,
    build: &str,
    job: Result<serde_json::Value>,
    control: &Arc<Control>,
) -> Result<(Network, [usize; 2])> {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let job = super::allow_files(member.size).and(job).map(|mut job| {
        job["build"] = build.into();
        job["world size"] = member.size.into();
        job
    });
    let (rank, is_exact) = (member.rank, member.has_own_threads);
    let mut hello = Hello { rank, host, port: 0, threads, is_exact, resources: Host::find(), job };
    let (mut listener, peer_list, mut heartbeats) = if rank == 0 {
        let listener = member.listener.take().map_or_else(|| listen(member.coordinator.fixed(), &member.ports()), Ok);
        let listener = listener.map_err(|cause| {
            let at = &member.coordinator;
            Error::settings(format!(
                "rank 0 cannot listen at {at}: {cause}; give --coordinator this host and a free port"
            ))
        })?;
        let mut listener = Listener::open(listener, JobKey::of(&member), Arc::clone(control))?;
        let (peer_list, channels) = lobby::gather(&mut listener, &hello, &member, control)?;
        (listener, peer_list, channels)
    } else {
        let own_fault = hello.job.as_ref().err().cloned();
        let (listener, peer_list, channel) =
            register(&member, &mut hello, control).map_err(|error| own_fault.unwrap_or(error))?;
        (listener, peer_list, std::iter::once(Some(channel)).chain((1..member.size).map(|_| None)).collect())
    };
    let data = connect_all(&member, &mut listener, &peer_list, &mut heartbeats, control)?;
    let ranks_on_host = peer_list.hosts.iter().filter(|&host| *host == peer_list.hosts[rank]).count();
    let monitor = Monitor::start(heartbeats, &data, peer_list.hosts, &member, Arc::clone(control))?;
    peer_list.memory.map(|bytes| control.memory.set(bytes));
    // Timely needs the same number in each process.
    let agreed = peer_list.threads.iter().copied().min().unwrap_or(1);
    Ok((Network { rank, ranks_on_host, data, monitor }, [peer_list.threads[rank], agreed]))
}

/// Calls rank 0 until it answers, or until `time` has passed.
fn reach(member: &RankConfig, time: Duration, control: &Control) -> Result<Channel> {
    let mut started = Stopwatch::start();
    let coordinator = &member.coordinator;
    let mut cause = String::new();
    let mut refusals = 0;
    let mut first = Resolver::new(&coordinator.host);
    let mut others: VecDeque<Resolver> = member.other_hosts.iter().map(|host| Resolver::new(host)).collect();
    loop {
        // The name is resolved again for each try, since a scheduler may publish it only once rank 0 is running.
        let addresses = coordinator.fixed().map_or_else(|| first.poll(10 * TICK), |address| Ok(vec![address]));
        let mut addresses = addresses.inspect_err(|error| cause = error.to_string()).unwrap_or_default();
        if started.elapsed() > TRY_OTHER_HOSTS_AFTER {
            for _ in 0..others.len().min(OTHER_HOSTS_PER_TRY) {
                addresses.extend(others[0].poll(TICK).unwrap_or_default());
                others.rotate_left(1);
            }
        }
        let ports = member.ports();
        for address in addresses.iter().flat_map(|&ip| ports.iter().map(move |&port| SocketAddr::new(ip, port))) {
            let error = match JobKey::of(member).call(address) {
                Ok(channel) => return Ok(channel),
                Err(error) => error,
            };
            refusals += u32::from(error.kind() == io::ErrorKind::PermissionDenied);
            // Without a given port, the one that refuses may belong to another job on the same host.
            if refusals >= MAX_REFUSALS && coordinator.port.is_some() {
                let problem = format!("the job at {coordinator} has another token; give every rank the same one");
                return Err(Error::settings(problem));
            }
            cause = error.to_string();
            control.check()?;
            if started.elapsed() >= time {
                break;
            }
        }
        control.check()?;
        if started.elapsed() >= time {
            let hint = if coordinator.port.is_none() { ", or has another token" } else { "" };
            return Err(Error::interrupted(format!(
                "rank 0 never answered at {coordinator} within {time:?} ({cause}){hint}"
            )));
        }
        std::thread::sleep((started.elapsed() / 4).clamp(TICK / 4, Duration::from_millis(250)));
    }
}

/// Registers a rank other than 0 with rank 0, and waits for the list of peers. Also returns the listener for higher
/// ranks, and the channel to rank 0, which goes on to carry heartbeats.
fn register(member: &RankConfig, hello: &mut Hello, control: &Arc<Control>) -> Result<(Listener, PeerList, Channel)> {
    let channel = reach(member, if hello.job.is_ok() { member.join_timeout } else { lobby::LINGER }, control)?;
    let lost =
        |cause: io::Error| Error::interrupted(format!("lost rank 0 at {} while joining: {cause}", member.coordinator));
    let here = channel.socket.local_addr().map_err(lost)?;
    let there = channel.socket.peer_addr().map_err(lost)?;
    let is_reachable = !here.ip().is_loopback() || member.coordinator.fixed().is_some();
    let listener =
        listen(is_reachable.then_some(here.ip()), &[0]).map_err(|cause| Error::system("listen for peers", cause))?;
    hello.port = listener.local_addr().map_err(lost)?.port();
    let listener = Listener::open(listener, JobKey::of(member), Arc::clone(control))?;
    channel.send_message(hello).map_err(lost)?;
    let mut last_heard = channel.last_heard();
    let mut silence = Stopwatch::start();
    loop {
        if let Some(answer) = channel.receive_message::<Result<PeerList>>().map_err(lost)? {
            let mut peer_list = answer?;
            // A rank that rank 0 sees on loopback is on rank 0's host, so it is reached at rank 0's address.
            for address in &mut peer_list.addresses {
                if address.ip().is_loopback() && !there.ip().is_loopback() {
                    address.set_ip(there.ip());
                }
            }
            peer_list.addresses[0] = there;
            return Ok((listener, peer_list, channel));
        }
        control.check()?;
        if std::mem::replace(&mut last_heard, channel.last_heard()) != last_heard {
            silence = Stopwatch::start();
        } else if silence.elapsed() > member.peer_timeout {
            return Err(lost(io::ErrorKind::TimedOut.into()));
        }
        channel.keep_alive(member.beat());
        wait_for_input([&channel.socket]);
    }
}

/// The first message on a connection between two ranks. It names the run and both ends, so that a connection cannot be
/// redirected to another rank or run.
#[derive(Serialize, Deserialize)]
struct Introduction {
    run: u64,
    from: usize,
    to: usize,
    is_data: bool,
}

/// Calls every lower rank and accepts every higher one. Fills in the missing `heartbeats` channels, and returns the
/// channels for data.
fn connect_all(
    member: &RankConfig,
    listener: &mut Listener,
    peer_list: &PeerList,
    heartbeats: &mut [Option<Channel>],
    control: &Control,
) -> Result<Vec<Option<Arc<Channel>>>> {
    let mut data: Vec<Option<Channel>> = (0..member.size).map(|_| None).collect();
    let mut started = Stopwatch::start();
    loop {
        for (is_data, channels) in [(false, &mut *heartbeats), (true, &mut data[..])] {
            for (rank, slot) in channels[..member.rank].iter_mut().enumerate() {
                if slot.is_none() && started.elapsed() < member.peer_timeout {
                    let introduction = Introduction { run: peer_list.run, from: member.rank, to: rank, is_data };
                    let channel = JobKey::of(member).call(peer_list.addresses[rank]).ok();
                    *slot = channel.filter(|channel| channel.send_message(&introduction).is_ok());
                }
            }
        }
        let missing: Vec<usize> = (0..member.size)
            .filter(|&rank| rank != member.rank && (data[rank].is_none() || heartbeats[rank].is_none()))
            .collect();
        if missing.is_empty() {
            // A write of data may have to wait for as long as the peer is suspended, so it has no timeout.
            let unlimited = data.iter().flatten().try_for_each(|channel| channel.socket.set_write_timeout(None));
            unlimited.map_err(|cause| Error::system("set up a connection", cause))?;
            return Ok(data.into_iter().map(|channel| channel.map(Arc::new)).collect());
        }
        control.check()?;
        if started.elapsed() > member.peer_timeout {
            return Err(Error::interrupted(format!("no connection to {} after joining", lobby::name_ranks(&missing))));
        }
        heartbeats.iter().chain(&data).flatten().for_each(|channel| channel.keep_alive(member.beat()));
        for (Introduction { run, from, to, is_data }, channel) in listener.poll(member.peer_timeout) {
            if (run, to) == (peer_list.run, member.rank) && (to + 1..member.size).contains(&from) {
                *if is_data { &mut data[from] } else { &mut heartbeats[from] } = Some(channel);
            }
        }
    }
}
