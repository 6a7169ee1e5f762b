//! Setting a session up and clearing it, so that nobody else meets its state.
//!
//! A pooler in transaction mode assigns a backend for one transaction. State that must last longer
//! is safe only while some transaction is open at the end of every message.
//!
//! A reused connection must equal a new one. `DISCARD ALL` also wipes what a login trigger or a
//! pooler's `connect_query` has set, which we cannot set again. So such a session is either left
//! unchanged, or ended.

use std::borrow::Cow;
use std::time::Duration;

use super::limits::{self, Limits};
use super::{Connection, Row, startup};
use crate::error::Result;
use crate::postgres::sql::Literal;

/// What `DISCARD ALL` does, in a form that can share a message with the end of a transaction.
const DISCARD: &str = "CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; DEALLOCATE ALL; \
                       UNLISTEN *; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; \
                       DISCARD SEQUENCES";
/// Gives NULL until the transaction writes.
const TRANSACTION_ID: &str = "SELECT pg_catalog.txid_current_if_assigned()";
/// A statement cannot run inside a transaction, or has tried to end one.
const MUST_RUN_ALONE: [&str; 2] = ["25001", "2D000"];

/// What a connection was used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// As under JDBC, what its functions wrote is kept.
    Read,
    /// Whatever it has not committed is rolled back.
    Other,
}

#[derive(Default)]
pub struct Session {
    /// `current_user`, when the session was new.
    role: Option<String>,
    has_login_trigger: bool,
    /// Whether the user's statements have been given to it.
    initialized: bool,
    /// Whether a transaction is kept open, so that the pooler leaves us the same backend.
    pinned: bool,
    /// Whether a read has queued a notification, which writes nothing before COMMIT.
    pub notifies: bool,
}

impl Connection {
    /// Learns what a new connection has reached.
    pub(super) async fn introduce(&mut self) -> Result<()> {
        let sql = format!(
            "SELECT {}, current_user, pg_catalog.pg_backend_pid(), \
             pg_catalog.timezone('UTC', pg_catalog.pg_postmaster_start_time()), \
             (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()), \
             (SELECT true FROM pg_catalog.pg_event_trigger \
             WHERE evtevent = 'login' AND evtenabled <> 'D' LIMIT 1)",
            limits::COLUMNS
        );
        let row = self.query(&sql).await?.pop().unwrap_or_default();
        self.server.limits = Limits::parse(&row);
        let mut cells = row.into_iter().skip(3);
        let mut next = || cells.next().flatten();
        self.session.role = next();
        let mut wire = self.driver.wire.state();
        // A pooler makes up the process number that it announces.
        self.behind_pooler = next() != Some(wire.process_id.to_string());
        wire.unnames = self.behind_pooler;
        self.route.identity.started = next().unwrap_or_default();
        self.route.identity.database = next().unwrap_or_default();
        self.session.has_login_trigger = next().is_some();
        Ok(())
    }

    /// Runs the user's statements, whose effects last until the [`reset`](Self::reset). Returns
    /// whether they may have written.
    pub async fn initialize(&mut self, sql: &str, lock_timeout: Option<Duration>) -> Result<bool> {
        self.session.initialized = true;
        let limit =
            lock_timeout.map(|limit| format!("SET LOCAL lock_timeout = {}; ", limit.as_millis()));
        let watched = format!("{}{sql}\n; {TRANSACTION_ID}", limit.unwrap_or_default());
        let outcome = match self.behind_pooler {
            true => self.query(&format!("BEGIN; {watched}; COMMIT; BEGIN")).await,
            false => self.query(&watched).await,
        };
        let wrote = match outcome {
            Ok(rows) => has_id(&rows) || commits(sql),
            Err(error)
                if !self.in_transaction()
                    && error.sql_state().is_some_and(|state| MUST_RUN_ALONE.contains(&state)) =>
            {
                self.query(sql).await?;
                true
            }
            Err(error) => return Err(error),
        };
        self.session.pinned = self.behind_pooler;
        self.read_limits().await?;
        Ok(wrote)
    }

    /// Whether its transaction has done something that a rollback would lose.
    pub async fn has_written(&mut self) -> Result<bool> {
        Ok(self.session.notifies || has_id(&self.query(TRANSACTION_ID).await?))
    }

    /// Ends its transaction, and returns whether the session is as good as new. If not, the
    /// connection must be closed.
    pub async fn reset(&mut self, purpose: Purpose) -> Result<bool> {
        self.session.pinned = false;
        let commits = purpose == Purpose::Read && self.in_transaction() && self.is_ready();
        let is_new = match self.behind_pooler {
            true => self.give_backend_back(commits).await?,
            false => self.discard(commits).await?,
        };
        (self.session.initialized, self.session.notifies) = (false, false);
        Ok(is_new)
    }

    async fn discard(&mut self, commits: bool) -> Result<bool> {
        if self.in_transaction() {
            self.query(if commits { "COMMIT" } else { "ROLLBACK" }).await?;
        }
        if self.session.has_login_trigger {
            return Ok(false);
        }
        self.query("DISCARD ALL").await?;
        // Some releases forget a role that the login itself has set.
        Ok(self.read_limits().await? == self.session.role)
    }

    /// The pooler gives the backend to somebody else as soon as the one message is answered.
    async fn give_backend_back(&mut self, may_commit: bool) -> Result<bool> {
        let commits = may_commit && self.has_written().await?;
        if commits || self.session.initialized {
            // PgBouncer ends a backend whose client leaves inside a transaction. For a pooler that
            // only rolls it back, it is wiped.
            let end = if commits { "COMMIT" } else { "ROLLBACK" };
            self.query(&format!("{end}; {DISCARD}; BEGIN")).await?;
            return Ok(false);
        }
        // A rollback undoes every SET in the transaction.
        let mut sql = String::new();
        if self.in_transaction() {
            sql += "ROLLBACK; SELECT pg_catalog.pg_advisory_unlock_all(); ";
        }
        // The pooler keeps these for each client, and a write changes the name.
        for (name, value) in startup::settings(&self.login) {
            sql += &format!("SET {name} = {}; ", Literal::text(value));
        }
        self.query(&sql).await.map(|_| true)
    }

    /// Returns `current_user`.
    async fn read_limits(&mut self) -> Result<Option<String>> {
        let sql = format!("SELECT {}, current_user", limits::COLUMNS);
        let mut row = self.query(&sql).await?.pop().unwrap_or_default();
        self.server.limits = Limits::parse(&row);
        Ok(row.pop().flatten())
    }

    /// On a pinned backend, each of our transactions takes over from an empty one and hands back.
    pub(super) fn keeping_backend<'a>(&self, sql: &'a str) -> Cow<'a, str> {
        match sql {
            "COMMIT" | "ROLLBACK" if self.session.pinned => format!("{sql}; BEGIN").into(),
            _ if self.session.pinned && sql.starts_with("BEGIN") => format!("COMMIT; {sql}").into(),
            _ => sql.into(),
        }
    }
}

/// Takes rows that end with the answer to [`TRANSACTION_ID`].
fn has_id(rows: &[Row]) -> bool {
    rows.last().is_some_and(|row| row.iter().any(Option::is_some))
}

fn commits(sql: &str) -> bool {
    let mut words = sql.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.any(|word| word.eq_ignore_ascii_case("commit"))
}
