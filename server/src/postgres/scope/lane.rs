//! The connections of one login of a query, all in transactions that see one snapshot.
//!
//! The first is kept. Extra ones only add speed: whatever stops one leaves the work to the kept one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use scopeguard::ScopeGuard;
use tokio::sync::Notify;

use super::Request;
use super::share::Share;
use super::snapshot::Snapshot;
use crate::error::{Class, Error, Result};
use crate::postgres::connection::{Connection, Watch};
use crate::postgres::gauge::Gauge;
use crate::postgres::options::Login;
use crate::postgres::pool::{Database, Need, Pooled, Slot};

/// How often a partition that waits for one of the query's connections looks for a free slot.
pub const RETRY: Duration = Duration::from_millis(50);
pub const LOCK_NOT_AVAILABLE: &str = "55P03";

pub struct Lane {
    database: Arc<Database>,
    pub login: Arc<Login>,
    snapshot: Snapshot,
    /// Whether its kept connection is the one that exported the snapshot.
    pub holds_snapshot: bool,
    watch: Watch,
    /// Held by the first in line.
    turn: tokio::sync::Mutex<()>,
    /// The query's partitions that have no connection yet.
    waiting: Gauge,
    idle: Mutex<Vec<Idle>>,
    returned: Notify,
    no_extras: AtomicBool,
    retired: AtomicBool,
    lost: AtomicBool,
}

struct Idle {
    pooled: Pooled,
    kept: bool,
    /// Whether it has locks that it might give up.
    has_locks: bool,
}

impl Lane {
    /// If its init statement `wrote`, another connection's would write what the snapshot hides.
    pub(super) fn new(
        share: &Share,
        request: &Request<'_>,
        snapshot: Snapshot,
        holds_snapshot: bool,
        wrote: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            database: Arc::clone(&share.database),
            login: Arc::clone(request.login),
            no_extras: AtomicBool::new(wrote || !snapshot.is_exported()),
            snapshot,
            holds_snapshot,
            watch: share.watch.clone(),
            turn: tokio::sync::Mutex::default(),
            waiting: request.scope.flow.waiting.clone(),
            idle: Mutex::default(),
            returned: Notify::new(),
            retired: AtomicBool::new(false),
            lost: AtomicBool::new(false),
        })
    }

    /// Its snapshot, if other connections may read under it.
    pub fn shared_snapshot(&self) -> Option<Snapshot> {
        (!self.no_extras.load(Ordering::SeqCst)).then(|| self.snapshot.clone())
    }

    /// A lease that is required is `None` only once the lane is retired.
    pub(super) async fn lease(
        self: Arc<Self>,
        request: &Request<'_>,
        need: Need,
    ) -> Result<Option<Lease>> {
        loop {
            let turn = self.turn.lock().await;
            let slot = loop {
                if self.lost.load(Ordering::SeqCst) {
                    let message = "The connection that held the query's snapshot was lost.";
                    return Err(Error::plain(Class::Spark, message).with_sql_state("08006"));
                }
                let idle = self.idle.lock().pop();
                if let Some(Idle { pooled, kept, .. }) = idle {
                    return Ok(Some(self.lend(pooled, kept, request)));
                }
                match self.takes_extras().then(|| self.database.free_slot()).flatten() {
                    Some(slot) => break slot,
                    None if need == Need::Optional || self.retired.load(Ordering::SeqCst) => {
                        return Ok(None);
                    }
                    None => drop(tokio::time::timeout(RETRY, self.returned.notified()).await),
                }
            };
            drop(turn);
            match self.snapshot.extra(self.open_extra(slot, request)).await {
                Ok(pooled) => return Ok(Some(self.lend(pooled, false, request))),
                Err(error) => {
                    tracing::warn!(%error, "reading on with fewer connections");
                    self.no_extras.store(true, Ordering::SeqCst);
                }
            }
        }
    }

    async fn open_extra(&self, slot: Slot, request: &Request<'_>) -> Result<Pooled> {
        let mut pooled = slot.open(&self.login, Some(&self.snapshot.route), Need::Optional).await?;
        pooled.connection.set_query_timeout(request.timeout);
        pooled.connection.watch(&self.watch);
        pooled.initialize(request.lock_timeout(false)).await?;
        self.snapshot.import(&mut pooled, request, false).await?;
        Ok(pooled)
    }

    /// Gives up its kept connection, if that is idle and the snapshot does not depend on it.
    pub fn retire(&self) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        let kept = idle.iter().position(|idle| idle.kept).filter(|_| !self.holds_snapshot)?;
        self.retired.store(true, Ordering::SeqCst);
        self.no_extras.store(true, Ordering::SeqCst);
        Some(idle.remove(kept).pooled)
    }

    /// Makes its idle connections give up their locks, unless that would undo what they wrote.
    pub fn unlock(self: &Arc<Self>) {
        let locking: Vec<_> = self.idle.lock().extract_if(.., |idle| idle.has_locks).collect();
        for Idle { mut pooled, .. } in locking.into_iter().filter(|idle| idle.kept) {
            let lane = Arc::clone(self);
            tokio::spawn(async move {
                match pooled.connection.has_written().await {
                    Ok(true) => lane.rest(Idle { pooled, kept: true, has_locks: false }),
                    _ => lane.roll_back(pooled).await,
                }
            });
        }
    }

    fn takes_extras(&self) -> bool {
        !self.no_extras.load(Ordering::SeqCst) && !self.database.is_wanted()
    }

    pub(super) fn lend(
        self: &Arc<Self>,
        mut pooled: Pooled,
        kept: bool,
        request: &Request<'_>,
    ) -> Lease {
        pooled.connection.set_query_timeout(request.timeout);
        scopeguard::guard(Leased { pooled, kept, lane: Arc::clone(self) }, Leased::give_back)
    }

    /// Takes the kept connection back to the start of its transaction.
    async fn roll_back(self: Arc<Self>, mut pooled: Pooled) {
        let connection = &mut pooled.connection;
        if connection.interrupt().await && connection.query("ROLLBACK TO reading").await.is_ok() {
            return self.rest(Idle { pooled, kept: true, has_locks: false });
        }
        self.lost.store(true, Ordering::SeqCst);
        self.returned.notify_one();
    }

    fn rest(&self, idle: Idle) {
        self.idle.lock().push(idle);
        self.returned.notify_one();
    }
}

/// A connection that returns to its query when dropped. A statement still running is cancelled.
pub type Lease = ScopeGuard<Leased, fn(Leased)>;

pub struct Leased {
    pub(super) pooled: Pooled,
    kept: bool,
    lane: Arc<Lane>,
}

impl Leased {
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.pooled.connection
    }

    /// Whether another query waits for the slot that this connection could free.
    pub fn is_wanted(&self) -> bool {
        !self.kept && self.lane.database.is_wanted()
    }

    /// Whether a statement that failed before its first row should be left to the kept connection.
    pub fn steps_aside(&self, error: &Error) -> bool {
        let blocked = !self.kept && error.sql_state() == Some(LOCK_NOT_AVAILABLE);
        self.lane.no_extras.fetch_or(blocked, Ordering::SeqCst);
        blocked
    }

    fn give_back(self) {
        let Self { pooled, kept, lane } = self;
        let needed = kept || (lane.waiting.any() && lane.takes_extras());
        if needed && pooled.connection.is_ready() {
            lane.rest(Idle { pooled, kept, has_locks: true });
        } else if let (true, Ok(runtime)) = (kept, tokio::runtime::Handle::try_current()) {
            runtime.spawn(lane.roll_back(pooled));
        }
    }
}
