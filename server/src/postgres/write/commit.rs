//! Ending a write, and learning its outcome when the answer to COMMIT is lost.
//!
//! PostgreSQL can say whether a transaction id committed. But an id that never reached the disk, or
//! the standby, is given to somebody else after a crash or a failover. So "committed" is believed
//! only from the server that ran the write, and only if that has not crashed since.

use std::sync::Arc;
use std::time::Duration;

use crate::error::{Class, Error, Result};
use crate::postgres::Scope;
use crate::postgres::connection::Connection;
use crate::postgres::options::Login;
use crate::postgres::scope::Writer;
use crate::postgres::sql::Literal;

/// How long PostgreSQL is asked what became of a transaction.
const INQUIRY: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);
/// The classes of SQLSTATE that tell of the connection or the server, and not of the transaction. A
/// pooler may send one for a backend that it has lost, and stay connected.
const INCONCLUSIVE: [&str; 4] = ["08", "57", "58", "XX"];
const STARTED: &str = "pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())";
/// Recovery from a backend's crash keeps the postmaster, but resets all statistics.
const RECOVERED: &str =
    "pg_catalog.date_part('epoch', pg_catalog.pg_stat_get_bgwriter_stat_reset_time())";

/// What tells our transaction from another with its id.
struct Transaction {
    id: String,
    server_started: String,
    began: String,
}

enum Outcome {
    Committed,
    RolledBack,
    /// The id may be another transaction's.
    Unknowable,
}

pub async fn commit(scope: &Arc<Scope>, mut writer: Writer) -> Result<()> {
    let transaction = Transaction::finish(&mut writer).await?;
    writer.set_query_timeout(None);
    writer.set_progress_timeout(None);
    scope.begin_commit()?;
    let cause = match writer.query("COMMIT").await {
        Ok(_) => return Ok(()),
        Err(refusal) if !writer.is_broken() && is_conclusive(&refusal) => return Err(refusal),
        Err(cause) => cause,
    };
    let login = Arc::clone(writer.login());
    drop(writer);
    let advice = match tokio::time::timeout(INQUIRY, transaction.inquire(scope, &login)).await {
        Ok(Outcome::Committed) => return Ok(()),
        Ok(Outcome::RolledBack) => {
            return Err(cause.map_message(|cause| format!("{cause} The write was rolled back.")));
        }
        Ok(Outcome::Unknowable) => "PostgreSQL has crashed, restarted or failed over.".to_owned(),
        Err(_) => format!("Its transaction id was {}.", transaction.id),
    };
    let message = format!(
        "The outcome of COMMIT is unknown: the write is either whole or absent. Look at the table \
         before running it again. {advice} {}",
        cause.message()
    );
    Err(Error::plain(Class::Spark, message).with_sql_state("08007"))
}

fn is_conclusive(error: &Error) -> bool {
    error
        .sql_state()
        .is_some_and(|state| !INCONCLUSIVE.iter().any(|class| state.starts_with(class)))
}

impl Transaction {
    /// Does all that is left before COMMIT.
    async fn finish(connection: &mut Connection) -> Result<Self> {
        // Deferred constraints are checked while a failure or an interrupt still means a rollback.
        // With `synchronous_commit` off, a crash could undo a write that had reported success.
        let sql = format!(
            "SET CONSTRAINTS ALL IMMEDIATE; \
             SELECT pg_catalog.txid_current(), {STARTED}, \
             pg_catalog.date_part('epoch', pg_catalog.now()), \
             CASE pg_catalog.current_setting('synchronous_commit') WHEN 'off' \
             THEN pg_catalog.set_config('synchronous_commit', 'local', true) END"
        );
        let mut cells = connection.query(&sql).await?.into_iter().flatten().flatten();
        match (cells.next(), cells.next(), cells.next()) {
            (Some(id), Some(server_started), Some(began)) => Ok(Self { id, server_started, began }),
            _ => Err(Error::internal("The transaction has no id.")),
        }
    }

    /// Asks until it has an answer.
    async fn inquire(&self, scope: &Arc<Scope>, login: &Arc<Login>) -> Outcome {
        loop {
            match async { self.ask(&mut *scope.writer(login).await?).await }.await {
                Ok(Some(outcome)) => return outcome,
                Ok(None) | Err(_) => tokio::time::sleep(PAUSE).await,
            }
        }
    }

    /// `None` while the transaction is still running.
    async fn ask(&self, connection: &mut Connection) -> Result<Option<Outcome>> {
        let [id, started, began] = [&self.id, &self.server_started, &self.began].map(Literal::text);
        // `txid_status` refuses an id that has not been given out, as after a crash that lost ours.
        let sql = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; \
             SELECT {STARTED} = {started}, {RECOVERED} < {began}, \
             CASE WHEN pg_catalog.pg_is_in_recovery() THEN NULL \
             WHEN {id} < pg_catalog.txid_current() THEN pg_catalog.txid_status({id}) \
             ELSE 'aborted' END"
        );
        let rows = connection.query(&sql).await?;
        let cells: Vec<_> = rows.iter().flatten().map(Option::as_deref).collect();
        let [Some("t"), uncrashed, Some(status)] = cells.as_slice() else {
            return Ok(Some(Outcome::Unknowable));
        };
        Ok(match (*status, *uncrashed == Some("t")) {
            ("committed", true) => {
                await_standbys(connection).await?;
                Some(Outcome::Committed)
            }
            ("aborted", _) => Some(Outcome::RolledBack),
            (_, false) => Some(Outcome::Unknowable),
            _ => None,
        })
    }
}

/// A backend that is ended while it waits for synchronous standbys has committed on this server
/// alone. A later commit waits for all WAL before it, provided that it has written some.
async fn await_standbys(connection: &mut Connection) -> Result<()> {
    let sql = "SELECT pg_catalog.lo_unlink(pg_catalog.lo_create(0)) \
               WHERE pg_catalog.current_setting('synchronous_standby_names') <> ''";
    connection.query(sql).await?;
    connection.query("COMMIT").await.map(drop)
}
