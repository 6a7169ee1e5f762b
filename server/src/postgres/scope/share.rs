//! A query's connections to one database, all in transactions that see one snapshot.
//!
//! The first connection of each login is kept until the query ends, and the very first exports the
//! snapshot. Extra connections only add speed: whatever stops one leaves the work to the kept one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use scopeguard::ScopeGuard;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Anchor, Request};
use crate::error::{Class, Error, Result};
use crate::postgres::connection::Connection;
use crate::postgres::options::Login;
use crate::postgres::pool::{Database, Gauge, Pooled, Slot};
use crate::postgres::sql::Literal;

/// How often a partition that waits for one of the query's connections looks for a free slot.
const RETRY: Duration = Duration::from_millis(50);
pub const LOCK_NOT_AVAILABLE: &str = "55P03";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Required,
    /// Only if one can be had without waiting.
    Optional,
}

pub struct Share {
    pub database: Arc<Database>,
    opening: tokio::sync::Mutex<Opening>,
}

struct Opening {
    /// The slot that the query waited for, until its first connection takes it.
    slot: Option<Slot>,
    snapshot: Option<Snapshot>,
    lanes: Vec<Arc<Lane>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    name: String,
    pub anchor: Anchor,
}

/// The connections of one login.
struct Lane {
    database: Arc<Database>,
    login: Arc<Login>,
    /// Held by the first in line.
    turn: tokio::sync::Mutex<()>,
    /// The query's partitions that have no connection yet.
    waiting: Gauge,
    /// Each with whether it is the kept one.
    idle: Mutex<Vec<(Pooled, bool)>>,
    returned: Notify,
    no_extras: AtomicBool,
    lost: AtomicBool,
}

impl Share {
    pub fn new(database: Arc<Database>, slot: Option<Slot>) -> Arc<Self> {
        let opening = Opening { slot, snapshot: None, lanes: Vec::new() };
        Arc::new(Self { database, opening: opening.into() })
    }

    /// A worker's, which sees the snapshot that the server holds.
    pub(super) fn importing(database: Arc<Database>, snapshot: Snapshot) -> Arc<Self> {
        let opening = Opening { slot: None, snapshot: Some(snapshot), lanes: Vec::new() };
        Arc::new(Self { database, opening: opening.into() })
    }

    pub(super) async fn snapshot(&self) -> Option<Snapshot> {
        self.opening.lock().await.snapshot.clone()
    }

    /// The slot that the query waited for, or else one that it need not wait for.
    pub(super) async fn first_slot(&self) -> Slot {
        self.opening.lock().await.slot.take().unwrap_or_else(|| self.database.slot_now())
    }

    /// Whether the query's reads have a connection, or now a slot for one.
    pub(super) async fn reserve(&self) -> bool {
        let mut opening = self.opening.lock().await;
        if opening.lanes.is_empty() && opening.slot.is_none() {
            opening.slot = self.database.free_slot();
        }
        opening.slot.is_some() || !opening.lanes.is_empty()
    }

    pub(super) async fn lease(&self, request: &Request<'_>, need: Need) -> Result<Option<Lease>> {
        let mut opening = self.opening.lock().await;
        let lane = opening.lanes.iter().find(|lane| lane.login == *request.login);
        if let Some((lane, snapshot)) = lane.cloned().zip(opening.snapshot.clone()) {
            drop(opening);
            return lane.lease(request, snapshot, need).await;
        }
        let slot = opening.slot.take().unwrap_or_else(|| self.database.slot_now());
        let pooled = begin(slot, request, &mut opening.snapshot, true).await?;
        let lane = Arc::new(Lane {
            database: Arc::clone(&self.database),
            login: Arc::clone(request.login),
            turn: tokio::sync::Mutex::default(),
            waiting: request.waiting.clone(),
            idle: Mutex::default(),
            returned: Notify::new(),
            no_extras: AtomicBool::new(false),
            lost: AtomicBool::new(false),
        });
        opening.lanes.push(Arc::clone(&lane));
        Ok(Some(lane.lend(pooled, true, request)))
    }
}

