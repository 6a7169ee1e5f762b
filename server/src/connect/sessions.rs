//! The server's sessions, by user and id: opening, closing and expiry.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sparkgres_proto as pb;
use tokio_util::sync::CancellationToken;

use super::recent::Recent;
use super::session::{Session, invalid_handle, parse_handle};
use crate::error::{Class, Error, Result};
use crate::monitor::Activity;
use crate::plan::{self, Engine};

const MAX_USER_BYTES: usize = 1024;
/// How long after its stream has ended a client may still be reading, or about to reattach.
const READING_TIME: Duration = Duration::from_secs(5);
const EXPIRY_PERIOD: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct SessionLimits {
    pub count: usize,
    /// How long a session lives with no call and no operation.
    pub idle: Duration,
    /// How long an operation lives with no client attached.
    pub reattach: Duration,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    user: String,
    id: String,
}

/// The session that a request names.
pub struct Caller {
    key: Key,
    /// The server's id for the session, if the client has seen one.
    observed: Option<String>,
}

impl Caller {
    pub fn new(user: Option<&pb::UserContext>, id: &str, observed: Option<&str>) -> Result<Self> {
        parse_handle(id)?;
        let user = user.map(|user| user.user_id.clone()).unwrap_or_default();
        if user.len() > MAX_USER_BYTES {
            let cause = format!("Its user id is longer than {MAX_USER_BYTES} bytes.");
            return Err(invalid_handle("INVALID_HANDLE.FORMAT", id, &cause));
        }
        let observed = observed.filter(|id| !id.is_empty()).map(Into::into);
        Ok(Self { key: Key { user, id: id.into() }, observed })
    }
}

pub struct Sessions {
    engine: Arc<Engine>,
    pub activity: Arc<Activity>,
    /// Cancels the queries that are no session's operations.
    pub stopping: CancellationToken,
    limits: SessionLimits,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    open: HashMap<Key, Arc<Session>>,
    /// A client must learn that its settings and views are gone, not get an empty session.
    closed: Recent<Key>,
}

impl Table {
    fn find(&self, caller: &Caller) -> Result<Option<Arc<Session>>> {
        let Caller { key, observed } = caller;
        if self.closed.contains(key) {
            let cause = "The session was stopped, or was idle for too long. Create a new one.";
            return Err(invalid_handle("INVALID_HANDLE.SESSION_CLOSED", &key.id, cause));
        }
        let session = self.open.get(key);
        if observed.is_some() && observed.as_ref() != session.map(|session| &session.server_id) {
            let cause = "The server has restarted. Create a new session.";
            return Err(invalid_handle("INVALID_HANDLE.SESSION_CHANGED", &key.id, cause));
        }
        Ok(session.inspect(|session| session.touch()).cloned())
    }
}

impl Sessions {
    pub fn new(engine: Arc<Engine>, activity: Arc<Activity>, limits: SessionLimits) -> Self {
        Self {
            engine,
            activity,
            stopping: CancellationToken::new(),
            limits,
            table: Mutex::default(),
        }
    }

    /// The caller's session, which its first call creates.
    pub fn open(&self, caller: Caller) -> Result<Arc<Session>> {
        let mut table = self.table.lock();
        if let Some(session) = table.find(&caller)? {
            return Ok(session);
        }
        if table.open.len() >= self.limits.count {
            let message = format!(
                "The server has {} sessions, which is its limit (--max-sessions). End one with \
                 spark.stop(), or wait for an idle one to expire.",
                self.limits.count
            );
            return Err(Error::plain(Class::Spark, message));
        }
        tracing::debug!(session = caller.key.id, "session opened");
        let state = plan::Session::new(self.engine.clone());
        let session = Arc::new(Session::new(caller.key.id.clone(), caller.key.user.clone(), state));
        table.open.insert(caller.key, session.clone());
        Ok(session)
    }

    pub fn existing(&self, caller: Caller) -> Result<Arc<Session>> {
        self.table.lock().find(&caller)?.ok_or_else(|| {
            invalid_handle("INVALID_HANDLE.SESSION_NOT_FOUND", &caller.key.id, "No such session.")
        })
    }

    /// The caller's session, or else an empty one that is not kept.
    pub fn existing_or_passing(&self, caller: Caller) -> Result<Arc<Session>> {
        let found = self.table.lock().find(&caller)?;
        let Key { user, id } = caller.key;
        let passing = || Arc::new(Session::new(id, user, plan::Session::new(self.engine.clone())));
        Ok(found.unwrap_or_else(passing))
    }

    /// Closes the caller's session, if it is open, and returns it.
    pub fn close(&self, caller: Caller, allow_reconnect: bool) -> Option<Arc<Session>> {
        let mut table = self.table.lock();
        let session = table.open.remove(&caller.key)?;
        if !allow_reconnect {
            table.closed.insert(caller.key);
        }
        drop(table);
        session.close();
        Some(session)
    }

    pub fn count(&self) -> usize {
        self.table.lock().open.len()
    }

    /// Whether a query runs, or a client is still fetching a result.
    pub fn is_busy(&self) -> bool {
        self.activity.running_count() > 0
            || self.table.lock().open.values().any(|session| session.was_read_within(READING_TIME))
    }

    pub fn close_all(&self) {
        self.stopping.cancel();
        let open = std::mem::take(&mut self.table.lock().open);
        open.values().for_each(|session| session.close());
    }

    /// Frees abandoned operations and idle sessions, for as long as it is polled.
    pub async fn expire_forever(self: &Arc<Self>) {
        let period = (self.limits.idle.min(self.limits.reattach) / 10).min(EXPIRY_PERIOD);
        loop {
            tokio::time::sleep(period).await;
            // Dropping a session drops its views' plans, which needs the stack of a worker.
            let sessions = self.clone();
            if let Err(error) = tokio::spawn(async move { sessions.expire() }).await {
                tracing::error!(%error, "sessions could not be expired");
            }
        }
    }

    fn expire(&self) {
        let mut table = self.table.lock();
        let idle = |_: &Key, session: &mut Arc<Session>| {
            session.abandon_detached(self.limits.reattach);
            // A call in progress holds a reference.
            if Arc::strong_count(session) > 1 || session.has_operations() {
                session.touch();
            }
            session.idle_time() > self.limits.idle
        };
        let expired: Vec<_> = table.open.extract_if(idle).collect();
        for (key, _) in &expired {
            tracing::info!(session = key.id, "idle session closed");
            table.closed.insert(key.clone());
        }
        drop(table);
    }
}
