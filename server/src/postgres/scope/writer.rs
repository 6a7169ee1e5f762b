//! The connection of a write. It stands outside the snapshot of the query's reads.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Scope, cancelled};
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::options::Login;
use crate::postgres::pool::{Database, Pooled, Slot};

/// A connection with no transaction open. Dropping it cancels its statement and rolls back.
pub struct Writer {
    pooled: Pooled,
    /// The scope knows of it for as long as this lives.
    database: Arc<Target>,
}

/// The database of a write that is connected.
struct Target(Arc<Database>);

/// What a scope knows of its query's write.
#[derive(Default)]
pub struct Write {
    target: Mutex<Weak<Target>>,
    phase: Mutex<Phase>,
}

#[derive(Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Uncommitted,
    CommitSent,
}

impl Write {
    /// `None` unless the write is connected.
    pub fn database(&self) -> Option<Arc<Database>> {
        self.target.lock().upgrade().map(|target| Arc::clone(&target.0))
    }
}

impl Scope {
    /// Fails once the query is cancelled. Whoever cancels it asks `has_sent_commit` afterwards, on
    /// another thread, so in this order at least one of the two sees the other.
    pub(in crate::postgres) fn begin_commit(&self) -> Result<()> {
        *self.write.phase.lock() = Phase::CommitSent;
        if self.cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    /// Whether a write has sent COMMIT, after which cancelling it proves nothing.
    pub fn has_sent_commit(&self) -> bool {
        *self.write.phase.lock() == Phase::CommitSent
    }

    /// The write's connection, to be taken once its reads are opened. It waits its turn together
    /// with them. Reads that have begun and left no slot are ended.
    pub(in crate::postgres) async fn writer(
        self: &Arc<Self>,
        login: &Arc<Login>,
    ) -> Result<Writer> {
        self.unless_cancelled(async {
            let database = self.databases.get(login, None).await?;
            let mut connections = self.connections_to(&database).await;
            let mut slot = connections.take_slot();
            if slot.is_none() {
                drop(connections);
                self.finish_reading().await;
                connections = self.connections_to(&database).await;
                slot = connections.take_slot();
            }
            let slot = match slot {
                Some(slot) => slot,
                None => database.slot().await,
            };
            if login.init_statement.is_some() && connections.watch.open.any() {
                // It could wait for a lock that they hold.
                self.finish_reading().await;
            }
            let (database, watch) = (Arc::new(Target(database)), connections.watch.clone());
            drop(connections);
            *self.write.target.lock() = Arc::downgrade(&database);
            let mut pooled = slot.connect(login, None).await?;
            pooled.needs_reset = true;
            pooled.connection.watch(&watch);
            pooled.connection.query(&self.labelling(login, "SESSION")).await?;
            Ok(Writer { pooled, database })
        })
        .await
    }

    /// A slot on the write's database for work that can be left undone, while more than half of
    /// the cap is free.
    pub(in crate::postgres) fn spare_slot(&self) -> Option<Slot> {
        let database = self.write.database()?;
        (database.free_slots() > self.connection_cap() / 2).then(|| database.free_slot())?
    }

    /// Whether the query's reads can run while the writer is connected. On its own database they
    /// need slots, which this sets aside, and backends, of which a pooler may have only the one.
    /// Two init statements could want the same lock.
    pub(in crate::postgres) async fn reads_beside(self: &Arc<Self>, writer: &Writer) -> bool {
        let database = &writer.database.0;
        let logins = self.reads.logins_to(database);
        let initializes = |login: &Arc<Login>| login.init_statement.is_some();
        logins.is_empty()
            || !(writer.is_behind_pooler()
                || initializes(writer.login()) && logins.iter().any(initializes))
                && self.strategy.try_reading_beside_write()
                && self.connections_to(database).await.reserve(logins.len())
    }
}

impl Deref for Writer {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.pooled.connection
    }
}

impl DerefMut for Writer {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.pooled.connection
    }
}
