//! The server's connections: for each `database`, a cap and the idle ones.
//!
//! A [`Slot`] is the right to one connection. Idle connections hold no slot, but one is closed
//! whenever a new connection would take the total past the cap.

mod database;
mod slot;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::database::{Database, Need};
pub use self::slot::{Pooled, Slot};
use super::connection::{Connection, Identity, Route};
use super::options::{Address, Login, Target};
use crate::error::Result;

const IDLE_LIMIT: Duration = Duration::from_secs(30);

pub struct Databases {
    cap: usize,
    /// Addresses that lead to one database share its entry.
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
        self.all().iter().map(|database| database.status()).collect()
    }

    /// Returns once their backends have left.
    pub(super) async fn close_idle(&self) {
        close(
            self.all()
                .iter()
                .flat_map(|database| database.take_idle_beyond(Duration::ZERO))
                .collect(),
        )
        .await;
    }

    pub(super) fn cap(&self) -> usize {
        self.cap
    }

    /// The database that a login reaches. Only a connection can tell, so an address that is new
    /// costs one.
    pub(super) async fn get(
        self: &Arc<Self>,
        login: &Arc<Login>,
        route: Option<&Route>,
    ) -> Result<Arc<Database>> {
        let mut address = login.address.clone();
        if address.hosts.len() == 1 {
            address.target = Target::Any;
        }
        let unknown = self.entry(&address);
        if unknown.identity().is_some() {
            return Ok(unknown);
        }
        let slot = unknown.slot().await;
        let known = self.entry(&address);
        if known.identity().is_some() {
            return Ok(known);
        }
        let connection = unknown.open(login, route, Need::Required).await?;
        let known = self.recognise(address, &unknown, &connection.route().identity);
        match if Arc::ptr_eq(&known, &unknown) { Some(slot) } else { known.free_slot() } {
            Some(_slot) => known.adopt(connection).await,
            None => connection.close().await,
        }
        Ok(known)
    }

    fn entry(self: &Arc<Self>, address: &Address) -> Arc<Database> {
        let mut databases = self.databases.lock();
        let database = databases.entry(address.clone()).or_insert_with(|| {
            tokio::spawn(expire(Arc::downgrade(self), address.clone()));
            Database::new(self, address.to_string())
        });
        Arc::clone(database)
    }

    /// Points an address at the database of this identity, which is `new` if there is none yet.
    fn recognise(&self, address: Address, new: &Arc<Database>, found: &Identity) -> Arc<Database> {
        let mut databases = self.databases.lock();
        let known = databases.values().find(|known| known.identity().as_ref() == Some(found));
        let known = Arc::clone(known.unwrap_or(new));
        known.set_identity(found);
        databases.insert(address, Arc::clone(&known));
        known
    }

    fn all(&self) -> Vec<Arc<Database>> {
        self.databases.lock().values().unique_by(|it| Arc::as_ptr(it)).cloned().collect()
    }
}

async fn close(connections: Vec<Connection>) {
    futures::future::join_all(connections.into_iter().map(Connection::close)).await;
}

/// Closes a database's connections as they expire, and forgets its address once nothing uses it.
async fn expire(databases: Weak<Databases>, address: Address) {
    loop {
        tokio::time::sleep(IDLE_LIMIT / 6).await;
        let Some(databases) = databases.upgrade() else { return };
        let mut databases = databases.databases.lock();
        let Some(database) = databases.get(&address) else { return };
        tokio::spawn(close(database.take_idle_beyond(IDLE_LIMIT)));
        let addresses = databases.values().filter(|it| Arc::ptr_eq(it, database)).count();
        if Arc::strong_count(database) == addresses && !database.has_idle() {
            databases.remove(&address);
            return;
        }
    }
}
