//! The connections of one login of a query, all in transactions that see one snapshot.
//!
//! The main one stays to the end. Extra ones only add speed: whatever stops one leaves the work to
//! the main one.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use scopeguard::ScopeGuard;
use tokio::sync::Notify;

use super::per_database::DatabaseConnections;
use super::reads::Request;
use super::snapshot::Snapshot;
use crate::error::{Class, Error, Result};
use crate::postgres::connection::{Connection, Watch};
use crate::postgres::gauge::Gauge;
use crate::postgres::options::Login;
use crate::postgres::pool::{Database, Need, Pooled, Slot};

/// How often a partition that waits for one of the query's connections looks for a free slot.
pub const RETRY: Duration = Duration::from_millis(50);
pub const LOCK_NOT_AVAILABLE: &str = "55P03";

pub struct LoginConnections {
    database: Arc<Database>,
    pub login: Arc<Login>,
    snapshot: Snapshot,
    /// Whether its main connection is the one that exported the snapshot.
    pub holds_snapshot: bool,
    watch: Watch,
    /// Held by the first in line.
    turn: tokio::sync::Mutex<()>,
    /// The query's partitions that have no connection yet.
    waiting: Gauge,
    idle: Mutex<Vec<Idle>>,
    returned: Notify,
    state: Mutex<State>,
}

/// It only moves down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    TakesExtras,
    NoExtras,
    /// The main connection has given its slot to another login.
    Retired,
    /// The main connection is broken.
    Lost,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Main,
    Extra,
}

struct Idle {
    pooled: Pooled,
    kind: Kind,
    /// Whether it has locks that it might give up.
    has_locks: bool,
}

impl LoginConnections {
    /// If its init statement `wrote`, another connection's would write what the snapshot hides.
    pub(super) fn new(
        parent: &DatabaseConnections,
        request: &Request<'_>,
        snapshot: Snapshot,
        holds_snapshot: bool,
        wrote: bool,
    ) -> Arc<Self> {
        let is_alone = wrote || !snapshot.is_exported();
        Arc::new(Self {
            database: Arc::clone(&parent.database),
            login: Arc::clone(request.login),
            state: Mutex::new(if is_alone { State::NoExtras } else { State::TakesExtras }),
            snapshot,
            holds_snapshot,
            watch: parent.watch.clone(),
            turn: tokio::sync::Mutex::default(),
            waiting: request.scope.flow().waiting.clone(),
            idle: Mutex::default(),
            returned: Notify::new(),
        })
    }

    fn is(&self, state: State) -> bool {
        *self.state.lock() == state
    }

    fn move_to(&self, next: State) {
        let mut state = self.state.lock();
        *state = next.max(*state);
    }

    /// Its snapshot, if other connections may read under it.
    pub fn shared_snapshot(&self) -> Option<Snapshot> {
        self.is(State::TakesExtras).then(|| self.snapshot.clone())
    }

    /// A lease that is required is `None` only once the login is retired.
    pub(super) async fn lease(
        self: Arc<Self>,
        request: &Request<'_>,
        need: Need,
    ) -> Result<Option<Lease>> {
        loop {
            let turn = self.turn.lock().await;
            let slot = loop {
                if self.is(State::Lost) {
                    let message = "The connection that held the query's snapshot was lost.";
                    return Err(Error::plain(Class::Spark, message).with_sql_state("08006"));
                }
                let idle = self.idle.lock().pop();
                if let Some(Idle { pooled, kind, .. }) = idle {
                    return Ok(Some(self.check_out(pooled, kind, request)));
                }
                match self.takes_extras().then(|| self.database.free_slot()).flatten() {
                    Some(slot) => break slot,
                    None if need == Need::Optional || self.is(State::Retired) => {
                        return Ok(None);
                    }
                    None => drop(tokio::time::timeout(RETRY, self.returned.notified()).await),
                }
            };
            drop(turn);
            match self.snapshot.extra(self.open_extra(slot, request)).await {
                Ok(pooled) => return Ok(Some(self.check_out(pooled, Kind::Extra, request))),
                Err(error) => {
                    tracing::warn!(%error, "reading on with fewer connections");
                    self.move_to(State::NoExtras);
                }
            }
        }
    }

