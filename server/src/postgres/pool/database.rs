//! One database's slots and idle connections.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Databases, PoolStatus, Slot, close};
use crate::error::Result;
use crate::meter::{self, Phase};
use crate::postgres::connection::{Connection, Destination, Identity, Route, is_full};
use crate::postgres::gauge::{Counted, Gauge};
use crate::postgres::options::{Login, Target};

/// A connection that answered this recently is not pinged. One that has been silent for longer may
/// have been dropped by a firewall, which only a ping's time limit shows.
const JUST_USED: Duration = Duration::from_secs(1);
/// How often a server that is full is asked again, and for how long.
const RETRY: Duration = Duration::from_millis(100);
const RETRY_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Required,
    /// Only if a connection can be had without waiting.
    Optional,
}

pub struct Database {
    pool: Weak<Databases>,
    /// The first address that led to it.
    name: String,
    /// What its newest connection reached.
    identity: Mutex<Option<Identity>>,
    cap: usize,
    slots: Arc<Semaphore>,
    waiting: Gauge,
    pub(super) busy: Gauge,
    /// Oldest first, each with when it was given back.
    idle: Mutex<Vec<(Connection, Instant)>>,
}

impl Database {
    pub(super) fn new(pool: &Arc<Databases>, name: String) -> Arc<Self> {
        let (cap, pool) = (pool.cap, Arc::downgrade(pool));
        let slots = Arc::new(Semaphore::new(cap));
        let (identity, waiting, busy, idle) = Default::default();
        Arc::new(Self { pool, name, identity, cap, slots, waiting, busy, idle })
    }

    pub(super) fn status(&self) -> PoolStatus {
        let (busy, waiting) = (self.busy.count(), self.waiting.count());
        let open = busy + self.idle.lock().len();
        PoolStatus { database: self.name.clone(), open, busy, waiting, cap: self.cap }
    }

    pub(super) fn identity(&self) -> Option<Identity> {
        self.identity.lock().clone()
    }

    pub(super) fn set_identity(&self, identity: &Identity) {
        *self.identity.lock() = Some(identity.clone());
    }

    /// Waits its turn.
    pub async fn slot(self: &Arc<Self>) -> Slot {
        let _waiting = (self.waiting.enter(), meter::waiting(Phase::Connection));
        Slot::new(self, Arc::clone(&self.slots).acquire_owned().await.ok())
    }

    /// Waits its turn for all of them at once. `count` is at most the cap.
    pub async fn slots(self: &Arc<Self>, count: usize) -> Vec<Slot> {
        let _waiting = (self.waiting.enter(), meter::waiting(Phase::Connection));
        let all = Arc::clone(&self.slots).acquire_many_owned(count as u32).await;
        let mut all = all.ok();
        (0..count).map(|_| Slot::new(self, all.as_mut().and_then(|all| all.split(1)))).collect()
    }

    pub fn free_slot(self: &Arc<Self>) -> Option<Slot> {
        let permit = Arc::clone(&self.slots).try_acquire_owned().ok()?;
        Some(Slot::new(self, Some(permit)))
    }

    pub fn free_slots(&self) -> usize {
        self.slots.available_permits()
    }

    /// A free slot for a connection that another process opens. It counts as busy.
    pub async fn slot_for_worker(self: &Arc<Self>) -> Option<(Slot, Counted)> {
        let slot = self.free_slot()?;
        self.close_surplus().await;
        Some((slot, self.busy.enter()))
    }

    /// Whether a query waits for a connection.
    pub fn is_wanted(&self) -> bool {
        self.waiting.any()
    }

    /// An idle connection, or else a new one, for the holder of a slot.
    pub(super) async fn connection(
        &self,
        login: &Arc<Login>,
        route: Option<&Route>,
        need: Need,
    ) -> Result<Connection> {
        let to = &Destination::new(login, route);
        // An init statement must not be repeated, and a server's role may have changed.
        let needs_ping =
            login.init_statement.is_some() || matches!(login.address.target, Target::Only(_));
        while let Some((mut connection, since)) = self.take_idle(login, to) {
            if !needs_ping && since.elapsed() < JUST_USED {
                connection.check_on_first_use(route);
                return Ok(connection);
            }
            if connection.ping().await {
                return Ok(connection);
            }
        }
        self.close_surplus().await;
        let connection = self.open(login, route, need).await?;
        self.set_identity(&connection.route().identity);
        Ok(connection)
    }

    /// If the server, the database or the role has no room, it may be our own connections that
    /// fill it. The idle ones are closed, and the busy ones waited for.
    pub(super) async fn open(
        &self,
        login: &Arc<Login>,
        route: Option<&Route>,
        need: Need,
    ) -> Result<Connection> {
        let _opening = meter::waiting(Phase::Connection);
        let deadline = Instant::now() + RETRY_LIMIT;
        let mut waiting = Vec::new();
        loop {
            let neighbours = self.neighbours();
            let taken = neighbours.iter().map(|database| database.cap - database.free_slots());
            let others_were_busy = taken.sum::<usize>() > 1;
            let error = match Connection::open(login, &Destination::new(login, route)).await {
                Err(error)
                    if is_full(&error) && need == Need::Required && Instant::now() < deadline =>
                {
                    error
                }
                outcome => return outcome,
            };
            let idle =
                neighbours.iter().flat_map(|database| database.take_idle_beyond(Duration::ZERO));
            let idle: Vec<_> = idle.collect();
            if !idle.is_empty() {
                close(idle).await;
            } else if others_were_busy {
                waiting.clear();
                waiting.extend(neighbours.iter().map(|database| database.waiting.enter()));
                tokio::time::sleep(RETRY).await;
            } else {
                return Err(error);
            }
        }
    }

    /// The databases that may be on the same server: all, until we know which that is.
    fn neighbours(&self) -> Vec<Arc<Self>> {
        let mut all = self.pool.upgrade().map(|pool| pool.all()).unwrap_or_default();
        if let Some(own) = self.identity() {
            all.retain(|other| other.identity().is_none_or(|other| other.started == own.started));
        }
        all
    }

    /// Takes in a connection, for the holder of a slot.
    pub(super) async fn adopt(&self, connection: Connection) {
        self.close_surplus().await;
        self.put_idle(connection);
    }

    pub(super) fn put_idle(&self, connection: Connection) {
        self.idle.lock().push((connection, Instant::now()));
    }

    pub(super) fn has_idle(&self) -> bool {
        !self.idle.lock().is_empty()
    }

    /// Those that have been idle for longer than this.
    pub(super) fn take_idle_beyond(&self, time: Duration) -> Vec<Connection> {
        let mut idle = self.idle.lock();
        idle.extract_if(.., |(_, since)| since.elapsed() >= time).map(|(it, _)| it).collect()
    }

    fn take_idle(&self, login: &Arc<Login>, to: &Destination<'_>) -> Option<(Connection, Instant)> {
        let mut idle = self.idle.lock();
        let newest = idle
            .iter()
            .rposition(|(connection, _)| connection.login() == login && to.admits(connection))?;
        Some(idle.remove(newest))
    }

    async fn close_surplus(&self) {
        let surplus = {
            let mut idle = self.idle.lock();
            (idle.len() > self.slots.available_permits()).then(|| idle.remove(0).0)
        };
        close(surplus.into_iter().collect()).await;
    }
}
