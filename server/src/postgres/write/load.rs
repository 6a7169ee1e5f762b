//! Getting rows into a table: by COPY where that does what INSERT would, and otherwise by COPY into
//! `staging` and one `INSERT ... SELECT`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::TryStreamExt;
use itertools::Itertools;

use super::staging::{self, Staging};
use super::table::{Column, Table};
use super::upsert::Upsert;
use super::wal::Waker;
use super::{Batches, Task, columns, create, timeout};
use crate::error::Result;
use crate::postgres::codec::encode::{CopyFormat, Destination, RowEncoder};
use crate::postgres::connection::Connection;
use crate::postgres::sql::Ident;
use crate::postgres::wall_clock;

pub struct Load<'a> {
    pub table: &'a Table,
    /// The table's column for each of the encoder's.
    pub columns: Vec<&'a Column>,
    pub encoder: RowEncoder,
    upsert: Option<Upsert>,
}

impl<'a> Load<'a> {
    pub fn plan(task: &Task, table: &'a Table) -> Result<Self> {
        let columns = columns::pair(task, table)?;
        let (mut destinations, mut format) = (Vec::new(), CopyFormat::Binary);
        for (field, column) in task.fields.iter().zip(&columns) {
            // A value that we cannot convert is sent as it is, for PostgreSQL to cast or refuse.
            let (type_name, layout) = match column.layout().format_for(&field.ty) {
                Some(_) => (column.type_name.clone(), column.layout()),
                None => create::natural_type(&field.name, &field.ty)?,
            };
            format = format.max(layout.format_for(&field.ty).unwrap_or(CopyFormat::Text));
            let (name, from) = (column.name.clone(), field.ty.clone());
            destinations.push(Destination { name, type_name, layout, from });
        }
        let max_chunk_rows = task.options.max_chunk_rows;
        let encoder = RowEncoder { columns: destinations, format, max_chunk_rows };
        let key = task.options.upsert.as_deref();
        let upsert = key.map(|key| Upsert::plan(task, table, &columns, key)).transpose()?;
        Ok(Self { table, columns, encoder, upsert })
    }

    /// Frozen rows are visible to every snapshot. Without that, a reader whose snapshot is older
    /// than the write would find a new or truncated table empty.
    pub fn can_freeze(&self) -> bool {
        self.is_direct() && self.table.is_heap()
    }

    /// `is_new` says that this transaction created or truncated the table.
    pub async fn run(
        mut self,
        task: &Task,
        connection: &mut Connection,
        is_new: bool,
        batches: Batches,
    ) -> Result<u64> {
        let (table, names) = (self.table, self.names().join(", "));
        let batches = self.on_wall_clock(batches);
        if self.is_direct() {
            let (into, freeze) = (format!("{table} ({names})"), is_new && self.can_freeze());
            let waker = Waker::beside(connection, task);
            let given = Arc::new(AtomicU64::new(0));
            let (counted, stuck) = (Arc::clone(&given), timeout::stuck(connection, task, &given));
            let batches = Box::pin(batches.inspect_ok(move |batch| {
                counted.fetch_add(batch.num_rows() as u64, Ordering::SeqCst);
            }));
            return tokio::select! {
                rows = copy(connection, &into, freeze, &self.encoder, batches, waker) => rows,
                error = stuck => Err(error),
            };
        }
        let mut staging = Staging::create(connection, &mut self).await?;
        // Whatever is wrong with the statement is reported before the rows are sent. Compiling it
        // would cost more than it saves, since its time goes to indexes and the heap.
        let explain = format!("SET LOCAL jit = off; EXPLAIN {}", self.insert(&staging));
        let explained = connection.query(&explain).await;
        explained.map_err(Upsert::explain_missing_index)?;
        let rows = staging.fill(connection, &self.encoder, batches).await.map_err(|error| {
            error.map_message(|message| message.replace(staging::TABLE, &table.name))
        })?;
        timeout::allow(connection, rows);
        self.insert_staged(connection, staging).await.map(|()| rows)
    }

