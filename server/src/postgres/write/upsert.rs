//! `upsert=true`: `INSERT ... ON CONFLICT` that leaves alone the rows that would not change.

use itertools::Itertools;

use super::load::Load;
use super::stage::Stage;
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
}

impl Upsert {
    pub fn plan(task: &Task, table: &Table, written: &[&Column], key: &[String]) -> Result<Self> {
        let primary = table.keys.iter().find(|unique| unique.is_primary && key.is_empty());
        let key = primary.map_or(key, |primary| &primary.columns);
        let names = written.iter().map(|column| column.name.as_str()).collect_vec();
        let key = key_among(task, key, &names)?;
        let equates_nulls = table.keys.iter().any(|unique| {
            let columns = unique.columns.iter().map(|name| Ident::new(name).to_string());
            unique.equates_nulls && columns.sorted().eq(key.iter().cloned().sorted())
        });
        Ok(Self { key, equates_nulls })
    }

    /// Values are compared by their bytes, which works for types with no equality, such as `json`.
    pub fn statement(&self, load: &Load, stage: &Stage) -> String {
        let (table, names, key) = (load.table, load.names().join(", "), self.key.join(", "));
        let others = load.names().filter(|name| !self.key.contains(name)).collect_vec();
        let same = |a: &str, b: &str| {
            let row = |alias| others.iter().map(|name| format!("{alias}.{name}")).join(", ");
            format!("pg_catalog.record_image_eq(ROW({}), ROW({}))", row(a), row(b))
        };
        let mut sql =
            format!("INSERT INTO {table} AS target ({names}) SELECT * FROM {stage} AS incoming");
        if load.is_converted() && matches!(stage, Stage::Temporary) {
            // A row that reaches ON CONFLICT is locked, fires triggers and draws from sequences.
            let mut matched =
                self.key.iter().map(|name| format!("present.{name} = incoming.{name}"));
            sql += &format!(
                " WHERE NOT EXISTS (SELECT FROM {} AS present WHERE {} AND {})",
                table.own_rows(),
                matched.join(" AND "),
                same("present", "incoming")
            );
        }
        // Two upserts that lock rows in the same order do not deadlock.
        sql += &format!(" ORDER BY {key} ON CONFLICT ({key}) DO ");
        if others.is_empty() {
            return sql + "NOTHING";
        }
        let changes = others.iter().map(|name| format!("{name} = excluded.{name}")).join(", ");
        sql + &format!("UPDATE SET {changes} WHERE NOT {}", same("target", "excluded"))
    }

    pub async fn check_keys(&self, connection: &mut Connection, stage: &Stage) -> Result<()> {
        let key = self.key.join(", ");
        // A NULL matches no row, so each run would insert it again.
        for name in self.key.iter().filter(|_| !self.equates_nulls) {
            let sql = format!("SELECT 1 FROM {stage} AS incoming WHERE {name} IS NULL LIMIT 1");
            if !connection.query(&sql).await?.is_empty() {
                let message = format!("Cannot upsert: the key column {name} holds NULL.");
                return Err(Error::plain(Class::Spark, message).with_sql_state("23502"));
            }
        }
        let sql = format!(
            "SELECT ROW({key})::text AS \"sparkgres key\" FROM {stage} AS incoming GROUP BY {key} \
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
