//! Ranks that another process of ours has started. Their standard input is a pipe from it: the first line tells
//! them their place and the token, a further line stops them as a signal would, and its end ends them.

use std::ffi::OsString;
use std::io::{BufRead, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use signal_hook::consts::SIGTERM;

use super::line::TICK;
use super::{Control, Coordinator, Token};
use crate::error::{Error, Result};

/// The hidden flag that makes a process read a [`ParentPipe`].
pub const FLAG: &str = "--tethered";
/// How a rank under `launch` tells its process id, on standard error.
pub(super) const PID_LINE: &str = "corroborate: process ";

#[derive(Clone, Serialize, Deserialize)]
pub struct ParentPipe {
    pub coordinator: Coordinator,
    pub rank: usize,
    pub size: usize,
    /// How many ranks share this one's host.
    pub on_host: usize,
    pub token: Token,
    /// It shares rank 0's standard error, so it leaves messages to rank 0.
    pub is_local: bool,
}

impl ParentPipe {
    /// Reads the first line, and leaves a thread to watch the rest.
    pub fn accept(control: &Arc<Control>) -> Result<Self> {
        let mut line = String::new();
        std::io::stdin().read_line(&mut line).map_err(|cause| Error::system("read the pipe from the parent", cause))?;
        let parent_pipe: Self = serde_json::from_str(&line)
            .map_err(|_| Error::interrupted("the launcher has gone, or is of another version"))?;
        if !parent_pipe.is_local {
            // Without it the launcher only loses its last resort against a frozen rank.
            let _ = writeln!(std::io::stderr(), "{PID_LINE}{}", std::process::id());
        }
        let control = Arc::clone(control);
        let watch = move || {
            std::io::stdin().lock().lines().map_while(std::io::Result::ok).for_each(|_| control.raise(SIGTERM));
            control.fail(Error::interrupted("the process that started this rank has gone"));
        };
        std::thread::Builder::new().spawn(watch).map_err(|cause| Error::system("start a thread", cause))?;
        Ok(parent_pipe)
    }

    /// Starts a command that runs a rank, and hands it this value.
    pub(super) fn spawn(&self, command: &mut Command) -> std::io::Result<Child> {
        let mut child = command.stdin(Stdio::piped()).spawn()?;
        let line = serde_json::to_string(self)?;
        // A child that has ended already is noticed by whoever waits for it.
        child.stdin.as_mut().map(|stdin| writeln!(stdin, "{line}"));
        Ok(child)
    }
}

/// The other processes of `--processes`, of which this one is rank 0. They do not outlive this value.
pub struct Siblings(Vec<Child>);

impl Siblings {
    /// Runs this command again for each other rank. Returns rank 0's place, and its port on loopback.
    pub fn start(size: usize, program: &Path, arguments: &[OsString]) -> Result<(Self, ParentPipe, TcpListener)> {
        let failed = |cause| Error::system(format_args!("start {size} processes"), cause);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).map_err(failed)?;
        let coordinator = Coordinator {
            host: Ipv4Addr::LOCALHOST.to_string(),
            port: Some(listener.local_addr().map_err(failed)?.port()),
        };
        let parent_pipe =
            ParentPipe { coordinator, rank: 0, size, on_host: size, token: Token::generate()?, is_local: true };
        let mut siblings = Self(Vec::new());
        for rank in 1..size {
            let mut command = Command::new(program);
            command.arg(FLAG).args(arguments).stdout(Stdio::null());
            siblings.0.push(ParentPipe { rank, ..parent_pipe.clone() }.spawn(&mut command).map_err(failed)?);
        }
        Ok((siblings, parent_pipe, listener))
    }

    /// Runs `join`, and fails the job if a sibling ends meanwhile, which spares waiting for it until the deadline.
    pub fn watch_while<T: Send>(&mut self, control: &Control, join: impl FnOnce() -> T + Send) -> T {
        std::thread::scope(|scope| {
            let joining = scope.spawn(join);
            while !joining.is_finished() {
                for (child, rank) in self.0.iter_mut().zip(1..) {
                    if let Ok(Some(status)) = child.try_wait() {
                        control.fail(Error::interrupted(format!("lost rank {rank} before it joined: {status}")));
                    }
                }
                std::thread::sleep(TICK / 10);
            }
            joining.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

impl Drop for Siblings {
    fn drop(&mut self) {
        let started = Instant::now();
        self.0.iter_mut().for_each(|child| drop(child.stdin.take()));
        for child in &mut self.0 {
            while matches!(child.try_wait(), Ok(None)) && started.elapsed() < Duration::from_millis(500) {
                std::thread::sleep(TICK / 10);
            }
            // Both fail only if the child has ended, which is the aim.
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
