//! The server's connections: for each database, a cap and the idle ones.
//!
//! A [`Slot`] is the right to one connection. Idle connections hold no slot, but one is closed
//! whenever a new connection would take the total past the cap.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use scopeguard::ScopeGuard;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::connection::{Connection, Destination, Route};
use super::options::{Address, Login, Target};
use crate::error::Result;

const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// Bounds how long a changed password or role setting goes unnoticed.
const AGE_LIMIT: Duration = Duration::from_secs(600);
/// A connection that answered this recently is not pinged. One that has been silent for longer may
/// have been dropped by a firewall, which only a ping's time limit shows.
const JUST_USED: Duration = Duration::from_secs(1);
const RESET_LIMIT: Duration = Duration::from_secs(10);

pub struct Databases {
    cap: usize,
    databases: Mutex<BTreeMap<Address, Arc<Database>>>,
}

/// A database's connections at one moment.
pub struct PoolStatus {
    /// `host:port/name`
    pub database: String,
    pub open: usize,
    pub busy: usize,
    /// The queries that wait for a connection.
    pub waiting: usize,
    pub cap: usize,
}

impl Databases {
    pub fn new(max_connections_per_database: NonZeroUsize) -> Arc<Self> {
        let cap = max_connections_per_database.get().min(Semaphore::MAX_PERMITS);
        Arc::new(Self { cap, databases: Mutex::default() })
    }

    pub fn status(&self) -> Vec<PoolStatus> {
        let status = |(address, database): (&Address, &Arc<Database>)| {
            let (busy, waiting) = (database.busy.count(), database.waiting.count());
            let open = busy + database.idle.lock().len();
            PoolStatus { database: address.to_string(), open, busy, waiting, cap: self.cap }
        };
        self.databases.lock().iter().map(status).collect()
    }

    /// Returns once their backends have left.
    pub(super) async fn close_idle(&self) {
        let databases: Vec<_> = self.databases.lock().values().cloned().collect();
        let idle = databases.iter().flat_map(|database| std::mem::take(&mut *database.idle.lock()));
        let closing: Vec<_> = idle.map(|(connection, _)| connection.close()).collect();
        futures::future::join_all(closing).await;
    }

    pub(super) fn cap(&self) -> usize {
        self.cap
    }

    pub(super) fn get(self: &Arc<Self>, address: &Address) -> Arc<Database> {
        let mut databases = self.databases.lock();
        let database = databases.entry(address.clone()).or_insert_with(|| {
            tokio::spawn(close_idle(Arc::downgrade(self), address.clone()));
            let slots = Arc::new(Semaphore::new(self.cap));
            let (waiting, busy, idle) = Default::default();
            Arc::new(Database { slots, waiting, busy, idle })
        });
        Arc::clone(database)
    }
}

/// Closes a database's connections as they expire, and forgets it once nothing uses it.
async fn close_idle(databases: Weak<Databases>, address: Address) {
    loop {
        tokio::time::sleep(IDLE_LIMIT / 6).await;
        let Some(databases) = databases.upgrade() else { return };
        let mut databases = databases.databases.lock();
        let Some(database) = databases.get(&address) else { return };
        let unused = Arc::strong_count(database) == 1;
        let mut idle = database.idle.lock();
        for (connection, _) in idle.extract_if(.., |(_, since)| since.elapsed() > IDLE_LIMIT) {
            tokio::spawn(connection.close());
        }
        if unused && idle.is_empty() {
            drop(idle);
            databases.remove(&address);
            return;
        }
    }
}

/// Counts the guards that are alive.
#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicUsize>);

/// Counts in its [`Gauge`] until it is dropped.
pub type Counted = ScopeGuard<Gauge, fn(Gauge)>;

impl Gauge {
    pub fn enter(&self) -> Counted {
        self.0.fetch_add(1, Ordering::SeqCst);
        scopeguard::guard(self.clone(), |gauge| {
            gauge.0.fetch_sub(1, Ordering::SeqCst);
        })
    }

    pub fn count(&self) -> usize {
        self.0.load(Ordering::SeqCst)
    }

    pub fn any(&self) -> bool {
        self.count() > 0
    }
}

