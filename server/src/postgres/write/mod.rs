//! PostgreSQL as a destination.
//!
//! A write is one transaction on one connection, so it is whole or absent whatever stops it. It
//! looks up the `table`, chooses an `action`, and `begin`s by locking. It `create`s, `clear`s or
//! `replace`s the table, pairs its `columns` with the DataFrame's, `load`s the rows and `commit`s.
//! The query's own reads always end before the write asks for a lock that they would block.
//! A query of the same database may instead be run `in_place`.

mod action;
mod begin;
mod clear;
mod columns;
mod commit;
mod conversion;
mod create;
mod in_place;
mod load;
mod options;
mod reload;
mod replace;
mod spare;
mod staging;
mod table;
mod timeout;
mod upsert;
mod wal;

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{Stream, StreamExt, stream};

use self::action::Action;
use self::begin::Attempts;
pub use self::columns::Matching;
use self::load::Load;
use self::options::WriteOptions;
use self::table::Table;
use super::connection::Connection;
use super::scope::Writer;
use super::spool::{Batches, Spool};
use super::{Format, Scope};
use crate::error::Result;
use crate::spark::types::Field;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveMode {
    Append,
    Overwrite,
    ErrorIfExists,
    Ignore,
}

/// What the user gave to `df.write`.
#[derive(Clone)]
pub struct WriteRequest {
    pub format: Format,
    pub options: BTreeMap<String, String>,
    pub mode: SaveMode,
    pub matching: Matching,
    pub fields: Vec<Field>,
    /// The strings that are the JSON of variants, and so are `jsonb` in a new table.
    pub json_columns: Vec<String>,
}

/// A write that has been checked, and whose query has not started.
pub struct Write {
    task: Task,
    /// `None` if the query is to run to its end before the write connects.
    writer: Option<Writer>,
    planned: Action,
}

/// What every step of a write needs to know.
struct Task {
    scope: Arc<Scope>,
    options: WriteOptions,
    mode: SaveMode,
    matching: Matching,
    fields: Vec<Field>,
    json_columns: Vec<String>,
}

/// The rows of a write's query.
enum Input {
    Running(Batches),
    Finished(Spool),
}

impl Input {
    async fn finish(self) -> Result<Spool> {
        match self {
            Self::Running(batches) => Spool::fill(batches).await,
            Self::Finished(spool) => Ok(spool),
        }
    }

    fn batches(self) -> Result<Batches> {
        match self {
            Self::Running(batches) => Ok(batches),
            Self::Finished(spool) => spool.batches(),
        }
    }
}

impl Write {
    /// Raises the errors that need no rows. `None` if there is nothing to do.
    pub async fn prepare(scope: &Arc<Scope>, request: WriteRequest) -> Result<Option<Self>> {
        let options = WriteOptions::parse(&request)?;
        let WriteRequest { mode, matching, fields, json_columns, .. } = request;
        let task = Task { scope: Arc::clone(scope), options, mode, matching, fields, json_columns };
        let mut writer = task.connect().await?;
        let planned = begin::plan(&task, &mut writer).await?;
        if let Action::Skip = planned {
            return Ok(None);
        }
        let reads_first = planned.excludes_others() || !scope.reads_beside(&writer).await;
        let writer = (!reads_first).then_some(writer);
        if reads_first {
            scope.finish_reading().await;
        }
        Ok(Some(Self { task, writer, planned }))
    }

    /// Returns how many rows the query gave.
    pub async fn run(self, batches: Batches) -> Result<u64> {
        let Self { task, writer, mut planned } = self;
        let (mut writer, mut input) = match writer {
            Some(writer) => {
                // Reads take their locks first, or they could queue behind DDL that waits for us.
                let mut batches = batches.peekable();
                Pin::new(&mut batches).peek().await;
                (writer, Input::Running(ending_reads(batches, Arc::clone(&task.scope))))
            }
            None => {
                let spool = Spool::fill(batches).await?;
                task.scope.finish_reading().await;
                (task.connect().await?, Input::Finished(spool))
            }
        };
        let mut attempts = Attempts::default();
        let action = loop {
            match begin::begin(&task, &mut writer, &planned).await {
                Ok(action) => break action,
                Err(error) => attempts.recover(&mut writer, error).await?,
            }
            planned = begin::plan(&task, &mut writer).await?;
            if planned.excludes_others() {
                input = Input::Finished(input.finish().await?);
            }
        };
        task.scope.report.note_statement(&format!("COPY {} FROM STDIN", task.options.table));
        timeout::lift(&mut writer).await?;
        let rows = task.apply(&mut writer, action, input).await?;
        commit::commit(&task.scope, writer).await?;
        Ok(rows)
    }
}

impl Task {
    async fn connect(&self) -> Result<Writer> {
        let mut writer = self.scope.writer(&self.options.login).await?;
        writer.set_query_timeout(self.options.query_timeout);
        Ok(writer)
    }

    async fn apply(
        &self,
        connection: &mut Connection,
        action: Action,
        input: Input,
    ) -> Result<u64> {
        match &action {
            Action::Skip => Ok(0),
            Action::Create => {
                self.fill_new(connection, &self.options.table, input.batches()?).await
            }
            Action::Recreate(old) => {
                self.fill_new(connection, &old.to_string(), input.batches()?).await
            }
            Action::Swap(old) => replace::swap(self, connection, old, input.batches()?).await,
            Action::Append(table) => {
                Load::plan(self, table)?.run(self, connection, false, input.batches()?).await
            }
            Action::Delete(table) => {
                clear::delete(connection, table).await?;
                Load::plan(self, table)?.run(self, connection, false, input.batches()?).await
            }
            Action::Truncate(table) => {
                reload::reload(self, connection, table, &input.finish().await?).await
            }
        }
    }

    /// Loads a table that this transaction has created.
    async fn fill_new(
        &self,
        connection: &mut Connection,
        name: &str,
        batches: Batches,
    ) -> Result<u64> {
        let table = Table::find(connection, name).await?.ok_or_else(|| table::not_found(name))?;
        Load::plan(self, &table)?.run(self, connection, true, batches).await
    }
}

/// The same batches, which end only once the reads behind them have let go of their locks.
fn ending_reads(
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    scope: Arc<Scope>,
) -> Batches {
    let end = stream::once(async move { scope.finish_reading().await });
    batches.chain(end.flat_map(|()| stream::empty())).boxed()
}
