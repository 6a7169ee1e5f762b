//! What a save mode means for the table as it is now, and the lock that this needs.

use super::load::Load;
use super::table::{self, Table};
use super::{Matching, SaveMode, Task, clear, create, replace};
use crate::error::{Class, Error, Result};
use crate::postgres::connection::Connection;

pub enum Action {
    Skip,
    Create,
    Append(Table),
    Delete(Table),
    Truncate(Table),
    /// Fills a new table beside this one, and then gives it this one's name.
    Swap(Table),
    /// Drops this table first, so that the new one has its name from the start.
    Recreate(Table),
}

impl Action {
    /// Raises the errors that need no rows.
    pub async fn choose(
        task: &Task,
        connection: &mut Connection,
        found: Option<Table>,
    ) -> Result<Self> {
        let name = &task.options.table;
        let by_position = task.matching == Matching::ByPosition;
        Ok(match (found, task.mode) {
            (None, _) if by_position => return Err(table::not_found(name)),
            (None, _) => create::definition(task).map(|_| Self::Create)?,
            (Some(_), SaveMode::Ignore) => Self::Skip,
            (Some(_), SaveMode::ErrorIfExists) => {
                let message = format!(
                    "Table or view '{name}' already exists. SaveMode: ErrorIfExists. Write with \
                     mode(\"append\") or mode(\"overwrite\")."
                );
                return Err(Error::plain(Class::Analysis, message).with_sql_state("42P07"));
            }
            (Some(table), SaveMode::Append) => {
                Load::plan(task, &table)?;
                Self::Append(table)
            }
            (Some(table), _) if task.options.truncate || by_position => {
                let freezes = Load::plan(task, &table)?.can_freeze();
                match !freezes && clear::delete_is_alike(connection, &table).await? {
                    true => Self::Delete(table),
                    false => Self::Truncate(table),
                }
            }
            (Some(table), _) => {
                create::definition(task)?;
                match replace::is_replicated_by_name(connection, &table).await? {
                    true => Self::Recreate(table),
                    false => Self::Swap(table),
                }
            }
        })
    }

    /// Whether it would wait for the query's own reads, or keep others out while those ran.
    pub fn excludes_others(&self) -> bool {
        matches!(self, Self::Delete(_) | Self::Truncate(_) | Self::Recreate(_))
    }

    /// Whether the rows go to the table that is there.
    pub fn keeps_table(&self) -> bool {
        matches!(self, Self::Append(_) | Self::Delete(_) | Self::Truncate(_))
    }

    /// The `LOCK` statement for whatever table has the name, if PostgreSQL would accept one.
    pub fn lock(&self, name: &str) -> Option<String> {
        let (table, mode) = match self {
            Self::Append(table) if table.may_insert => (table, "ROW EXCLUSIVE"),
            Self::Delete(table) => (table, "EXCLUSIVE"),
            Self::Truncate(table) => (table, "ACCESS EXCLUSIVE"),
            _ => return None,
        };
        let only = if table.is_partitioned() && self.excludes_others() { "" } else { "ONLY " };
        (table.is_heap() || table.is_partitioned())
            .then(|| format!("LOCK TABLE {only}{name} IN {mode} MODE"))
    }
}
