//! A DBA's `statement_timeout`, applied to the time that a write makes no progress.
//!
//! Spark sends a statement for each row, and we send one for them all. So PostgreSQL's limit is
//! lifted, and a wait for a lock gets it instead. PostgreSQL is silent while it works through the
//! rows that it has been sent, so it gets the limit once for each of them. Where it reports its
//! progress row by row, a write that is stuck ends sooner.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use super::Task;
use super::spare::Spare;
use crate::error::{Error, Result};
use crate::postgres::connection::{Connection, no_progress};

/// For the rest of the transaction.
pub async fn lift(connection: &mut Connection) -> Result<()> {
    let limits = connection.server().limits;
    let Some(limit) = limits.statement_timeout else { return Ok(()) };
    let for_locks = limit.min(limits.lock_timeout.unwrap_or(limit)).as_millis();
    let sql = format!("SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = {for_locks}");
    connection.query(&sql).await.map(drop)
}

/// Lets PostgreSQL be silent for as long as this many rows may take.
pub fn allow(connection: &mut Connection, rows: u64) {
    let rows = u32::try_from(rows.max(1)).unwrap_or(u32::MAX);
    let limit = connection.server().limits.statement_timeout;
    connection.set_progress_timeout(limit.map(|limit| limit.saturating_mul(rows)));
}

/// Resolves if the connection's COPY, which has been `given` so many rows, stops moving. COPY counts
/// rows one by one only if the table has a BEFORE INSERT trigger for each row (type 7).
pub fn stuck<'a>(
    writer: &Connection,
    task: &Task,
    given: &'a AtomicU64,
) -> impl Future<Output = Error> + use<'a> {
    let watched = writer.server().limits.statement_timeout.zip(Spare::beside(writer, task));
    let sql = format!(
        "SELECT tuples_processed, bytes_processed FROM pg_catalog.pg_stat_progress_copy \
         JOIN pg_catalog.pg_stat_activity USING (pid) \
         WHERE pid = {} AND wait_event IS DISTINCT FROM 'ClientRead' AND EXISTS ( \
         SELECT FROM pg_catalog.pg_trigger \
         WHERE tgrelid = relid AND tgtype & 7 = 7 AND tgenabled IN ('O', 'A'))",
        writer.process_id()
    );
    async move {
        if let Some((limit, spare)) = watched {
            let (mut last, mut since) = (None, Instant::now());
            while let ((), Ok(rows)) =
                (tokio::time::sleep(limit / 2).await, spare.query(&sql).await)
            {
                let now = rows.and_then(|mut rows| rows.pop());
                let done = now.as_ref().and_then(|row| row.first()?.as_ref()?.parse::<u64>().ok());
                if now != last || done.is_none_or(|done| done >= given.load(Ordering::SeqCst)) {
                    (last, since) = (now, Instant::now());
                } else if since.elapsed() >= limit {
                    return no_progress(limit);
                }
            }
        }
        std::future::pending().await
    }
}
