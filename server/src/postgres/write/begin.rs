//! Starting a write's transaction, beside others who change, swap, drop or create its table.
//!
//! The first query fixes a `REPEATABLE READ` snapshot, and a snapshot older than our lock shows old
//! column types and misses new rows. So `LOCK`, which takes none, comes first. That needs a plan
//! made outside the transaction, which is checked inside it. No row has been taken by then, so a
//! write whose plan is out of date can start again.

use std::mem::discriminant;

use super::action::Action;
use super::options::{READ_COMMITTED, WriteOptions};
use super::table::{self, Table};
use super::{Task, create, replace};
use crate::error::{Error, Result};
use crate::postgres::SERIALIZATION_FAILURE;
use crate::postgres::connection::Connection;

const MAX_ATTEMPTS: usize = 10;
/// What PostgreSQL says to the loser of a race: a deadlock, a table that has gone, and a name that
/// another table, its row type or their catalog rows have taken.
const RACES: [&str; 6] = [SERIALIZATION_FAILURE, "40P01", "42P01", "42P07", "42710", "23505"];

/// Counts the races that a write has lost.
#[derive(Default)]
pub struct Attempts(usize);

impl Attempts {
    /// Rolls back for another attempt, or gives the error back.
    pub async fn recover(&mut self, connection: &mut Connection, error: Error) -> Result<()> {
        self.0 += 1;
        let is_race = error.sql_state().is_some_and(|state| RACES.contains(&state));
        if !is_race || self.0 >= MAX_ATTEMPTS {
            return Err(error);
        }
        if connection.in_transaction() {
            connection.query("ROLLBACK").await?;
        }
        Ok(())
    }
}

/// Takes no lock.
pub async fn plan(task: &Task, connection: &mut Connection) -> Result<Action> {
    let mut attempts = Attempts::default();
    loop {
        match Table::find(connection, &task.options.table).await {
            Ok(found) => return Action::choose(task, connection, found).await,
            Err(error) => attempts.recover(connection, error).await?,
        }
    }
}

/// Returns the planned action with the table as it is under the lock. A new table that needs the
/// name at once is created here, since that too is a race.
pub async fn begin(task: &Task, connection: &mut Connection, planned: &Action) -> Result<Action> {
    let WriteOptions { isolation, login, table: name, .. } = &task.options;
    let access = if login.read_only { " READ ONLY" } else { "" };
    let lock = planned.lock(name);
    let sql = format!(
        "BEGIN ISOLATION LEVEL {isolation}{access}; \
         SET LOCAL idle_in_transaction_session_timeout = 0; {}",
        lock.as_deref().unwrap_or_default()
    );
    connection.query(&sql).await?;
    let found = match planned.keeps_table() && lock.is_none() {
        true => Some(Table::hold(connection, name, *isolation != READ_COMMITTED).await?),
        false => Table::find(connection, name).await?,
    };
    let action = Action::choose(task, connection, found).await?;
    if discriminant(&action) != discriminant(planned) || action.lock(name) != lock {
        return Err(table::changed(name));
    }
    match &action {
        Action::Create => create::create(task, connection, name).await?,
        Action::Recreate(old) => replace::recreate(task, connection, old).await?,
        _ => {}
    }
    Ok(action)
}
