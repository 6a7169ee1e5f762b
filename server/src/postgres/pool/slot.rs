//! The right to one connection, and the connection while it is in use.

use std::sync::Arc;
use std::time::Duration;

use scopeguard::ScopeGuard;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{Database, Need};
use crate::error::Result;
use crate::postgres::connection::{Connection, Purpose, Route};
use crate::postgres::gauge::Counted;
use crate::postgres::options::Login;

/// Bounds how long a changed password or role setting goes unnoticed.
const AGE_LIMIT: Duration = Duration::from_secs(600);
const RESET_LIMIT: Duration = Duration::from_secs(10);

pub struct Slot {
    database: Arc<Database>,
    /// Only a closed semaphore gives none, and ours are never closed.
    _permit: Option<OwnedSemaphorePermit>,
}

impl Slot {
    pub(super) fn new(database: &Arc<Database>, permit: Option<OwnedSemaphorePermit>) -> Self {
        Self { database: Arc::clone(database), _permit: permit }
    }

    /// A live connection on which the login's init statement has run.
    pub async fn connect(self, login: &Arc<Login>, timeout: Option<Duration>) -> Result<Pooled> {
        let mut pooled = self.open(login, None, Need::Required).await?;
        pooled.connection.set_query_timeout(timeout);
        pooled.initialize(None).await?;
        Ok(pooled)
    }

    /// A live connection that is yet to be initialized. With a `route`, it is to that very server.
    /// Its first request must be one that can be repeated.
    pub async fn open(
        self,
        login: &Arc<Login>,
        route: Option<&Route>,
        need: Need,
    ) -> Result<Pooled> {
        let connection = self.database.connection(login, route, need).await?;
        let _busy = self.database.busy.enter();
        let in_use = InUse { connection, needs_reset: false, until_reset: None, _busy, slot: self };
        Ok(scopeguard::guard(in_use, InUse::give_back))
    }

    /// Gives a connection back to its pool, and keeps its slot.
    pub async fn of(pooled: Pooled) -> Self {
        ScopeGuard::into_inner(pooled).release().await
    }
}

/// A connection that returns to its pool when dropped.
pub type Pooled = ScopeGuard<InUse, fn(InUse)>;

pub struct InUse {
    pub connection: Connection,
    /// Set before running anything that could change the session.
    pub needs_reset: bool,
    /// Marks a read, and is dropped once its transaction has ended.
    pub until_reset: Option<TaskTrackerToken>,
    _busy: Counted,
    slot: Slot,
}

impl InUse {
    /// Runs the login's init statement, and returns whether that may have written.
    pub async fn initialize(&mut self, lock_timeout: Option<Duration>) -> Result<bool> {
        let login = Arc::clone(self.connection.login());
        let Some(statement) = &login.init_statement else { return Ok(false) };
        self.needs_reset = true;
        self.connection.initialize(statement, lock_timeout).await.map_err(|error| {
            error.map_message(|cause| format!("The `sessionInitStatement` failed. {cause}"))
        })
    }

    fn give_back(mut self) {
        self.connection.end_use();
        let connection = &self.connection;
        let is_clean = !self.needs_reset && connection.is_ready() && !connection.in_transaction();
        if is_clean && connection.age() < AGE_LIMIT {
            self.slot.database.put_idle(self.connection);
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { drop(self.release().await) });
        }
    }

    async fn release(mut self) -> Slot {
        let purpose = if self.until_reset.is_some() { Purpose::Read } else { Purpose::Other };
        let connection = &mut self.connection;
        connection.end_use();
        let reset = async {
            connection.interrupt().await && connection.reset(purpose).await.unwrap_or(false)
        };
        let is_new = tokio::time::timeout(RESET_LIMIT, reset).await.unwrap_or(false);
        match is_new && self.connection.age() < AGE_LIMIT {
            true => self.slot.database.put_idle(self.connection),
            false => self.connection.close().await,
        }
        self.slot
    }
}
