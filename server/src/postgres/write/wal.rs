//! Keeps the flushing of WAL out of the backend that runs a large COPY.
//!
//! COPY reuses a ring of 16 MiB of pages, and cannot reuse one before its WAL is on disk. The WAL
//! writer looks five times a second, which is too seldom, so the backend stops to flush. Any commit
//! that has a transaction id wakes the WAL writer, and an empty one waits for no disk or standby.

use tokio::sync::mpsc;

use super::Task;
use super::spare::Spare;
use crate::postgres::connection::Connection;

const EMPTY_COMMIT: &str = "SELECT pg_catalog.pg_current_xact_id()";
/// A quarter of the ring. The sockets hold about as much again.
const PERIOD_BYTES: usize = 4 << 20;
/// A smaller COPY never reuses a page.
const FIRST_BYTES: usize = 12 << 20;

/// Wakes the WAL writer from a second connection, whenever one is spare. The write never waits for
/// it, and does not depend on it.
pub struct Waker {
    calls: mpsc::Sender<()>,
    /// The bytes to be sent before the next call.
    due: usize,
}

impl Waker {
    pub fn beside(writer: &Connection, task: &Task) -> Option<Self> {
        let spare = Spare::beside(writer, task)?;
        let (calls, mut called) = mpsc::channel(1);
        tokio::spawn(async move {
            while called.recv().await.is_some() {
                if let Err(error) = spare.query(EMPTY_COMMIT).await {
                    return tracing::debug!(%error, "a write goes on without waking the WAL writer");
                }
            }
        });
        Some(Self { calls, due: FIRST_BYTES })
    }

    pub fn note_sent(&mut self, bytes: usize) {
        self.due = self.due.saturating_sub(bytes);
        if self.due == 0 {
            self.due = PERIOD_BYTES;
            let _ = self.calls.try_send(());
        }
    }
}
