//! The one kind of change that a snapshot does not hide. A table that is truncated, rewritten or
//! replaced after the snapshot is taken, and before the query locks it, reads as empty.

use crate::error::{Class, Error, Result};
use crate::postgres::connection::Row;

pub const SERIALIZATION_FAILURE: &str = "40001";
/// The tables that this transaction has locked, and whose file is not the one that `pg_class` names
/// under the snapshot. The functions see the present. Numbers below 16384 are PostgreSQL's own.
pub const REWRITTEN: &str = "\
    SELECT relation::pg_catalog.regclass FROM pg_catalog.pg_lock_status() \
    WHERE pid = pg_catalog.pg_backend_pid() AND locktype = 'relation' AND relation >= 16384 \
    AND CASE WHEN pg_catalog.pg_relation_filenode(relation) IS DISTINCT FROM \
    (SELECT NULLIF(relfilenode, 0) FROM pg_catalog.pg_class WHERE oid = relation) \
    THEN (pg_catalog.pg_identify_object(1259, relation, 0)).type IN ('table', 'materialized view') \
    END";

/// Takes the answer to [`REWRITTEN`], asked after a statement while its tables are still locked.
pub fn check_not_rewritten(rewritten: Vec<Row>) -> Result<()> {
    match rewritten.into_iter().flatten().flatten().next() {
        None => Ok(()),
        Some(table) => {
            let message = format!(
                "The table {table} was truncated, rewritten or replaced while the query ran, so its \
                 rows are not those of the query's snapshot. Run it again."
            );
            Err(Error::plain(Class::Spark, message).with_sql_state(SERIALIZATION_FAILURE))
        }
    }
}
