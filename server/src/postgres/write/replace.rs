//! A plain overwrite, which puts a new table in the place of the old.

use super::table::{self, Table};
use super::{Batches, Task, create};
use crate::error::{Error, Result};
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Ident, Literal};

const DEPENDENT_OBJECTS: &str = "2BP01";
/// The version that brought `FOR TABLES IN SCHEMA`.
const PUBLISHES_SCHEMAS: u32 = 15;

/// Whether logical replication would send the rows of any new table beside this one. They go under
/// the name that the table has as they are written, and a subscriber halts at one that it lacks.
/// Output plugins other than PostgreSQL's own need no publication.
pub async fn is_replicated_by_name(connection: &mut Connection, table: &Table) -> Result<bool> {
    let mut sql = "SELECT 1 FROM pg_catalog.pg_publication WHERE puballtables \
                   UNION ALL SELECT 1 FROM pg_catalog.pg_replication_slots \
                   WHERE database = pg_catalog.current_database() AND plugin <> 'pgoutput'"
        .to_owned();
    if connection.server().major_version >= PUBLISHES_SCHEMAS {
        sql += &format!(
            " UNION ALL SELECT 1 FROM pg_catalog.pg_publication_namespace \
             JOIN pg_catalog.pg_namespace n ON n.oid = pnnspid WHERE nspname = {}",
            Literal::text(&table.schema)
        );
    }
    Ok(!connection.query(&sql).await?.is_empty())
}

/// The new table is built beside the old, which stays readable until the two are swapped.
pub async fn swap(
    task: &Task,
    connection: &mut Connection,
    old: &Table,
    batches: Batches,
) -> Result<u64> {
    let interim = format!("sparkgres_{}", uuid::Uuid::new_v4().simple());
    let new = format!("{}.{}", Ident::new(&old.schema), Ident::new(&interim));
    let steps = async {
        create::create(task, connection, &new).await?;
        let rows = task.fill_new(connection, &new, batches).await?;
        if is_replicated_by_name(connection, old).await? {
            return Err(table::changed(&task.options.table));
        }
        let name = Ident::new(&old.name);
        let swap = format!("DROP TABLE IF EXISTS {old}; ALTER TABLE {new} RENAME TO {name}");
        connection.query(&swap).await.map(|_| rows).map_err(advise_truncate)
    };
    steps.await.map_err(|error| error.map_message(|message| message.replace(&interim, &old.name)))
}

/// Leaves an empty table of the same name.
pub async fn recreate(task: &Task, connection: &mut Connection, old: &Table) -> Result<()> {
    connection.query(&format!("DROP TABLE IF EXISTS {old}")).await.map_err(advise_truncate)?;
    create::create(task, connection, &old.to_string()).await?;
    // Subscribers hear nothing of DROP, and would keep the old rows beside the new.
    connection.query(&format!("TRUNCATE {old}")).await.map(drop)
}

fn advise_truncate(error: Error) -> Error {
    if error.sql_state() != Some(DEPENDENT_OBJECTS) {
        return error;
    }
    error.map_message(|cause| {
        format!("{cause} To keep the table, set the option `truncate` to true.")
    })
}
