//! A write whose rows need not leave PostgreSQL, as one `INSERT ... SELECT`.
//!
//! It is only an attempt. Where the outcome might not be that of the round trip, or the statement
//! fails, its transaction is rolled back and the caller makes the ordinary write, which gives
//! Spark's answer or raises Spark's error. An overwrite is never attempted: only COPY can freeze
//! rows, and without that an older snapshot would find the table empty.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::action::Action;
use super::conversion::{Conversion, convert, is_expressible};
use super::load::Load;
use super::options::READ_COMMITTED;
use super::table::{self, Table};
use super::{Task, Write, begin, commit};
use crate::error::{Error, Result, redact};
use crate::postgres::LOCK_NOT_AVAILABLE;
use crate::postgres::catalog::explain_all;
use crate::postgres::connection::Connection;
use crate::postgres::pushdown::Query;
use crate::postgres::scan::Opened;
use crate::postgres::sql::{Literal, Select};

/// The name of the query's rows, in a statement or as a temporary table.
const ROWS: &str = "sparkgres_rows";
/// The write holds its table by the time it asks for the sources, so it gives way to DDL on them
/// well before PostgreSQL would look for a deadlock.
const SOURCE_LOCK_MILLIS: u64 = 100;
/// A database is far if none of so many round trips is quicker than this.
const FAR: Duration = Duration::from_millis(2);
const PINGS: usize = 3;
const MANY_ROWS: f64 = 50_000.0;
/// The starts of the SQLSTATEs on which the ordinary write takes over: bad values, constraints,
/// races, statements that are refused or too large, a table in use, and `temp_file_limit`.
const TAKEN_OVER: [&str; 9] = ["21", "22", "23", "40", "42", "0A", "54", "55006", "53400"];

impl Write {
    /// The plan, which has been pushed down, as a query that this write's connection could run.
    pub fn in_place(&self, plan: &LogicalPlan) -> Option<Query> {
        let Task { scope, options, fields, .. } = &self.task;
        let takes_insert = match &self.planned {
            Action::Create => true,
            Action::Append(table) => table.takes_copy,
            _ => false,
        };
        // Rows that were read to plan it are of another snapshot. At a higher isolation level, so
        // would the statement's be older than its locks.
        let has_one_snapshot =
            scope.report.statements().is_empty() && options.isolation == READ_COMMITTED;
        if !(takes_insert && has_one_snapshot && options.pushes_down) {
            return None;
        }
        let query = Query::of(plan)?;
        // A limit that suits rows in motion could end one long and silent statement.
        let is_untimed = options.query_timeout.is_none() && options.login.socket_timeout.is_none();
        let is_alike = |source: &Arc<Opened>| {
            let Opened { options: own, relation, .. } = &**source;
            own.login == options.login
                && own.query_timeout.or(relation.server.limits.statement_timeout).is_none()
                && relation.server.utf8
        };
        let is_exact = query.columns.len() == fields.len()
            && query.columns.iter().zip(fields).all(|(it, field)| is_expressible(it, &field.ty));
        (is_untimed && is_exact && query.sources.iter().all(is_alike)).then_some(query)
    }

    /// COPY takes rows in about half the time of INSERT, and other backends read them meanwhile. So
    /// many rows are quicker by way of the server, unless the database is far or they are staged.
    pub async fn pays_in_place(&mut self, query: &Query) -> Result<bool> {
        let Task { scope, options, .. } = &self.task;
        match (&mut self.writer, query.sources.first()) {
            _ if options.upsert.is_some() => Ok(true),
            (Some(writer), _) => is_far_or_small(writer, query).await,
            (None, Some(it)) => {
                is_far_or_small(&mut *scope.borrow(&it.options).await?, query).await
            }
            (None, None) => Ok(false),
        }
    }

    /// Returns how many rows were written, or `None` if the write is still to be made.
    pub async fn run_in_place(self, query: Query) -> Result<Option<u64>> {
        let Self { task, writer, planned } = self;
        task.scope.finish_reading().await;
        let mut writer = match writer {
            Some(writer) => writer,
            None => task.connect().await?,
        };
        match attempt(&task, &mut writer, &planned, &query).await {
            Ok(Some(rows)) => {
                return commit::commit(&task.scope, writer).await.map(|()| Some(rows));
            }
            Ok(None) => {}
            Err(error) if is_taken_over(&error) && !writer.is_broken() => {
                tracing::debug!(%error, "the rows of a write pass through the server after all");
            }
            Err(error) => return Err(error),
        }
        writer.query("ROLLBACK").await.map(|_| None)
    }
}

async fn is_far_or_small(connection: &mut Connection, query: &Query) -> Result<bool> {
    for _ in 0..PINGS {
        let start = Instant::now();
        connection.query("").await?;
        if start.elapsed() < FAR {
            let rows = Select { columns: Vec::new(), ..query.select.clone() };
            return match explain_all(connection, &[&rows]).await {
                Ok(plans) => Ok(plans.iter().flatten().any(|plan| plan.rows < MANY_ROWS)),
                Err(error) if is_taken_over(&error) && connection.is_ready() => Ok(false),
                Err(error) => Err(error),
            };
        }
    }
    Ok(true)
}

