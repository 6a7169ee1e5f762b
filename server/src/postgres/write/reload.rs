//! `truncate=true`: empties a table and loads it, and builds its indexes afterwards where it can.
//!
//! Building an index by a sort is several times quicker than adding rows to it one by one.
//! `reload.sql` finds those that can be dropped and made again as they were. If any step of that
//! fails, the load is made again with the indexes in place, and so ends as it always would have.

use itertools::Itertools;

use super::load::Load;
use super::table::Table;
use super::{Task, clear};
use crate::error::Result;
use crate::postgres::connection::Connection;
use crate::postgres::spool::Spool;

/// Fewer rows gain too little to be worth new indexes.
const LEAST_ROWS: u64 = 50_000;
/// The class of SQLSTATE for a cancel request, a time limit and a shutdown.
const INTERVENTION: &str = "57";
/// `pg_dump` takes its snapshot before its locks, and fails on an index that is replaced in between.
const DUMPS: &str = "SELECT 1 FROM pg_catalog.pg_stat_activity \
                     WHERE datname = pg_catalog.current_database() AND application_name = 'pg_dump'";

pub async fn reload(
    task: &Task,
    connection: &mut Connection,
    table: &Table,
    rows: &Spool,
) -> Result<u64> {
    // A build is silent, which `socketTimeout` would take for a lost connection.
    let may_pay = rows.count() >= LEAST_ROWS && task.options.login.socket_timeout.is_none();
    if may_pay && Load::plan(task, table)?.can_freeze() {
        connection.query("SAVEPOINT reload").await?;
        if let Some(count) = load_then_index(task, connection, table, rows).await? {
            return Ok(count);
        }
        connection.query("ROLLBACK TO reload").await?;
    }
    clear::truncate(connection, table, task.options.cascade).await?;
    Load::plan(task, table)?.run(task, connection, true, rows.batches()?).await
}

/// `None` if what it has done must be undone.
async fn load_then_index(
    task: &Task,
    connection: &mut Connection,
    table: &Table,
    rows: &Spool,
) -> Result<Option<u64>> {
    // This also locks the indexes, so their definitions stay as they are read.
    clear::truncate(connection, table, task.options.cascade).await?;
    let listing = include_str!("reload.sql").replace("$1", &table.oid.to_string());
    let listing = format!("{listing} AND NOT EXISTS ({DUMPS}) ORDER BY i.indexrelid");
    let indexes = connection.query(&listing).await?;
    let column = |at: usize| indexes.iter().filter_map(|row| row.get(at)?.clone()).collect_vec();
    let (drops, builds) = (column(0), column(1));
    if !drops.is_empty() && !succeeds(connection, &drops.join("; ")).await? {
        return Ok(None);
    }
    let count = Load::plan(task, table)?.run(task, connection, true, rows.batches()?).await?;
    if builds.is_empty() {
        return Ok(Some(count));
    }
    for build in &builds {
        if !succeeds(connection, build).await? {
            return Ok(None);
        }
    }
    connection.query("SELECT pg_catalog.pg_stat_clear_snapshot()").await?;
    Ok(connection.query(DUMPS).await?.is_empty().then_some(count))
}

async fn succeeds(connection: &mut Connection, sql: &str) -> Result<bool> {
    match connection.query(sql).await {
        Err(error)
            if !connection.is_broken()
                && error.sql_state().is_some_and(|state| !state.starts_with(INTERVENTION)) =>
        {
            tracing::debug!(%error, "a table is loaded with its indexes in place");
            Ok(false)
        }
        outcome => outcome.map(|_| true),
    }
}
