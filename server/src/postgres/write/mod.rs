//! PostgreSQL as a destination.
//!
//! A write is one transaction on one connection, so it is whole or absent whatever stops it. It
//! looks up the `table`, `create`s or `clear`s it as the mode asks, pairs its `columns` with the
//! DataFrame's, `load`s the rows and `commit`s. The query's own reads always end before the write
//! asks for a lock that they would block.

mod clear;
mod columns;
mod commit;
mod create;
mod load;
mod options;
mod spool;
mod stage;
mod table;
mod upsert;
mod wal;

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};

pub use self::columns::Matching;
use self::load::Load;
use self::options::WriteOptions;
use self::table::Table;
use super::connection::Connection;
use super::scope::Writer;
use super::sql::{Ident, Literal};
use super::{Format, Scope};
use crate::error::{Class, Error, Result};
use crate::spark::types::Field;

const DEPENDENT_OBJECTS: &str = "2BP01";

type Batches = BoxStream<'static, Result<RecordBatch>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SaveMode {
    Append,
    Overwrite,
    ErrorIfExists,
    Ignore,
}

/// What the user gave to `df.write`.
pub struct WriteRequest {
    pub format: Format,
    pub options: BTreeMap<String, String>,
    pub mode: SaveMode,
    pub matching: Matching,
    pub fields: Vec<Field>,
}

enum Action {
    Skip,
    Create,
    Append(Table),
    Truncate(Table),
    Replace(Table),
}

/// A write that has been checked, and whose query has not started.
pub struct Write {
    task: Task,
    /// `None` if the query is to run to its end before the write connects.
    writer: Option<Writer>,
    creates: bool,
}

/// What every step of a write needs to know.
struct Task {
    scope: Arc<Scope>,
    options: WriteOptions,
    mode: SaveMode,
    matching: Matching,
    fields: Vec<Field>,
}

impl Write {
    /// Raises the errors that need no rows. `None` if there is nothing to do.
    pub async fn prepare(scope: &Arc<Scope>, request: WriteRequest) -> Result<Option<Self>> {
        let options = WriteOptions::parse(&request)?;
        let WriteRequest { mode, matching, fields, .. } = request;
        let task = Task { scope: Arc::clone(scope), options, mode, matching, fields };
        let reads_here = scope.uses(&task.options.login);
        let mut writer = task.connect().await?;
        let action = task.action(&mut writer).await?;
        match &action {
            Action::Skip => return Ok(None),
            Action::Create | Action::Replace(_) => drop(create::definition(&task)?),
            Action::Append(table) | Action::Truncate(table) => drop(Load::plan(&task, table)?),
        }
        // TRUNCATE would wait for the query's reads, and keep other readers out while they ran.
        let reads_first = matches!(action, Action::Truncate(_))
            || (reads_here && !scope.reserve_beside(&writer).await);
        let writer = (!reads_first).then_some(writer);
        if reads_first {
            scope.finish_reading().await;
        }
        Ok(Some(Self { task, writer, creates: matches!(action, Action::Create) }))
    }

    /// Returns how many rows the query gave.
    pub async fn run(self, batches: Batches) -> Result<u64> {
        let task = &self.task;
        let (mut writer, batches) = match self.writer {
            Some(writer) => {
                // Reads take their locks first, or they could queue behind DDL that waits for us.
                let mut batches = batches.peekable();
                Pin::new(&mut batches).peek().await;
                (writer, ending_reads(batches, Arc::clone(&task.scope)))
            }
            None => {
                let batches = spool::spool(batches).await?;
                task.scope.finish_reading().await;
                (task.connect().await?, batches)
            }
        };
        writer.query(&task.begin(self.creates)).await?;
        task.scope.note_statement(&format!("COPY {} FROM STDIN", task.options.table));
        let rows = task.apply(&mut writer, batches).await?;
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

    fn begin(&self, creates: bool) -> String {
        let WriteOptions { isolation, login, table, .. } = &self.options;
        let access = if login.read_only { " READ ONLY" } else { "" };
        let mut sql = format!(
            "BEGIN ISOLATION LEVEL {isolation}{access}; \
             SET LOCAL idle_in_transaction_session_timeout = 0"
        );
        if creates {
            // Of two writes that both found no table, the second waits and then finds one.
            let key = Literal::text(format!("sparkgres {table}"));
            sql +=
                &format!("; SELECT pg_catalog.pg_advisory_xact_lock(pg_catalog.hashtext({key}))");
        }
        sql
    }

    async fn action(&self, connection: &mut Connection) -> Result<Action> {
        let name = &self.options.table;
        let by_position = self.matching == Matching::ByPosition;
        Ok(match (Table::find(connection, name).await?, self.mode) {
            (None, _) if by_position => return Err(table::not_found(name)),
            (None, _) => Action::Create,
            (Some(_), SaveMode::Ignore) => Action::Skip,
            (Some(_), SaveMode::ErrorIfExists) => {
                let message = format!(
                    "Table or view '{name}' already exists. SaveMode: ErrorIfExists. Write with \
                     mode(\"append\") or mode(\"overwrite\")."
                );
                return Err(Error::plain(Class::Analysis, message).with_sql_state("42P07"));
            }
            (Some(table), SaveMode::Append) => Action::Append(table),
            (Some(table), _) if self.options.truncate || by_position => Action::Truncate(table),
            (Some(table), _) => Action::Replace(table),
        })
    }

    async fn apply(&self, connection: &mut Connection, batches: Batches) -> Result<u64> {
        match self.action(connection).await? {
            Action::Skip => Ok(0),
            Action::Create => {
                create::create(self, connection, &self.options.table).await?;
                self.fill(connection, &self.options.table, true, batches).await
            }
            Action::Append(table) => {
                self.fill(connection, &table.to_string(), false, batches).await
            }
            Action::Truncate(table) => {
                let freezes = Load::plan(self, &table)?.can_freeze();
                let truncated = clear::clear(connection, &table, &self.options, freezes).await?;
                self.fill(connection, &table.to_string(), truncated, batches).await
            }
            Action::Replace(old) => self.replace(connection, &old, batches).await,
        }
    }

    /// The new table is built beside the old, which stays readable until the two are swapped.
    async fn replace(
        &self,
        connection: &mut Connection,
        old: &Table,
        rows: Batches,
    ) -> Result<u64> {
        let interim = format!("sparkgres_{}", uuid::Uuid::new_v4().simple());
        let new = format!("{}.{}", Ident::new(&old.schema), Ident::new(&interim));
        let steps = async {
            create::create(self, connection, &new).await?;
            let rows = self.fill(connection, &new, true, rows).await?;
            let name = Ident::new(&old.name);
            let swap = format!("DROP TABLE IF EXISTS {old}; ALTER TABLE {new} RENAME TO {name}");
            connection.query(&swap).await.map(|_| rows)
        };
        steps.await.map_err(|error| {
            let advice = match error.sql_state() {
                Some(DEPENDENT_OBJECTS) => " To keep the table, set the option `truncate` to true.",
                _ => "",
            };
            error.map_message(|message| message.replace(&interim, &old.name) + advice)
        })
    }

    /// `is_new` says that this transaction created or truncated the table.
    async fn fill(
        &self,
        connection: &mut Connection,
        name: &str,
        is_new: bool,
        batches: Batches,
    ) -> Result<u64> {
        let table = Table::hold(connection, name).await?;
        Load::plan(self, &table)?.run(self, connection, is_new, batches).await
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
