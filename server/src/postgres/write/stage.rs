//! Where rows wait in PostgreSQL for one `INSERT ... SELECT`. A stage lives and dies with its
//! transaction.

use std::fmt;

use futures::TryStreamExt;
use itertools::Itertools;

use super::Batches;
use super::load::{self, Load};
use crate::error::Result;
use crate::postgres::codec::encode::{CopyFormat, Destination, ESCAPES, RowEncoder};
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Ident, Literal};

pub const TABLE: &str = "sparkgres_stage";
/// A setting of the transaction, which lists its large objects with a comma before each.
const OBJECTS: &str = "sparkgres.stage";

pub enum Stage {
    Temporary,
    /// For a user who may not create temporary tables. Large objects need no privilege; each holds
    /// lines of COPY's text, and this query takes them apart.
    LargeObjects(String),
}

impl Stage {
    pub async fn create(connection: &mut Connection, load: &mut Load<'_>) -> Result<Self> {
        if !load.table.may_use_temp {
            load.encoder.format = CopyFormat::Text;
            connection.query(&format!("SET LOCAL {OBJECTS} = ''")).await?;
            return Ok(Self::LargeObjects(parsing_query(load)));
        }
        let columns = load.columns.iter().zip(&load.encoder.columns).map(|(column, sent)| {
            let collation = column.collation.iter().filter(|_| sent.type_name == column.type_name);
            let collation = collation.map(|name| format!(" COLLATE {name}")).join("");
            format!("{} {}{collation}", Ident::new(&column.name), sent.type_name)
        });
        let sql = format!("CREATE TEMP TABLE {TABLE} ({}) ON COMMIT DROP", { columns }.join(", "));
        connection.query(&sql).await?;
        Ok(Self::Temporary)
    }

    pub async fn fill(
        &self,
        connection: &mut Connection,
        encoder: &RowEncoder,
        mut batches: Batches,
    ) -> Result<u64> {
        if let Self::Temporary = self {
            return load::copy(connection, &self.to_string(), false, encoder, batches, None).await;
        }
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows() as u64;
            for chunk in encoder.chunks(&batch)? {
                let lines = Literal::text(String::from_utf8_lossy(&chunk?));
                let sql = format!(
                    "SELECT pg_catalog.set_config('{OBJECTS}', pg_catalog.concat(\
                     pg_catalog.current_setting('{OBJECTS}'), ',', \
                     pg_catalog.lo_from_bytea(0, pg_catalog.convert_to({lines}, 'UTF8'))), true) = ''"
                );
                connection.query(&sql).await?;
            }
        }
        Ok(rows)
    }

    pub async fn discard(self, connection: &mut Connection) -> Result<()> {
        if let Self::LargeObjects(_) = self {
            let objects = objects();
            let sql = format!("SELECT pg_catalog.sum(pg_catalog.lo_unlink(object)) FROM {objects}");
            connection.query(&sql).await?;
        }
        Ok(())
    }
}

/// As an item of `FROM` that lacks its alias.
impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Temporary => write!(f, "pg_temp.{TABLE}"),
            Self::LargeObjects(query) => write!(f, "({query})"),
        }
    }
}

fn objects() -> String {
    format!(
        "pg_catalog.unnest(pg_catalog.string_to_array(\
         pg_catalog.substr(pg_catalog.current_setting('{OBJECTS}'), 2), ',')::oid[]) AS object"
    )
}

fn parsing_query(load: &Load) -> String {
    let columns = load.columns.iter().zip(&load.encoder.columns).zip(1..);
    let mut columns = columns.map(|((column, Destination { type_name, .. }), position)| {
        let text = ESCAPES.iter().fold(format!("fields[{position}]"), |text, (byte, escape)| {
            let (escape, plain) = (Literal::text(*escape), Literal::text(char::from(*byte)));
            format!("pg_catalog.replace({text}, {escape}, {plain})")
        });
        let is_converted = *type_name == column.type_name;
        let ty = if is_converted { column.unconstrained_type() } else { type_name.clone() };
        format!("CAST({text} AS {ty}) AS {}", Ident::new(&column.name))
    });
    // A tab is added to each line, because splitting an empty one would give no field.
    format!(
        "SELECT {} FROM {}, pg_catalog.unnest(pg_catalog.string_to_array(pg_catalog.left(\
         pg_catalog.replace(pg_catalog.convert_from(pg_catalog.lo_get(object), 'UTF8'), \
         E'\\n', E'\\t\\n'), -1), E'\\n')) AS line, \
         pg_catalog.string_to_array(line, E'\\t', E'\\\\N') AS fields",
        columns.join(", "),
        objects()
    )
}