pub struct Database {
    slots: Arc<Semaphore>,
    waiting: Gauge,
    busy: Gauge,
    /// Oldest first, each with when it was given back.
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Database {
    /// Waits its turn.
    pub async fn slot(self: &Arc<Self>) -> Slot {
        let _waiting = self.waiting.enter();
        self.slot_of(Arc::clone(&self.slots).acquire_owned().await.ok())
    }

    pub fn free_slot(self: &Arc<Self>) -> Option<Slot> {
        Arc::clone(&self.slots).try_acquire_owned().ok().map(|permit| self.slot_of(Some(permit)))
    }

    /// Goes past the cap if need be, for a query that would deadlock if it waited.
    pub fn slot_now(self: &Arc<Self>) -> Slot {
        self.free_slot().unwrap_or_else(|| self.slot_of(None))
    }

    pub fn free_slots(&self) -> usize {
        self.slots.available_permits()
    }

    /// A free slot for a connection that another process opens. It counts as busy.
    pub async fn lend(self: &Arc<Self>) -> Option<(Slot, Counted)> {
        let slot = self.free_slot()?;
        if let Some(connection) = self.take_surplus() {
            connection.close().await;
        }
        Some((slot, self.busy.enter()))
    }

    /// Whether a query waits for a slot.
    pub fn is_wanted(&self) -> bool {
        self.waiting.any()
    }

    fn slot_of(self: &Arc<Self>, permit: Option<OwnedSemaphorePermit>) -> Slot {
        Slot { database: Arc::clone(self), permit }
    }

    async fn connection(&self, login: &Arc<Login>, route: Option<&Route>) -> Result<Connection> {
        let to = &Destination::new(login, route);
        // An init statement must not be repeated, and a server's role may have changed.
        let needs_ping =
            login.init_statement.is_some() || matches!(login.address.target, Target::Only(_));
        while let Some((mut connection, since)) = self.take_idle(login, to) {
            if !needs_ping && since.elapsed() < JUST_USED {
                connection.prove_by_use(route);
                return Ok(connection);
            }
            if connection.ping().await {
                return Ok(connection);
            }
        }
        if let Some(connection) = self.take_surplus() {
            connection.close().await;
        }
        Connection::open(login, to).await
    }

    fn take_idle(&self, login: &Arc<Login>, to: &Destination<'_>) -> Option<(Connection, Instant)> {
        let mut idle = self.idle.lock();
        let newest = idle
            .iter()
            .rposition(|(connection, _)| connection.login() == login && to.admits(connection))?;
        Some(idle.remove(newest))
    }

    fn take_surplus(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        (idle.len() > self.slots.available_permits()).then(|| idle.remove(0).0)
    }
}

pub struct Slot {
    database: Arc<Database>,
    /// `None` past the cap.
    permit: Option<OwnedSemaphorePermit>,
}

impl Slot {
    /// A live connection on which the login's init statement has run. With a `route`, it is to that
    /// very server. Its first request must be one that can be repeated.
    pub async fn connect(
        self,
        login: &Arc<Login>,
        route: Option<&Route>,
        timeout: Option<Duration>,
    ) -> Result<Pooled> {
        let connection = self.database.connection(login, route).await?;
        let _busy = self.database.busy.enter();
        let held = Held { connection, needs_reset: false, until_reset: None, _busy, slot: self };
        let mut pooled: Pooled = scopeguard::guard(held, Held::give_back);
        pooled.connection.set_query_timeout(timeout);
        if let Some(statement) = &login.init_statement {
            pooled.needs_reset = true;
            pooled.connection.initialize(statement).await.map_err(|error| {
                error.map_message(|cause| format!("The `sessionInitStatement` failed. {cause}"))
            })?;
        }
        Ok(pooled)
    }
}

/// A connection that returns to its pool when dropped.
pub type Pooled = ScopeGuard<Held, fn(Held)>;

pub struct Held {
    pub connection: Connection,
    /// Set before running anything that could change the session.
    pub needs_reset: bool,
    /// Marks a read, and is dropped once its transaction has ended.
    pub until_reset: Option<TaskTrackerToken>,
    _busy: Counted,
    slot: Slot,
}

impl Held {
    fn give_back(mut self) {
        let keep = self.slot.permit.is_some() && self.connection.age() < AGE_LIMIT;
        if keep
            && !self.needs_reset
            && self.connection.is_ready()
            && !self.connection.in_transaction()
        {
            self.rest();
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                match tokio::time::timeout(RESET_LIMIT, self.reset()).await {
                    Ok(true) if keep => self.rest(),
                    _ => self.connection.close().await,
                }
            });
        }
    }

    async fn reset(&mut self) -> bool {
        let connection = &mut self.connection;
        // As under JDBC, what a read's functions wrote is kept. COMMIT rolls a failure back.
        let end = if self.until_reset.is_some() { "COMMIT" } else { "ROLLBACK" };
        connection.interrupt().await && connection.reset(end).await.is_ok()
    }

    fn rest(mut self) {
        self.connection.set_query_timeout(None);
        self.slot.database.idle.lock().push((self.connection, Instant::now()));
    }
}
