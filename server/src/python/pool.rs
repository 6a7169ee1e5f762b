//! One session's Python processes. No other session is ever given one of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::process::{Process, died};
use super::{Artifacts, Python};
use crate::error::Result;
use crate::threads::{self, cores};

/// An idle process is kept this long, for the modules that it has imported.
const IDLE: Duration = Duration::from_secs(30);

pub struct Pool {
    pub python: Arc<Python>,
    pub artifacts: Artifacts,
    /// One for each core. A call on a single batch holds one.
    pub(super) slots: Semaphore,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    processes: Vec<(Process, Instant)>,
    is_watched: bool,
}

impl Pool {
    pub fn new(python: Arc<Python>) -> Arc<Self> {
        let (artifacts, idle) = Default::default();
        Arc::new(Self { python, artifacts, slots: Semaphore::new(cores()), idle })
    }

    pub(super) async fn take(&self) -> Result<Process> {
        let next = || self.idle.lock().processes.pop().map(|(process, _)| process);
        if let Some(process) = std::iter::from_fn(next).find(Process::is_alive) {
            return Ok(process);
        }
        let python = Arc::clone(&self.python);
        let socket = tokio::task::spawn_blocking(move || python.connect()).await;
        Process::new(socket.map_err(|error| died(&error.to_string()))??)
    }

    pub(super) fn give_back(self: &Arc<Self>, process: Process) {
        let mut idle = self.idle.lock();
        if idle.processes.len() < cores() {
            idle.processes.push((process, Instant::now()));
        }
        if std::mem::replace(&mut idle.is_watched, true) {
            return;
        }
        let pool = Arc::downgrade(self);
        threads::network().spawn(async move {
            loop {
                tokio::time::sleep(IDLE / 2).await;
                if !pool.upgrade().is_some_and(|pool| pool.end_old_processes()) {
                    break;
                }
            }
        });
    }

    /// Returns whether any is left.
    fn end_old_processes(&self) -> bool {
        let mut idle = self.idle.lock();
        idle.processes.retain(|(_, since)| since.elapsed() < IDLE);
        idle.is_watched = !idle.processes.is_empty();
        idle.is_watched
    }
}
