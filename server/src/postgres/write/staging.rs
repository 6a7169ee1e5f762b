//! Where rows wait in PostgreSQL for one `INSERT ... SELECT`. The staging area lives and dies with its
//! transaction.

use std::fmt;

use futures::TryStreamExt;
use itertools::Itertools;

use super::Batches;
use super::load::{self, Load};
use crate::error::{Error, Result};
use crate::postgres::codec::encode::{CopyFormat, Destination, ESCAPES, RowEncoder};
use crate::postgres::connection::Connection;
use crate::postgres::sql::{Ident, Literal};

pub const TABLE: &str = "sparkgres_stage";
/// The lines that are written to a large object at once, and later parsed at once.
const PIECE_BYTES: usize = 1 << 20;

pub enum Staging {
    Temporary,
    /// For a user who may not create temporary tables.
    LargeObject(LargeObject),
}

/// Lines of COPY's text in a large object, which needs no privilege. There is only one, because
/// each would take an entry in PostgreSQL's table of locks.
pub struct LargeObject {
    oid: Literal,
    /// The length of each piece. A piece ends where a line does.
    pieces: Vec<usize>,
    length: usize,
    /// The select list that makes columns of a line's `fields`.
    columns: String,
}

impl Staging {
    pub async fn create(connection: &mut Connection, load: &mut Load<'_>) -> Result<Self> {
        if !load.table.may_use_temp {
            load.encoder.format = CopyFormat::Text;
            return LargeObject::create(connection, load).await.map(Self::LargeObject);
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
        &mut self,
        connection: &mut Connection,
        encoder: &RowEncoder,
        mut batches: Batches,
    ) -> Result<u64> {
        let Self::LargeObject(object) = self else {
            return load::copy(connection, &self.to_string(), false, encoder, batches, None).await;
        };
        let (mut rows, mut lines) = (0, Vec::new());
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows() as u64;
            for chunk in encoder.chunks(&batch)? {
                lines.append(&mut chunk?);
                if lines.len() >= PIECE_BYTES {
                    object.append(connection, &std::mem::take(&mut lines)).await?;
                }
            }
        }
        if !lines.is_empty() {
            object.append(connection, &lines).await?;
        }
        Ok(rows)
    }

    pub async fn discard(self, connection: &mut Connection) -> Result<()> {
        if let Self::LargeObject(LargeObject { oid, .. }) = self {
            connection.query(&format!("SELECT pg_catalog.lo_unlink({oid})")).await?;
        }
        Ok(())
    }
}

/// As an item of `FROM` that lacks its alias.
impl fmt::Display for Staging {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Temporary => write!(f, "pg_temp.{TABLE}"),
            Self::LargeObject(object) => write!(f, "({})", object.query()),
        }
    }
}

impl LargeObject {
    async fn create(connection: &mut Connection, load: &Load<'_>) -> Result<Self> {
        let created = connection.query("SELECT pg_catalog.lo_create(0)").await?;
        let oid = created.into_iter().flatten().flatten().next().map(Literal::text);
        let oid = oid.ok_or_else(|| Error::internal("A large object has no id."))?;
        Ok(Self { oid, pieces: Vec::new(), length: 0, columns: parsed_columns(load) })
    }

    async fn append(&mut self, connection: &mut Connection, lines: &[u8]) -> Result<()> {
        let lines = String::from_utf8_lossy(lines);
        let (oid, start, text) = (&self.oid, self.length, Literal::text(&*lines));
        let bytes = format!("pg_catalog.convert_to({text}, 'UTF8')");
        connection.query(&format!("SELECT pg_catalog.lo_put({oid}, {start}, {bytes})")).await?;
        self.pieces.push(lines.len());
        self.length += lines.len();
        Ok(())
    }

    fn query(&self) -> String {
        let Self { oid, pieces, columns, .. } = self;
        let starts =
            pieces.iter().scan(0, |end, length| Some(std::mem::replace(end, *end + length)));
        let (starts, lengths) = ({ starts }.join(","), pieces.iter().join(","));
        // A tab is added to each line, because splitting an empty one would give no field.
        format!(
            "SELECT {columns} FROM ROWS FROM (pg_catalog.unnest('{{{starts}}}'::int8[]), \
             pg_catalog.unnest('{{{lengths}}}'::int4[])) AS piece (start, length), \
             pg_catalog.unnest(pg_catalog.string_to_array(pg_catalog.left(pg_catalog.replace(\
             pg_catalog.convert_from(pg_catalog.lo_get({oid}, start, length), 'UTF8'), \
             E'\\n', E'\\t\\n'), -1), E'\\n')) AS line, \
             pg_catalog.string_to_array(line, E'\\t', E'\\\\N') AS fields"
        )
    }
}

fn parsed_columns(load: &Load) -> String {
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
    columns.join(", ")
}