fn is_taken_over(error: &Error) -> bool {
    error.sql_state().is_some_and(|state| TAKEN_OVER.iter().any(|start| state.starts_with(start)))
}

async fn attempt(
    task: &Task,
    connection: &mut Connection,
    planned: &Action,
    query: &Query,
) -> Result<Option<u64>> {
    let name = &task.options.table;
    let (table, is_new) = match begin::begin(task, connection, planned).await? {
        Action::Append(table) => (table, false),
        _ => (Table::find(connection, name).await?.ok_or_else(|| table::not_found(name))?, true),
    };
    let load = Load::plan(task, &table)?;
    let Some((select, names, inserted)) = statement(query, &load) else { return Ok(None) };
    if !table.takes_copy || is_new && hides_another(connection, &table).await? {
        return Ok(None);
    }
    let Some(outlook) = lock_sources(connection, &select).await? else { return Ok(None) };
    let needs_temp = outlook.is_parallel || task.options.upsert.is_some();
    if needs_temp && !table.may_use_temp {
        return Ok(None);
    }
    for source in &query.sources {
        if has_changed(connection, source).await? {
            return Ok(None);
        }
    }
    let (fields, direct) = (names.join(", "), format!("({select})"));
    let values = |from: &str| format!("SELECT {inserted} FROM {from} AS source ({fields})");
    let shown = format!("INSERT INTO {table} {}", values(&direct));
    tracing::debug!(sql = %redact::sql(&shown), "writing");
    task.scope.report.note_statement(&shown);
    if !outlook.is_parallel {
        return load.run_query(connection, &values(&direct)).await.map(Some);
    }
    // PostgreSQL gives parallel workers to `CREATE TABLE AS`, and none to INSERT.
    let create = format!("CREATE TEMP TABLE {ROWS} ({fields}) ON COMMIT DROP AS {select}");
    connection.query(&create).await?;
    load.run_query(connection, &values(&format!("pg_temp.{ROWS}"))).await.map(Some)
}

/// The query, the names of its columns, and the select list that makes the table's values of them.
fn statement(query: &Query, load: &Load) -> Option<(Select, Vec<String>, String)> {
    let names = (1..=query.columns.len()).map(|number| format!("c{number}")).collect_vec();
    let conversions = itertools::izip!(&query.columns, &names, &load.columns)
        .map(|(value, name, column)| convert(value, name, column))
        .collect::<Option<Vec<_>>>()?;
    let (columns, inserted): (_, Vec<_>) = conversions
        .into_iter()
        .map(|Conversion { selected, inserted }| (selected, inserted))
        .unzip();
    // With an OFFSET, PostgreSQL computes a column once however often its conversion names it.
    let offset = query.select.offset.or(Some(0));
    Some((Select { columns, offset, ..query.select.clone() }, names, inserted.join(", ")))
}

/// Whether a new table comes before another of its name in the search path. The query means that one.
async fn hides_another(connection: &mut Connection, table: &Table) -> Result<bool> {
    let (oid, name) = (table.oid, Literal::text(&table.name));
    let sql = format!(
        "SELECT 1 FROM pg_catalog.pg_class c \
         JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
         WHERE relname = {name} AND c.oid <> {oid}::oid \
         AND pg_catalog.pg_table_is_visible({oid}::oid) \
         AND nspname = ANY (pg_catalog.current_schemas(true))"
    );
    Ok(!connection.query(&sql).await?.is_empty())
}

struct Outlook {
    is_parallel: bool,
}

/// Plans the query, which locks what it reads. `None` if a lock is not to be had at once, or if
/// it calls a volatile function, which would see the rows as they are inserted and those that
/// others commit meanwhile. PostgreSQL shows such a call by keeping its WITH query apart.
async fn lock_sources(connection: &mut Connection, select: &Select) -> Result<Option<Outlook>> {
    let apart = format!("CTE {ROWS}");
    let usual = connection.server().limits.lock_timeout.unwrap_or_default().as_millis();
    let sql = format!(
        "SET LOCAL jit = off; SET LOCAL extra_float_digits = 3; \
         SET LOCAL lock_timeout = {SOURCE_LOCK_MILLIS}; \
         EXPLAIN WITH {ROWS} AS ({select}) TABLE {ROWS}; SET LOCAL lock_timeout = {usual}"
    );
    let rows = match connection.query(&sql).await {
        Err(error) if error.sql_state() == Some(LOCK_NOT_AVAILABLE) => return Ok(None),
        rows => rows?,
    };
    let has = |start: &str| rows.iter().flatten().flatten().any(|it| it.trim().starts_with(start));
    Ok((!has(&apart)).then(|| Outlook { is_parallel: has("Workers Planned") }))
}

/// Whether a column has another type than the one for which its SQL was made.
async fn has_changed(connection: &mut Connection, source: &Opened) -> Result<bool> {
    let (present, _) = connection.describe(&source.options.source.to_string(), None).await?;
    let columns = &source.relation.columns;
    Ok(columns.len() != present.len()
        || columns
            .iter()
            .zip(&present)
            .any(|(own, now)| own.name != now.name || !own.is_described_by(now)))
}
