//! Noticing that a query holds connections and takes no rows while somebody waits for one.
//!
//! From here a paused client looks the same as a plan that needs another partition first, so time
//! decides: after [`STALL_TIME`] the scans drain into files, until a batch is taken again. They do
//! the same, and give up their locks, when PostgreSQL has long been silent on another connection.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Scope;
use super::per_database::DatabaseConnections;
use super::reads::Admitted;
use crate::postgres::gauge::Gauge;

const STALL_TIME: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(25);

/// Reading that is planned and may not have begun.
pub trait Deferred: Send + Sync {
    fn start(&self);
}

/// How a query's rows are moving.
#[derive(Default)]
pub struct Flow {
    /// The partitions that are being read.
    pub reading: Gauge,
    /// The partitions that wait for one of the query's own connections.
    pub waiting: Gauge,
    /// The partitions whose batches wait to be taken.
    full: Gauge,
    moved: AtomicBool,
    draining: watch::Sender<bool>,
    deferred: Mutex<Vec<Weak<dyn Deferred>>>,
}

impl Flow {
    pub fn defer(&self, reading: Weak<dyn Deferred>) {
        self.deferred.lock().push(reading);
    }

    pub fn batch_taken(&self) {
        self.moved.store(true, Ordering::SeqCst);
        self.set_draining(false);
    }

    /// Returns when batches should go to a file rather than wait to be taken.
    pub async fn draining(&self) {
        let _full = self.full.enter();
        let _ = self.draining.subscribe().wait_for(|draining| *draining).await;
    }

    fn set_draining(&self, draining: bool) {
        self.draining.send_if_modified(|was| std::mem::replace(was, draining) != draining);
    }
}

impl Scope {
    /// Whether another query waits for a connection that this one cannot give up by draining.
    pub fn is_in_the_way(&self) -> bool {
        let blocks =
            |own: &Arc<DatabaseConnections>| own.database.is_wanted() && own.watch.silent.any();
        self.reads.admitted.try_lock().is_ok_and(|admitted| admitted.databases.iter().any(blocks))
            || self.write.database().is_some_and(|database| database.is_wanted())
    }
}

/// Runs for as long as the scope holds connections.
pub async fn watch(scope: Weak<Scope>) {
    let mut last_moved = Instant::now();
    // A plan that has blocked on itself once will do so for each partition, so it is not kept waiting.
    let mut blocks_itself = false;
    loop {
        tokio::time::sleep(TICK).await;
        let Some(scope) = scope.upgrade() else { return };
        let flow = scope.flow();
        if flow.moved.swap(false, Ordering::SeqCst) {
            last_moved = Instant::now();
            continue;
        }
        let mut admitted = scope.reads.admitted.lock().await;
        let databases = &admitted.databases;
        let stalled = last_moved.elapsed() >= STALL_TIME;
        let blocked = flow.waiting.any() && flow.full.any() && (stalled || blocks_itself);
        let in_the_way = stalled && databases.iter().any(|own| own.database.is_wanted());
        let silent = databases.iter().filter(|own| stalled && own.may_block_itself());
        let is_silent = silent.inspect(|own| own.unlock()).count() > 0;
        blocks_itself |= blocked;
        if blocked || in_the_way || is_silent {
            flow.set_draining(true);
        } else if !flow.waiting.any() {
            flow.set_draining(false);
        }
        if in_the_way {
            // The snapshot can go only when nothing is left to read under it.
            let deferred = std::mem::take(&mut *flow.deferred.lock());
            deferred.iter().filter_map(Weak::upgrade).for_each(|reading: Arc<_>| reading.start());
        }
        if scope.cancel.is_cancelled() || (in_the_way && !flow.reading.any()) {
            return *admitted = Admitted::default();
        }
    }
}
