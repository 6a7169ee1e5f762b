//! Setting a session up and clearing it, so that nobody else meets its state.
//!
//! A pooler in transaction mode lends a backend for one transaction. State that must last longer
//! is safe only while some transaction is open at the end of every message.

use std::borrow::Cow;

use super::{Connection, startup};
use crate::error::Result;
use crate::postgres::sql::Literal;

/// What `DISCARD ALL` does, in a form that can share a message with the end of a transaction. A
/// pooler gives the backend to somebody else as soon as that message is answered.
const DISCARD: &str = "CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; DEALLOCATE ALL; \
                       UNLISTEN *; SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; \
                       DISCARD SEQUENCES";

impl Connection {
    /// Runs the user's statements, whose effects last until the [`reset`](Self::reset).
    pub async fn initialize(&mut self, sql: &str) -> Result<()> {
        if !self.behind_pooler {
            return self.query(sql).await.map(drop);
        }
        self.query(&format!("BEGIN; {sql}\n; COMMIT; BEGIN")).await?;
        self.pinned = true;
        Ok(())
    }

    /// Ends its transaction with the statement `end`, and makes the session as good as new.
    pub async fn reset(&mut self, end: &str) -> Result<()> {
        self.pinned = false;
        let end = if self.in_transaction() { end } else { "" };
        if self.behind_pooler {
            // A pooler applies our startup settings with SET, so they do not outlast a reset.
            let set = |(name, value)| format!("; SET {name} = {}", Literal::text(value));
            let settings: String = startup::settings(&self.login).map(set).into_iter().collect();
            return self.query(&format!("{end}; {DISCARD}{settings}")).await.map(drop);
        }
        if !end.is_empty() {
            self.query(end).await?;
        }
        self.query("DISCARD ALL").await.map(drop)
    }

    /// On a pinned backend, each of our transactions takes over from an empty one and hands back.
    pub(super) fn keeping_backend<'a>(&self, sql: &'a str) -> Cow<'a, str> {
        match sql {
            "COMMIT" | "ROLLBACK" if self.pinned => format!("{sql}; BEGIN").into(),
            _ if self.pinned && sql.starts_with("BEGIN") => format!("COMMIT; {sql}").into(),
            _ => sql.into(),
        }
    }
}