impl Lane {
    async fn lease(
        self: Arc<Self>,
        request: &Request<'_>,
        snapshot: Snapshot,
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
                if let Some((pooled, kept)) = idle {
                    return Ok(Some(self.lend(pooled, kept, request)));
                }
                match self.takes_extras().then(|| self.database.free_slot()).flatten() {
                    Some(slot) => break slot,
                    None if need == Need::Optional => return Ok(None),
                    None => drop(tokio::time::timeout(RETRY, self.returned.notified()).await),
                }
            };
            drop(turn);
            match snapshot
                .anchor
                .extra(begin(slot, request, &mut Some(snapshot.clone()), false))
                .await
            {
                Ok(pooled) => return Ok(Some(self.lend(pooled, false, request))),
                Err(error) => {
                    tracing::warn!(%error, "reading on with fewer connections");
                    self.no_extras.store(true, Ordering::SeqCst);
                }
            }
        }
    }

    fn takes_extras(&self) -> bool {
        !self.no_extras.load(Ordering::SeqCst) && !self.database.is_wanted()
    }

    fn lend(self: &Arc<Self>, mut pooled: Pooled, kept: bool, request: &Request<'_>) -> Lease {
        pooled.connection.set_query_timeout(request.timeout);
        scopeguard::guard(Leased { pooled, kept, lane: Arc::clone(self) }, Leased::give_back)
    }
}

/// Starts a transaction that imports the snapshot, or exports one if there is none yet.
async fn begin(
    slot: Slot,
    request: &Request<'_>,
    snapshot: &mut Option<Snapshot>,
    kept: bool,
) -> Result<Pooled> {
    let mut sql = String::from("BEGIN ISOLATION LEVEL REPEATABLE READ");
    if request.login.read_only {
        sql += " READ ONLY";
    }
    sql += &match snapshot {
        Some(snapshot) => format!("; SET TRANSACTION SNAPSHOT {}", Literal::text(&snapshot.name)),
        None => "; SELECT pg_catalog.pg_export_snapshot()".to_owned(),
    };
    sql += "; SET LOCAL extra_float_digits = 3; SET LOCAL idle_in_transaction_session_timeout = 0";
    if request.stable_order {
        sql +=
            "; SET LOCAL synchronize_seqscans = off; SET LOCAL max_parallel_workers_per_gather = 0";
    }
    // At PostgreSQL's default threshold, compiling a statement takes longer than it saves.
    sql += "; SELECT pg_catalog.set_config('jit_above_cost', '1e7', true) \
            WHERE pg_catalog.current_setting('jit_above_cost') = '100000'";
    sql += &format!("; {}", request.labelling);
    if !kept || request.on_worker {
        // It could queue behind DDL that waits for another of the query's connections, which
        // PostgreSQL cannot see as a deadlock.
        sql += "; SET LOCAL lock_timeout = '1s'";
    }
    if kept {
        // Cancelling a statement must not end the transaction that holds the snapshot.
        sql += "; SAVEPOINT reading";
    }
    let route = snapshot.as_ref().map(|snapshot| &snapshot.anchor.route);
    let mut pooled = slot.connect(request.login, route, request.timeout).await?;
    pooled.needs_reset = true;
    pooled.until_reset = Some(request.transactions.token());
    let rows = pooled.connection.query(&sql).await?;
    if snapshot.is_none() {
        let exported = rows.into_iter().flatten().flatten().next();
        let name = exported.ok_or_else(|| Error::internal("No snapshot was exported."))?;
        *snapshot = Some(Snapshot { name, anchor: Anchor::of(&pooled.connection) });
    }
    Ok(pooled)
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

    fn give_back(mut self) {
        let needed = self.kept || (self.lane.waiting.any() && self.lane.takes_extras());
        if needed && self.connection().is_ready() {
            self.rest();
        } else if let (true, Ok(runtime)) = (self.kept, tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                let connection = self.connection();
                if connection.interrupt().await
                    && connection.query("ROLLBACK TO reading").await.is_ok()
                {
                    return self.rest();
                }
                self.lane.lost.store(true, Ordering::SeqCst);
                self.lane.returned.notify_one();
            });
        }
    }

    fn rest(self) {
        self.lane.idle.lock().push((self.pooled, self.kept));
        self.lane.returned.notify_one();
    }
}
