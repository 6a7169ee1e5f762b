//! One query's use of PostgreSQL: its `reads` and their `snapshot`, its `writer`, and its `report`.
//!
//! Three rules keep the connection cap free of deadlock. A query waits without limit only once, for
//! its first slots on each of its databases, taken in a fixed order (`per_database`). It takes more
//! connections only while they are free (`per_login`). And when its rows are not being taken while
//! somebody waits for a connection, its scans finish into files and let theirs go (`stall`). Its
//! `workers` connect on slots that it takes for them.
//!
//! One of its connections can also wait for another through DDL that queues between them, which
//! PostgreSQL cannot see as a deadlock. A read that may be in the way finishes and gives up its locks
//! (`stall`). A write cannot, so reads beside it wait only briefly, and then the query starts again
//! with another `strategy`.

mod catalog_change;
mod per_database;
mod per_login;
mod reads;
mod report;
mod snapshot;
mod stall;
mod strategy;
mod workers;
mod writer;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

pub use self::catalog_change::{
    CATALOG_MAY_HAVE_CHANGED, OLDER_THAN_SNAPSHOT, SERIALIZATION_FAILURE, check_catalog,
    check_views,
};
pub use self::per_login::{LOCK_NOT_AVAILABLE, Lease};
use self::reads::Reads;
use self::report::Report;
pub use self::stall::{Deferred, Flow};
use self::strategy::Strategy;
pub use self::workers::{WorkerAccess, WorkerSlots};
use self::writer::Write;
pub use self::writer::Writer;
use super::options::Login;
use super::pool::Databases;
use super::sql::Literal;
use crate::error::{Class, Error, Result};
use crate::spark::settings::Settings;

/// The bytes that PostgreSQL keeps of a name.
const LONGEST_NAME: usize = 63;

pub struct Scope {
    databases: Arc<Databases>,
    role: Role,
    settings: Settings,
    /// Marks the query's connections in `pg_stat_activity`.
    label: String,
    cancel: CancellationToken,
    reads: Reads,
    write: Write,
    pub strategy: Strategy,
    pub report: Report,
}

/// The process that the scope is in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Plans the query, and holds its snapshots.
    Server,
    /// Runs finished statements under the server's snapshots.
    Worker,
}

impl Scope {
    pub fn new(
        databases: Arc<Databases>,
        settings: Settings,
        label: String,
        cancel: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self::on_server(databases, settings, label, cancel))
    }

    fn on_server(
        databases: Arc<Databases>,
        settings: Settings,
        label: String,
        cancel: CancellationToken,
    ) -> Self {
        let (reads, write, strategy, report) = Default::default();
        let role = Role::Server;
        Self { databases, role, settings, label, cancel, reads, write, strategy, report }
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(super) fn connection_cap(&self) -> usize {
        self.databases.cap()
    }

    pub async fn unless_cancelled<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.cancel.run_until_cancelled(work).await.unwrap_or_else(|| Err(cancelled()))
    }

    /// Whether the error may come of a choice of ours, which a [`Self::restart`] will not repeat.
    pub fn learns_from(&self, error: &Error) -> bool {
        !self.has_sent_commit() && self.strategy.give_up_suspect(error)
    }

    /// Gives up the snapshot.
    pub async fn restart(&self) {
        self.strategy.note_restart();
        self.finish_reading().await;
    }

    /// SQL that names the query in `pg_stat_activity`, unless the user has named the connection.
    fn labelling(&self, login: &Login, extent: &str) -> String {
        let name = format!("sparkgres {}", self.label);
        let name = Literal::text(name.split_at(name.floor_char_boundary(LONGEST_NAME)).0);
        match (&login.application_name, &login.init_statement) {
            (Some(_), _) => String::new(),
            (None, None) => format!("SET {extent} application_name = {name}"),
            (None, Some(_)) => format!(
                "SELECT pg_catalog.set_config('application_name', {name}, {}) \
                 WHERE pg_catalog.current_setting('application_name') = 'sparkgres'",
                extent == "LOCAL"
            ),
        }
    }
}

fn cancelled() -> Error {
    Error::new(Class::Spark, "OPERATION_CANCELED", "The query was cancelled.")
        .with_sql_state("HY008")
}
