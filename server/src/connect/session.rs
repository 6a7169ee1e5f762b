//! One client's session: its state in the engine, its operations and its latest long errors.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use uuid::Uuid;

use super::operation::Operation;
use super::recent::Recent;
use crate::error::{Class, Error, Result};
use crate::plan;

const KEPT_ERRORS: usize = 20;

pub struct Session {
    pub id: String,
    /// As the client states it.
    pub user: String,
    /// Differs after a restart, which is how the client notices one.
    pub server_id: String,
    pub state: Arc<plan::Session>,
    /// Whether a JVM client has used it.
    pub has_jvm_client: AtomicBool,
    last_used: Mutex<Instant>,
    operations: Mutex<Operations>,
    errors: Mutex<VecDeque<(String, Error)>>,
}

#[derive(Default)]
struct Operations {
    live: HashMap<Uuid, Arc<Operation>>,
    /// A request that arrives again after its operation is gone must not run again.
    removed: Recent<Uuid>,
    closed: bool,
}

impl Operations {
    fn find(&self, id: Uuid) -> Result<Option<Arc<Operation>>> {
        if self.closed || self.removed.contains(&id) {
            let cause = "The operation was released, or its client was away for too long.";
            let id = id.to_string();
            return Err(invalid_handle("INVALID_HANDLE.OPERATION_ABANDONED", &id, cause));
        }
        Ok(self.live.get(&id).cloned())
    }

    fn remove(&mut self, id: Uuid) {
        self.removed.insert(id);
        if let Some(operation) = self.live.remove(&id) {
            operation.interrupt();
        }
    }
}

impl Session {
    pub fn new(id: String, user: String, state: Arc<plan::Session>) -> Self {
        Self {
            id,
            user,
            server_id: Uuid::new_v4().to_string(),
            state,
            has_jvm_client: AtomicBool::new(false),
            last_used: Mutex::new(Instant::now()),
            operations: Mutex::default(),
            errors: Mutex::default(),
        }
    }

    pub fn touch(&self) {
        *self.last_used.lock() = Instant::now();
    }

    pub fn idle_time(&self) -> Duration {
        self.last_used.lock().elapsed()
    }

    /// Adds an operation, unless one has its id already: then that one is returned.
    pub fn register(&self, operation: &Arc<Operation>) -> Result<Option<Arc<Operation>>> {
        let mut operations = self.operations.lock();
        let earlier = operations.find(operation.id)?;
        if earlier.is_none() {
            operations.live.insert(operation.id, operation.clone());
        }
        Ok(earlier)
    }

    pub fn operation(&self, id: &str) -> Result<Arc<Operation>> {
        self.operations.lock().find(parse_handle(id)?)?.ok_or_else(|| {
            invalid_handle("INVALID_HANDLE.OPERATION_NOT_FOUND", id, "No such operation.")
        })
    }

    pub fn has_operations(&self) -> bool {
        !self.operations.lock().live.is_empty()
    }

    pub fn was_read_within(&self, time: Duration) -> bool {
        self.operations.lock().live.values().any(|operation| operation.detached_time() < time)
    }

    /// Forgets an operation, and cancels it if it still runs.
    pub fn remove(&self, id: Uuid) {
        self.operations.lock().remove(id);
    }

    /// Cancels the chosen operations, and returns the ids of those that were running.
    pub fn interrupt(&self, chosen: impl Fn(&Operation) -> bool) -> Vec<String> {
        let operations = self.operations.lock();
        let stopped = operations.live.values().filter(|op| chosen(op) && op.interrupt());
        stopped.map(|operation| operation.id.to_string()).collect()
    }

    pub fn abandon_detached(&self, timeout: Duration) {
        let mut operations = self.operations.lock();
        let detached = operations.live.values().filter(|op| op.is_abandoned(timeout));
        for id in detached.map(|operation| operation.id).collect::<Vec<_>>() {
            tracing::info!(operation = %id, "operation abandoned by its client");
            operations.remove(id);
        }
    }

    pub fn close(&self) {
        self.operations.lock().closed = true;
        self.interrupt(|_| true);
    }

    /// Returns the id by which [`Self::kept_error`] finds the error.
    pub fn keep_error(&self, error: Error) -> String {
        let id = Uuid::new_v4().to_string();
        let mut errors = self.errors.lock();
        errors.push_front((id.clone(), error));
        errors.truncate(KEPT_ERRORS);
        id
    }

    pub fn kept_error(&self, id: &str) -> Option<Error> {
        self.errors.lock().iter().find(|(kept, _)| kept == id).map(|(_, error)| error.clone())
    }
}

/// Sessions and operations are named by UUIDs.
pub fn parse_handle(handle: &str) -> Result<Uuid> {
    Uuid::try_parse(handle)
        .map_err(|_| invalid_handle("INVALID_HANDLE.FORMAT", handle, "It must be a UUID."))
}

pub fn invalid_handle(condition: &'static str, handle: &str, cause: &str) -> Error {
    Error::new(Class::Spark, condition, format!("The handle {handle} is invalid. {cause}"))
        .with_parameter("handle", handle)
        .with_sql_state("HY000")
}