    async fn open_extra(&self, slot: Slot, request: &Request<'_>) -> Result<Pooled> {
        let mut pooled = slot.open(&self.login, Some(&self.snapshot.route), Need::Optional).await?;
        pooled.connection.set_query_timeout(request.timeout);
        pooled.connection.watch(&self.watch);
        pooled.initialize(request.lock_timeout(Kind::Extra)).await?;
        self.snapshot.import(&mut pooled, request, Kind::Extra).await?;
        Ok(pooled)
    }

    /// Gives up its main connection, if that is idle and the snapshot does not depend on it.
    pub fn retire(&self) -> Option<Pooled> {
        let mut idle = self.idle.lock();
        let main = idle
            .iter()
            .position(|idle| idle.kind == Kind::Main)
            .filter(|_| !self.holds_snapshot)?;
        self.move_to(State::Retired);
        Some(idle.remove(main).pooled)
    }

    /// Makes its idle connections give up their locks, unless that would undo what they wrote.
    pub fn unlock(self: &Arc<Self>) {
        let locking: Vec<_> = self.idle.lock().extract_if(.., |idle| idle.has_locks).collect();
        for Idle { mut pooled, .. } in locking.into_iter().filter(|idle| idle.kind == Kind::Main) {
            let owner = Arc::clone(self);
            tokio::spawn(async move {
                match pooled.connection.has_written().await {
                    Ok(true) => owner.put_idle(Idle { pooled, kind: Kind::Main, has_locks: false }),
                    _ => owner.roll_back(pooled).await,
                }
            });
        }
    }

    fn takes_extras(&self) -> bool {
        self.is(State::TakesExtras) && !self.database.is_wanted()
    }

    pub(super) fn check_out(
        self: &Arc<Self>,
        mut pooled: Pooled,
        kind: Kind,
        request: &Request<'_>,
    ) -> Lease {
        pooled.connection.set_query_timeout(request.timeout);
        scopeguard::guard(Leased { pooled, kind, owner: Arc::clone(self) }, Leased::give_back)
    }

    /// Takes the main connection back to the start of its transaction.
    async fn roll_back(self: Arc<Self>, mut pooled: Pooled) {
        let connection = &mut pooled.connection;
        if connection.interrupt().await && connection.query("ROLLBACK TO reading").await.is_ok() {
            return self.put_idle(Idle { pooled, kind: Kind::Main, has_locks: false });
        }
        self.move_to(State::Lost);
        self.returned.notify_one();
    }

    fn put_idle(&self, idle: Idle) {
        self.idle.lock().push(idle);
        self.returned.notify_one();
    }
}

/// A connection that returns to its query when dropped. A statement still running is cancelled.
pub type Lease = ScopeGuard<Leased, fn(Leased)>;

pub struct Leased {
    pub(super) pooled: Pooled,
    kind: Kind,
    owner: Arc<LoginConnections>,
}

impl Leased {
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.pooled.connection
    }

    /// Whether another query waits for the slot that this connection could free.
    pub fn is_wanted(&self) -> bool {
        self.kind == Kind::Extra && self.owner.database.is_wanted()
    }

    /// Whether a statement that failed before its first row should be left to the main connection.
    pub fn defers_to_main(&self, error: &Error) -> bool {
        let blocked = self.kind == Kind::Extra && error.sql_state() == Some(LOCK_NOT_AVAILABLE);
        if blocked {
            self.owner.move_to(State::NoExtras);
        }
        blocked
    }

    fn give_back(self) {
        let Self { pooled, kind, owner } = self;
        let needed = kind == Kind::Main || (owner.waiting.any() && owner.takes_extras());
        if needed && pooled.connection.is_ready() {
            owner.put_idle(Idle { pooled, kind, has_locks: true });
        } else if let (Kind::Main, Ok(runtime)) = (kind, tokio::runtime::Handle::try_current()) {
            runtime.spawn(owner.roll_back(pooled));
        }
    }
}
