//! `upsert=true`: `INSERT ... ON CONFLICT` that rewrites no row that would not change.
//!
//! Every row is locked, changed or not, or another transaction could change some of ours before we
//! commit. Rows are locked one by one in the order of their keys, so two upserts do not deadlock.

use itertools::Itertools;

use super::load::Load;
use super::staging::Staging;
use super::table::{Column, Table};
use super::{Task, columns};
use crate::error::{Class, Error, Result};
use crate::postgres::connection::Connection;
use crate::postgres::sql::Ident;

const NO_MATCHING_INDEX: &str = "42P10";
const DUPLICATES_SHOWN: usize = 10;

pub struct Upsert {
    /// Its columns, in SQL.
    key: Vec<String>,
    equates_nulls: bool,
    /// Whether `=` on the key can use an index.
    is_searchable: bool,
}

impl Upsert {
    pub fn plan(task: &Task, table: &Table, written: &[&Column], key: &[String]) -> Result<Self> {
        let primary = table.keys.iter().find(|unique| unique.is_primary && key.is_empty());
        let key = primary.map_or(key, |primary| &primary.columns);
        let names = written.iter().map(|column| column.name.as_str()).collect_vec();
        let key = key_among(task, key, &names)?;
        let indexes = table.keys.iter().filter(|unique| {
            let columns = unique.columns.iter().map(|name| Ident::new(name).to_string());
            columns.sorted().eq(key.iter().cloned().sorted())
        });
        let equates_nulls = indexes.clone().any(|unique| unique.equates_nulls);
        // A view has no index of its own.
        let is_searchable = table.keys.is_empty() || { indexes }.any(|unique| unique.serves_equals);
        Ok(Self { key, equates_nulls, is_searchable })
    }

    pub fn statement(&self, load: &Load, staging: &Staging) -> String {
        let (others, key) = (self.others(load), self.key.join(", "));
        let passes_over = self.passes_over_unchanged(load, staging, &others);
        let rows = match passes_over {
            true => self.changed_rows(load, staging, &others),
            false => format!("SELECT * FROM {staging} AS incoming ORDER BY {key}"),
        };
        self.insert(load, &rows, passes_over)
    }

    /// Upserts the rows of a query with no staging table: the sort that orders the locks also shows
    /// a key that is repeated. `None` if nothing was written, and the rows must be staged.
    pub async fn run_query(
        &self,
        connection: &mut Connection,
        load: &Load<'_>,
        query: &str,
    ) -> Result<Option<u64>> {
        let others = self.others(load);
        if !load.is_converted() || self.passes_over_unchanged(load, &Staging::Temporary, &others) {
            return Ok(None);
        }
        let keys = self.key.iter().filter_map(|key| {
            let column = load.columns.get(load.names().position(|name| name == *key)?)?;
            let collation = column.collation.iter().map(|it| format!(" COLLATE {it}")).join("");
            Some(format!("CAST({key} AS {}){collation}", column.type_name))
        });
        let nulls = self.key.iter().filter(|_| !self.equates_nulls);
        let nulls = nulls.map(|key| format!(" OR {key} IS NULL")).join("");
        let (names, order) = (load.names().join(", "), { keys }.join(", "));
        let rows = format!("SELECT {names} FROM incoming WHERE (SELECT fit FROM verdict)");
        // The rows of a WITH query are read in the order in which it gave them.
        let sql = format!(
            "WITH incoming AS MATERIALIZED (\
               SELECT *, pg_catalog.rank() OVER keys <> pg_catalog.row_number() OVER keys{nulls} \
               AS \"sparkgres unfit\" FROM ({query}) AS source ({names}) \
               WINDOW keys AS (ORDER BY {order})), \
             verdict AS (SELECT pg_catalog.count(*) AS total, \
               pg_catalog.bool_or(\"sparkgres unfit\") IS NOT TRUE AS fit FROM incoming), \
             written AS ({}) SELECT total FROM verdict WHERE fit",
            self.insert(load, &rows, false)
        );
        let total = connection.query(&sql).await?.into_iter().flatten().flatten().next();
        Ok(total.and_then(|total| total.parse().ok()))
    }

    fn others(&self, load: &Load) -> Vec<String> {
        load.names().filter(|name| !self.key.contains(name)).collect()
    }

    fn insert(&self, load: &Load, rows: &str, passes_over: bool) -> String {
        let (table, names, key) = (load.table, load.names().join(", "), self.key.join(", "));
        let others = self.others(load);
        let sql = format!("INSERT INTO {table} AS target ({names}) {rows} ON CONFLICT ({key}) DO");
        if others.is_empty() && (passes_over || !table.may_update) {
            return sql + " NOTHING";
        }
        // With no column to compare, the update never happens, and only locks.
        let assigned = if others.is_empty() { &self.key } else { &others };
        let changes = assigned.iter().map(|name| format!("{name} = excluded.{name}")).join(", ");
        format!("{sql} UPDATE SET {changes} WHERE NOT {}", same(&others, "target", "excluded"))
    }

