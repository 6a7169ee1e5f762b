//! The connections of a query's reads: waiting for the first, leasing them, and ending them all.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::per_database::DatabaseConnections;
use super::per_login::{Kind, Lease};
use super::snapshot::Snapshots;
use super::stall::{self, Flow};
use super::{Role, Scope};
use crate::error::{Error, Result};
use crate::meter::{self, Phase};
use crate::postgres::connection::Connection;
use crate::postgres::options::{Login, ReadOptions};
use crate::postgres::pool::{Database, Need, Pooled};

/// How long a connection waits for a lock, if another can do its work.
const EXTRA_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a read waits for a lock, if the query's own write could be the cause.
const BESIDE_WRITE_LOCK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Reads {
    /// The logins that they have named so far.
    pub logins: Mutex<Vec<(Arc<Login>, Arc<Database>)>>,
    pub admitted: tokio::sync::Mutex<Admitted>,
    pub flow: Flow,
    /// Those that are open.
    pub transactions: TaskTracker,
    /// Stops the scans that are running.
    stop: Mutex<CancellationToken>,
}

/// What a query has once its turn has come. It is empty until then.
#[derive(Default)]
pub struct Admitted {
    pub databases: Vec<Arc<DatabaseConnections>>,
    pub snapshots: Snapshots,
}

impl Admitted {
    pub fn connections_to(&mut self, database: &Arc<Database>) -> Arc<DatabaseConnections> {
        let known = self.databases.iter().find(|own| Arc::ptr_eq(&own.database, database));
        known.cloned().unwrap_or_else(|| {
            let new =
                DatabaseConnections::new(Arc::clone(database), Vec::new(), self.snapshots.clone());
            self.databases.push(Arc::clone(&new));
            new
        })
    }
}

impl Reads {
    pub fn logins_to(&self, database: &Arc<Database>) -> Vec<Arc<Login>> {
        let logins = self.logins.lock();
        let here = logins.iter().filter(|(_, own)| Arc::ptr_eq(own, database));
        here.map(|(login, _)| Arc::clone(login)).collect()
    }
}

impl Scope {
    pub(in crate::postgres) fn flow(&self) -> &Flow {
        &self.reads.flow
    }

    /// Keeps the snapshot, as a running scan does, until it is dropped.
    pub fn keep_snapshot(&self) -> impl Send + use<> {
        self.flow().reading.enter()
    }

    /// Ends the transactions of the query's reads, and with them their locks.
    pub async fn finish_reading(&self) {
        let Reads { stop, admitted, transactions, .. } = &self.reads;
        std::mem::take(&mut *stop.lock()).cancel();
        *admitted.lock().await = Admitted::default();
        transactions.close();
        transactions.wait().await;
    }

    /// Resolves when the scans that run now are no longer needed.
    pub(in crate::postgres) fn reading_finished(&self) -> impl Future<Output = ()> + use<> {
        self.reads.stop.lock().clone().cancelled_owned()
    }

    /// A connection for a short look at the catalog, which starts no snapshot.
    pub(in crate::postgres) async fn borrow(
        self: &Arc<Self>,
        options: &ReadOptions,
    ) -> Result<Borrowed> {
        let database = self.database(&options.login).await?;
        if self.reads.admitted.lock().await.databases.is_empty() && self.write.database().is_none()
        {
            let slot = database.slot().await;
            return slot.connect(&options.login, options.query_timeout).await.map(Borrowed::Pooled);
        }
        self.lease(options).await.map(Borrowed::Leased)
    }

    /// A connection that sees the query's snapshot.
    pub(in crate::postgres) async fn lease(
        self: &Arc<Self>,
        options: &ReadOptions,
    ) -> Result<Lease> {
        let lease = self.lease_for(options, Need::Required).await?;
        lease.ok_or_else(|| Error::internal("A required connection was not given."))
    }

    pub(in crate::postgres) async fn lease_for(
        self: &Arc<Self>,
        options: &ReadOptions,
        need: Need,
    ) -> Result<Option<Lease>> {
        let connections = self.connections_to(&self.database(&options.login).await?).await;
        let _waiting = (self.flow().waiting.enter(), meter::waiting(Phase::Connection));
        let request = self.request(&connections.database, &options.login, options.query_timeout);
        connections.lease(&request, need).await
    }

    pub(super) fn request<'a>(
        &'a self,
        database: &Arc<Database>,
        login: &'a Arc<Login>,
        timeout: Option<Duration>,
    ) -> Request<'a> {
        let beside_write = self.write.database().is_some_and(|it| Arc::ptr_eq(&it, database));
        Request { scope: self, login, timeout, beside_write }
    }

    /// Notes that the query reads with this login.
    pub(super) async fn database(&self, login: &Arc<Login>) -> Result<Arc<Database>> {
        let known = |all: &[(Arc<Login>, Arc<Database>)]| {
            all.iter().find(|(own, _)| own == login).map(|(_, database)| Arc::clone(database))
        };
        if let Some(database) = known(&self.reads.logins.lock()) {
            return Ok(database);
        }
        let database = self.databases.get(login, None).await?;
        let mut all = self.reads.logins.lock();
        Ok(known(&all).unwrap_or_else(|| {
            all.push((Arc::clone(login), Arc::clone(&database)));
            database
        }))
    }

    /// The first call waits for a slot for each login of each database, as far as the cap goes.
    pub(super) async fn connections_to(
        self: &Arc<Self>,
        database: &Arc<Database>,
    ) -> Arc<DatabaseConnections> {
        let mut admitted = self.reads.admitted.lock().await;
        if admitted.databases.is_empty() {
            let mut all =
                self.reads.logins.lock().iter().map(|(_, it)| Arc::clone(it)).collect_vec();
            all.push(Arc::clone(database));
            all.sort_by_key(Arc::as_ptr);
            all.dedup_by(|a, b| Arc::ptr_eq(a, b));
            let mut databases = Vec::new();
            // A query that holds a connection must not wait for another.
            for database in all.into_iter().filter(|_| self.write.database().is_none()) {
                let count = self.reads.logins_to(&database).len().clamp(1, self.connection_cap());
                let slots = database.slots(count).await;
                databases.push(DatabaseConnections::new(
                    database,
                    slots,
                    admitted.snapshots.clone(),
                ));
            }
            admitted.databases = databases;
            tokio::spawn(stall::watch(Arc::downgrade(self)));
        }
        admitted.connections_to(database)
    }
}

/// What opening a connection for a read depends on.
pub struct Request<'a> {
    pub scope: &'a Scope,
    pub login: &'a Arc<Login>,
    pub timeout: Option<Duration>,
    /// Whether the query's write has a connection to the same database.
    pub beside_write: bool,
}

impl Request<'_> {
    pub fn lock_timeout(&self, kind: Kind) -> Option<Duration> {
        match (kind, self.scope.role) {
            (Kind::Main, Role::Server) => self.beside_write.then_some(BESIDE_WRITE_LOCK_TIMEOUT),
            _ => Some(EXTRA_LOCK_TIMEOUT),
        }
    }
}

pub enum Borrowed {
    Pooled(Pooled),
    Leased(Lease),
}

impl Deref for Borrowed {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        match self {
            Self::Pooled(pooled) => &pooled.connection,
            Self::Leased(lease) => &lease.pooled.connection,
        }
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Connection {
        match self {
            Self::Pooled(pooled) => &mut pooled.connection,
            Self::Leased(lease) => lease.connection(),
        }
    }
}
