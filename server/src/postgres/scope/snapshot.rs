//! A query's snapshots, one for each database, and the transactions that see them.
//!
//! A database is known by what its connections report, so two spellings of its address share one.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::per_login::Kind;
use super::reads::Request;
use crate::error::{Class, Error, Result};
use crate::postgres::connection::{Connection, Route};
use crate::postgres::options::{Address, Target};
use crate::postgres::pool::Pooled;
use crate::postgres::sql::Literal;

/// A pooler with no backend to spare queues a connection until the query's first one lets go.
const POOLER_TIMEOUT: Duration = Duration::from_secs(2);
/// A function that is forbidden, not supported or missing.
const EXPORT_REFUSED: [&str; 3] = ["42501", "0A000", "42883"];

/// A snapshot, as one login reaches it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Snapshot {
    /// `None` if the server would not export it.
    name: Option<String>,
    /// The login's other connections must reach the same server.
    pub route: Route,
    behind_pooler: bool,
}

impl Snapshot {
    fn seen_by(connection: &Connection, name: Option<String>) -> Self {
        let (route, behind_pooler) = (connection.route().clone(), connection.is_behind_pooler());
        Self { name, route, behind_pooler }
    }

    pub fn is_exported(&self) -> bool {
        self.name.is_some()
    }

    /// Gives up on an extra connection that would keep the query waiting for itself.
    pub async fn extra<T>(&self, connecting: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = if self.behind_pooler { POOLER_TIMEOUT } else { Duration::MAX };
        let outcome = tokio::time::timeout(limit, connecting).await;
        outcome.unwrap_or_else(|_| Err(no_backend()))
    }

    /// Starts a transaction that sees it.
    pub(super) async fn import(
        &self,
        pooled: &mut Pooled,
        request: &Request<'_>,
        kind: Kind,
    ) -> Result<()> {
        let Some(name) = &self.name else {
            let message = "PostgreSQL refuses `pg_export_snapshot()`, so this query cannot read one \
                           database under several logins. Use one login, or grant that function.";
            return Err(Error::plain(Class::Spark, message));
        };
        let import = format!("SET TRANSACTION SNAPSHOT {}", Literal::text(name));
        begin(pooled, request, &import, kind).await.map(drop)
    }
}

#[derive(Clone, Default)]
pub struct Snapshots(Arc<tokio::sync::Mutex<Vec<(Address, Snapshot)>>>);

impl Snapshots {
    /// A worker's, which the server holds.
    pub fn held_elsewhere(snapshots: Vec<(Address, Snapshot)>) -> Self {
        Self(Arc::new(snapshots.into()))
    }

    /// The server that the query already reads, if this address may lead there.
    pub async fn route(&self, wanted: &Address) -> Option<Route> {
        let leads_there = |(address, snapshot): &&(Address, Snapshot)| {
            address.database == wanted.database
                && wanted.hosts.contains(&snapshot.route.host)
                && [Target::Any, address.target].contains(&wanted.target)
        };
        let snapshots = self.0.lock().await;
        let same = snapshots.iter().find(|(address, _)| address == wanted);
        same.or_else(|| snapshots.iter().find(leads_there)).map(|(_, it)| it.route.clone())
    }

    /// Starts the transaction of a login's first connection. Also returns whether it holds the
    /// snapshot, as the first to reach its database does.
    pub(super) async fn join(
        &self,
        pooled: &mut Pooled,
        request: &Request<'_>,
    ) -> Result<(Snapshot, bool)> {
        let mut snapshots = self.0.lock().await;
        if !snapshots.is_empty() {
            // A dead connection would be replaced by one to a server of another identity.
            pooled.connection.query("").await?;
        }
        let identity = &pooled.connection.route().identity;
        let known = snapshots.iter().find(|(_, known)| known.route.identity == *identity);
        let (name, holds) = match known {
            Some((_, known)) => {
                known.import(pooled, request, Kind::Main).await?;
                (known.name.clone(), false)
            }
            None => (export(pooled, request).await?, true),
        };
        let snapshot = Snapshot::seen_by(&pooled.connection, name);
        snapshots.push((request.login.address.clone(), snapshot.clone()));
        Ok((snapshot, holds))
    }
}

pub fn no_backend() -> Error {
    let message = "The pooler has no backend free for another connection of this query.";
    Error::plain(Class::Spark, message).with_sql_state("53300")
}

async fn export(pooled: &mut Pooled, request: &Request<'_>) -> Result<Option<String>> {
    match begin(pooled, request, "SELECT pg_catalog.pg_export_snapshot()", Kind::Main).await {
        Err(error) if error.sql_state().is_some_and(|state| EXPORT_REFUSED.contains(&state)) => {
            pooled.connection.query("ROLLBACK").await?;
            begin(pooled, request, "SELECT NULL", Kind::Main).await.map(|_| None)
        }
        outcome => outcome,
    }
}

/// Returns the value that the statement `first` gives.
async fn begin(
    pooled: &mut Pooled,
    request: &Request<'_>,
    first: &str,
    kind: Kind,
) -> Result<Option<String>> {
    let access = if request.login.read_only { " READ ONLY" } else { "" };
    let mut sql = format!("BEGIN ISOLATION LEVEL REPEATABLE READ{access}; {first}");
    sql += "; SET LOCAL extra_float_digits = 3; SET LOCAL idle_in_transaction_session_timeout = 0";
    if request.scope.strategy.keeps_order_stable() {
        sql +=
            "; SET LOCAL synchronize_seqscans = off; SET LOCAL max_parallel_workers_per_gather = 0";
    }
    // At PostgreSQL's default threshold, compiling a statement takes longer than it saves.
    sql += "; SELECT pg_catalog.set_config('jit_above_cost', '1e7', true) \
            WHERE pg_catalog.current_setting('jit_above_cost') = '100000'";
    sql += &format!("; {}", request.scope.labelling(request.login, "LOCAL"));
    if let Some(limit) = request.lock_timeout(kind) {
        let limit = limit.min(pooled.connection.server().limits.lock_timeout.unwrap_or(limit));
        sql += &format!("; SET LOCAL lock_timeout = {}", limit.as_millis());
    }
    if kind == Kind::Main {
        // Cancelling a statement must not end the transaction that holds the snapshot.
        sql += "; SAVEPOINT reading";
    }
    pooled.needs_reset = true;
    pooled.until_reset = Some(request.scope.reads.transactions.token());
    Ok(pooled.connection.query(&sql).await?.into_iter().flatten().next().flatten())
}