    /// A row that reaches ON CONFLICT has fired triggers and drawn from sequences, and DO NOTHING
    /// does not lock it. Where none of that matters, ON CONFLICT alone is faster.
    fn passes_over_unchanged(&self, load: &Load, staging: &Staging, others: &[String]) -> bool {
        let table = load.table;
        let is_plain =
            table.is_heap() && !table.has_triggers && load.columns.len() == table.columns.len();
        self.is_searchable
            && load.is_converted()
            && (others.is_empty() || !is_plain && matches!(staging, Staging::Temporary))
    }

    /// A join finds the rows that look unchanged. Each is then locked in its turn, which checks its
    /// latest version. `OFFSET 0` keeps the locking above the sort.
    fn changed_rows(&self, load: &Load, staging: &Staging, others: &[String]) -> String {
        let (table, names) = (load.table.own_rows(), load.names().join(", "));
        let key = |alias| self.key.iter().map(|name| format!("{alias}.{name}")).join(", ");
        let (present, incoming) = (key("present"), key("incoming"));
        let unchanged =
            format!("({present}) = ({incoming}) AND {}", same(others, "present", "incoming"));
        // Keys alone can be upserted without UPDATE.
        let lock = if load.table.may_update { " FOR NO KEY UPDATE" } else { "" };
        format!(
            "SELECT {names} FROM (\
               SELECT incoming.*, ({present}) IS NULL AS \"sparkgres differs\" \
               FROM {staging} AS incoming LEFT JOIN {table} AS present ON {unchanged} \
               ORDER BY {incoming} OFFSET 0) AS incoming \
             WHERE \"sparkgres differs\" \
             OR NOT EXISTS (SELECT FROM {table} AS present WHERE {unchanged}{lock})"
        )
    }

    pub async fn check_keys(&self, connection: &mut Connection, staging: &Staging) -> Result<()> {
        let key = self.key.join(", ");
        // A NULL matches no row, so each run would insert it again.
        for name in self.key.iter().filter(|_| !self.equates_nulls) {
            let sql = format!("SELECT 1 FROM {staging} AS incoming WHERE {name} IS NULL LIMIT 1");
            if !connection.query(&sql).await?.is_empty() {
                let message = format!("Cannot upsert: the key column {name} holds NULL.");
                return Err(Error::plain(Class::Spark, message).with_sql_state("23502"));
            }
        }
        let sql = format!(
            "SELECT ROW({key})::text AS \"sparkgres key\" FROM {staging} AS incoming GROUP BY {key} \
             HAVING pg_catalog.count(*) > 1 ORDER BY {key} LIMIT {}",
            DUPLICATES_SHOWN + 1
        );
        let duplicates = connection.query(&sql).await?;
        if duplicates.is_empty() {
            return Ok(());
        }
        let more = if duplicates.len() > DUPLICATES_SHOWN { " and more" } else { "" };
        let shown = duplicates.iter().flatten().flatten().take(DUPLICATES_SHOWN).join(", ");
        let message = format!(
            "Cannot upsert: the input has duplicate keys ({key}) = {shown}{more}. Keep one row \
             for each key, for example with dropDuplicates()."
        );
        Err(Error::plain(Class::Spark, message).with_sql_state("21000"))
    }

    pub fn explain_missing_index(error: Error) -> Error {
        if error.sql_state() != Some(NO_MATCHING_INDEX) {
            return error;
        }
        let advice = "The columns of `upsertKeyColumns` need a primary key or a unique index.";
        Error::plain(Class::Spark, format!("{advice} {}", error.message()))
            .with_sql_state(NO_MATCHING_INDEX)
    }
}

/// Values are compared by their bytes, which works for types with no equality, such as `json`.
fn same(columns: &[String], a: &str, b: &str) -> String {
    let row = |alias| columns.iter().map(|name| format!("{alias}.{name}")).join(", ");
    format!("pg_catalog.record_image_eq(ROW({}), ROW({}))", row(a), row(b))
}

/// The columns that a key names, in SQL.
pub fn key_among(task: &Task, key: &[String], written: &[&str]) -> Result<Vec<String>> {
    if key.is_empty() {
        return Err(Error::invalid(format!(
            "Cannot upsert: {} has no primary key. Name the key with the option `upsertKeyColumns`.",
            task.options.table
        )));
    }
    let column = |name: &String| {
        let found = columns::position(written.iter().copied(), name, task.scope.settings())?;
        found.and_then(|at| written.get(at).copied()).ok_or_else(|| {
            Error::invalid(format!(
                "Cannot upsert: the key column `{name}` is not among the DataFrame's columns, {}. \
                 Add it, or name another key with the option `upsertKeyColumns`.",
                columns::listed(written.iter().copied())
            ))
        })
    };
    let key: Vec<_> = key.iter().map(column).try_collect()?;
    Ok(key.into_iter().unique().map(|name| Ident::new(name).to_string()).collect())
}