    /// Loads the rows of a query, whose columns can be assigned to the table's.
    pub async fn run_query(mut self, connection: &mut Connection, query: &str) -> Result<u64> {
        let Some(upsert) = &self.upsert else {
            let (table, names) = (self.table, self.names().join(", "));
            return connection.execute(&format!("INSERT INTO {table} ({names}) {query}")).await;
        };
        if let Some(rows) = upsert.run_query(connection, &self, query).await? {
            return Ok(rows);
        }
        let staging = Staging::create(connection, &mut self).await?;
        let rows = connection.execute(&format!("INSERT INTO {staging} {query}")).await?;
        self.insert_staged(connection, staging).await.map(|()| rows)
    }

    fn insert(&self, staging: &Staging) -> String {
        let (table, names) = (self.table, self.names().join(", "));
        match &self.upsert {
            Some(upsert) => upsert.statement(self, staging),
            None => format!("INSERT INTO {table} ({names}) SELECT * FROM {staging} AS incoming"),
        }
    }

    async fn insert_staged(&self, connection: &mut Connection, staging: Staging) -> Result<()> {
        if let Some(upsert) = &self.upsert {
            upsert.check_keys(connection, &staging).await?;
        }
        connection.query(&self.insert(&staging)).await?;
        staging.discard(connection).await
    }

    /// The columns that are written, in SQL.
    pub fn names(&self) -> impl Iterator<Item = String> {
        self.columns.iter().map(|column| Ident::new(&column.name).to_string())
    }

    /// Whether each value is sent in its column's own type.
    pub fn is_converted(&self) -> bool {
        self.columns.iter().zip(&self.encoder.columns).all(|(a, b)| a.type_name == b.type_name)
    }

    /// Converts between instants and readings of the machine's clock, where a column holds the other.
    fn on_wall_clock(&self, batches: Batches) -> Batches {
        let zoned = self.columns.iter().map(|column| column.is_zoned()).collect_vec();
        if !wall_clock::needs_shift() || zoned.iter().all(Option::is_none) {
            return batches;
        }
        let convert = move |batch: RecordBatch| -> Result<RecordBatch> {
            let mut columns = Vec::new();
            for (array, zoned) in batch.columns().iter().zip(&zoned) {
                let converted = match zoned {
                    Some(true) => wall_clock::instants_of(array)?,
                    Some(false) => wall_clock::readings(array),
                    None => array.clone(),
                };
                columns.push(("", converted));
            }
            Ok(RecordBatch::try_from_iter(columns)?)
        };
        Box::pin(batches.and_then(move |batch| std::future::ready(convert(batch))))
    }

    fn is_direct(&self) -> bool {
        self.table.takes_copy
            && self.upsert.is_none()
            && self.is_converted()
            && !self.columns.iter().any(|column| column.is_generated)
    }
}

/// The socket's buffers keep PostgreSQL busy while the next rows are computed and encoded.
pub async fn copy(
    connection: &mut Connection,
    into: &str,
    freeze: bool,
    encoder: &RowEncoder,
    mut batches: Batches,
    mut waker: Option<Waker>,
) -> Result<u64> {
    let format = if encoder.format == CopyFormat::Binary { "binary" } else { "text" };
    let freeze = if freeze { ", FREEZE" } else { "" };
    connection.copy_in(&format!("COPY {into} FROM STDIN (FORMAT {format}{freeze})")).await?;
    if let Some((header, _)) = encoder.envelope() {
        connection.copy_send(Bytes::from_static(header)).await?;
    }
    let mut rows = 0;
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows() as u64;
        timeout::allow(connection, rows);
        for chunk in encoder.chunks(&batch)? {
            let chunk = chunk?;
            if let Some(waker) = &mut waker {
                waker.note_sent(chunk.len());
            }
            connection.copy_send(chunk.into()).await?;
        }
    }
    if let Some((_, trailer)) = encoder.envelope() {
        connection.copy_send(Bytes::from_static(trailer)).await?;
    }
    connection.copy_finish().await
}
