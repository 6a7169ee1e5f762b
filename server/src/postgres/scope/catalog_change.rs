//! The changes that a snapshot does not hide.
//!
//! PostgreSQL finds a statement's tables, their partitions and their files as they are now, and
//! only their rows as they were. So a table that is truncated or swapped after the snapshot is
//! taken reads as empty, and a partition that is attached in mid-scan is read in part. After each
//! statement, while its tables are still locked, they are compared with the snapshot's catalog.

use crate::error::{Class, Error, Result};
use crate::postgres::connection::{Connection, Row};
use crate::postgres::sql::Literal;

pub const SERIALIZATION_FAILURE: &str = "40001";
/// Gives a row unless it is plain that nothing has changed. It is cheap, and follows every
/// statement. Numbers below 16384 are PostgreSQL's own.
pub const CATALOG_MAY_HAVE_CHANGED: &str = "\
    SELECT FROM pg_catalog.pg_lock_status() \
    WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation' AND relation >= 16384 \
    AND (SELECT xmax = 0 AND NOT relhassubclass \
    AND (SELECT xmax = 0 FROM pg_catalog.pg_namespace WHERE oid = relnamespace) \
    FROM pg_catalog.pg_class WHERE oid = relation) IS NOT TRUE LIMIT 1";
/// A condition that leaves out the partitions that were created after the snapshot. Without it, a
/// long scan could not end on a table that gains partitions all the time.
pub const OLDER_THAN_SNAPSHOT: &str =
    "tableoid <= (SELECT pg_catalog.max(oid) FROM pg_catalog.pg_class)";

/// Takes the answer to [`CATALOG_MAY_HAVE_CHANGED`]. `parent` names the table that the statement read, if
/// it did so with [`OLDER_THAN_SNAPSHOT`].
pub async fn check_catalog(
    connection: &mut Connection,
    suspicion: &[Row],
    parent: Option<&str>,
) -> Result<()> {
    if suspicion.is_empty() {
        return Ok(());
    }
    let parent = parent.map_or_else(|| "NULL".to_owned(), |name| Literal::text(name).to_string());
    let sql = include_str!("catalog_change.sql").replace("$1", &parent);
    let mut cells = connection.query(&sql).await?.into_iter().flatten().flatten();
    let (Some(table), Some(change)) = (cells.next(), cells.next()) else { return Ok(()) };
    Err(changed(&table, &change))
}

/// Takes the names of the relations that are not as they were when a view was expanded.
pub fn check_views(names: &[Row]) -> Result<()> {
    names
        .iter()
        .flatten()
        .flatten()
        .next()
        .map_or(Ok(()), |name| Err(changed(name, "was redefined")))
}

fn changed(table: &str, change: &str) -> Error {
    let message = format!(
        "The table {table} {change} while the query ran, so its rows are not those of the query's \
         snapshot. Run it again."
    );
    Error::plain(Class::Spark, message).with_sql_state(SERIALIZATION_FAILURE)
}
