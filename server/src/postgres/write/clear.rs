//! Emptying a table for `truncate=true`, so that no reader finds it empty.
//!
//! TRUNCATE takes the old rows even from older snapshots, which see the new ones only if those are
//! frozen. Where they cannot be, DELETE stands in for it, provided that it has the same effect.

use super::table::Table;
use crate::error::Result;
use crate::postgres::connection::Connection;

/// The bits of `pg_trigger.tgtype` for DELETE and for TRUNCATE.
const REMOVAL_EVENTS: u8 = 8 | 32;

pub async fn truncate(connection: &mut Connection, table: &Table, cascade: bool) -> Result<()> {
    let cascade = if cascade { " CASCADE" } else { "" };
    connection.query(&format!("TRUNCATE {}{cascade}", table.own_rows())).await.map(drop)
}

pub async fn delete(connection: &mut Connection, table: &Table) -> Result<()> {
    connection.query(&format!("DELETE FROM {}", table.own_rows())).await.map(drop)
}

/// Foreign keys that refer to the table count among its triggers. A published table may refuse
/// DELETE for want of a replica identity.
pub async fn delete_is_alike(connection: &mut Connection, table: &Table) -> Result<bool> {
    if !table.is_heap() && !table.is_partitioned() {
        return Ok(false);
    }
    let oid = table.oid;
    let sql = format!(
        "WITH tree (oid) AS (SELECT {oid}::oid \
           UNION SELECT relid::oid FROM pg_catalog.pg_partition_tree({oid}::oid)) \
         SELECT 1 WHERE pg_catalog.has_table_privilege({oid}::oid, 'DELETE') \
         AND NOT pg_catalog.row_security_active({oid}::oid) \
         AND NOT EXISTS (SELECT FROM pg_catalog.pg_rewrite WHERE ev_class = {oid}::oid AND ev_type = '4') \
         AND NOT EXISTS (SELECT FROM pg_catalog.pg_trigger JOIN tree ON tree.oid = tgrelid \
           WHERE tgtype & {REMOVAL_EVENTS} <> 0) \
         AND NOT EXISTS (SELECT FROM pg_catalog.pg_publication, \
           pg_catalog.pg_get_publication_tables(pubname::text) JOIN tree ON tree.oid = relid)"
    );
    Ok(!connection.query(&sql).await?.is_empty())
}
