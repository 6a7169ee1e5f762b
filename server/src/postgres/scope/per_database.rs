//! A query's connections to one database: the slots that it waited for, and those of each login.
//!
//! With more logins than slots, the logins that do not hold the snapshot take turns.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::per_login::{Kind, Lease, LoginConnections, RETRY};
use super::reads::Request;
use super::snapshot::{Snapshot, Snapshots, no_backend};
use super::{Role, SERIALIZATION_FAILURE};
use crate::error::{Class, Error, Result};
use crate::postgres::connection::Watch;
use crate::postgres::options::Login;
use crate::postgres::pool::{Database, Need, Pooled, Slot};

/// How long a query that has connections waits for one more, or for a lock in an init statement.
const WAIT_LIMIT: Duration = Duration::from_secs(10);

pub struct DatabaseConnections {
    pub database: Arc<Database>,
    /// The query's connections to the database, the write's too.
    pub watch: Watch,
    snapshots: Snapshots,
    /// Until their connections take them.
    slots: Mutex<Vec<Slot>>,
    logins: Mutex<Vec<Arc<LoginConnections>>>,
    /// Connections whose init statement has run, each with whether that wrote, until they join the
    /// snapshot. It is locked while one does.
    initialized: tokio::sync::Mutex<Vec<(Pooled, bool)>>,
}

impl DatabaseConnections {
    pub fn new(database: Arc<Database>, slots: Vec<Slot>, snapshots: Snapshots) -> Arc<Self> {
        let (watch, logins, initialized) = Default::default();
        Arc::new(Self { database, watch, snapshots, slots: slots.into(), logins, initialized })
    }

    /// A slot that the query waited for, or else one that it need not wait for.
    pub fn take_slot(&self) -> Option<Slot> {
        let reserved = self.slots.lock().pop();
        reserved.or_else(|| self.database.free_slot())
    }

    /// Whether it now has this many slots for reads that have not begun.
    pub fn reserve(&self, count: usize) -> bool {
        let mut slots = self.slots.lock();
        let missing = count.saturating_sub(slots.len());
        slots.extend(std::iter::from_fn(|| self.database.free_slot()).take(missing));
        slots.len() >= count && self.logins.lock().is_empty()
    }

    /// `None` before the login has connected, and `Some(None)` if it takes no more connections.
    pub fn shared_snapshot(&self, login: &Arc<Login>) -> Option<Option<Snapshot>> {
        self.of_login(login).map(|connections| connections.shared_snapshot())
    }

    /// Whether one of its connections may be waiting for another, through somebody else's lock.
    pub fn may_block_itself(&self) -> bool {
        self.watch.silent.any() && self.watch.open.count() > 1
    }

    /// Makes its idle connections give up their locks.
    pub fn unlock(&self) {
        self.logins.lock().iter().for_each(LoginConnections::unlock);
    }

    pub(super) async fn lease(&self, request: &Request<'_>, need: Need) -> Result<Option<Lease>> {
        loop {
            if let Some(connections) = self.of_login(request.login) {
                match connections.lease(request, need).await? {
                    None if need == Need::Required => continue,
                    lease => return Ok(lease),
                }
            }
            let mut initialized = self.initialized.lock().await;
            if self.of_login(request.login).is_some() {
                continue;
            }
            let own = initialized.iter().position(|(it, _)| it.connection.login() == request.login);
            let (mut pooled, wrote) = match own {
                Some(own) => initialized.swap_remove(own),
                None => self.connect(self.slot(&mut initialized, request).await?, request).await?,
            };
            if self.logins.lock().is_empty() && request.scope.role == Role::Server {
                // What an init statement writes must be older than the snapshot.
                let is_early =
                    |login: &&Arc<Login>| login.init_statement.is_some() && *login != request.login;
                let named = request.scope.reads.logins_to(&self.database);
                for login in named.iter().filter(is_early) {
                    let Some(slot) = self.take_slot() else { break };
                    initialized.push(self.connect(slot, &Request { login, ..*request }).await?);
                }
            }
            // A pooler may have no backend but those that the query has already.
            let may_queue = pooled.connection.is_behind_pooler() && self.watch.open.count() > 1;
            let limit = if may_queue { WAIT_LIMIT } else { Duration::MAX };
            let joined = tokio::time::timeout(limit, self.snapshots.join(&mut pooled, request));
            let (snapshot, holds) = joined.await.map_err(|_| no_backend())??;
            let connections = LoginConnections::new(self, request, snapshot, holds, wrote);
            self.logins.lock().push(Arc::clone(&connections));
            return Ok(Some(connections.check_out(pooled, Kind::Main, request)));
        }
    }

    fn of_login(&self, login: &Arc<Login>) -> Option<Arc<LoginConnections>> {
        self.logins.lock().iter().find(|connections| connections.login == *login).cloned()
    }

    /// A slot for another login. The query may hold others, so it does not wait for long.
    async fn slot(&self, unused: &mut Vec<(Pooled, bool)>, request: &Request<'_>) -> Result<Slot> {
        loop {
            if let Some(slot) = self.take_slot() {
                return Ok(slot);
            }
            if let Some(pooled) = self.retire_login().or_else(|| Some(unused.pop()?.0)) {
                return Ok(Slot::of(pooled).await);
            }
            if self.logins.lock().iter().all(|connections| connections.holds_snapshot) {
                break;
            }
            tokio::time::sleep(RETRY).await;
        }
        if self.logins.lock().len() >= request.scope.connection_cap() {
            let message = "This query reads one database under logins that differ, which takes two \
                           connections at once. Raise the server's `--max-connections`, or give \
                           its reads the same connection options.";
            return Err(Error::plain(Class::Spark, message).with_sql_state("53300"));
        }
        tokio::time::timeout(WAIT_LIMIT, self.database.slot()).await.map_err(|_| {
            let message = "The query came to need another connection, and `--max-connections` \
                           left none free. Run it again.";
            Error::plain(Class::Spark, message).with_sql_state(SERIALIZATION_FAILURE)
        })
    }

    fn retire_login(&self) -> Option<Pooled> {
        let mut logins = self.logins.lock();
        let (at, pooled) =
            logins.iter().enumerate().find_map(|(at, it)| Some((at, it.retire()?)))?;
        logins.remove(at);
        Some(pooled)
    }

    async fn connect(&self, slot: Slot, request: &Request<'_>) -> Result<(Pooled, bool)> {
        let route = self.snapshots.route(&request.login.address).await;
        let mut pooled = slot.open(request.login, route.as_ref(), Need::Required).await?;
        // The lock that it waits for could be one that the query holds until it ends.
        let lock_timeout =
            (self.watch.open.any() || request.scope.role == Role::Worker).then_some(WAIT_LIMIT);
        pooled.connection.set_query_timeout(request.timeout);
        pooled.connection.watch(&self.watch);
        let wrote = pooled.initialize(lock_timeout).await?;
        Ok((pooled, wrote))
    }
}
