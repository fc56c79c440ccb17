//! Connects the processes of a job, encrypts their traffic, and notices when one of them is lost.
//!
//! Timely's own start-up retries for ever and trusts any caller, and a silent peer hangs it. So this module opens the
//! connections itself, and hands them to timely once they are authenticated.
//!
//! | stage | modules |
//! | --- | --- |
//! | start the ranks | [`ssh`] on other hosts, [`parent_pipe`] on this one, or a launcher that [`scheduler`] recognises |
//! | join the job | [`join()`] on every rank and `lobby` on rank 0, with [`host`] to divide the cores and memory |
//! | secure a connection | `listener`, `handshake` and `channel` |
//! | watch the job | `monitor` exchanges heartbeats, and [`Control`] holds the first failure |

mod channel;
mod control;
mod handshake;
pub mod host;
mod join;
mod listener;
mod lobby;
mod member;
mod monitor;
pub mod parent_pipe;
mod resolver;
pub mod scheduler;
pub mod ssh;
mod waiting;

use std::sync::Arc;

pub(crate) use channel::Channel;
pub use control::{Control, stopped_by};
pub use handshake::Token;
pub use host::allow_files;
pub use join::join;
pub use member::{Coordinator, RankConfig};
use monitor::Monitor;

/// This process's connections to the others of its job, all encrypted.
pub struct Network {
    /// The number of ranks that run on this host, including this one.
    pub(crate) ranks_on_host: usize,
    pub(crate) rank: usize,
    /// The channel for timely's data to each rank. This rank's own entry is `None`.
    pub(crate) data: Vec<Option<Arc<Channel>>>,
    pub(crate) monitor: Monitor,
}
