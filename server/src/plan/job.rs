//! One request of a session: its settings, its snapshot of PostgreSQL, and its cancellation.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use sparkgres_proto as pb;
use sparkgres_proto::execute_plan_response::ObservedMetrics;
use tokio_util::sync::CancellationToken;

use super::catalog::is_statement_result;
use super::operator::Observer;
use super::resolver::Resolver;
use super::{Profile, Session};
use crate::budget::{self, PLANNING_SECONDS};
use crate::error::{Error, Result};
use crate::meter::Meter;
use crate::postgres::{SERIALIZATION_FAILURE, Scope};
use crate::spark::settings::Settings;
use crate::spark::types::Field;

const MAX_ATTEMPTS: usize = 10;

/// A result. Its columns match `fields` by position, and are in the engine's Arrow form.
pub struct Rows {
    pub fields: Vec<Field>,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

#[derive(Clone)]
pub struct Job {
    pub(super) session: Arc<Session>,
    pub scope: Arc<Scope>,
    pub(super) cancel: CancellationToken,
    pub(super) observers: Arc<Mutex<Vec<Observer>>>,
    /// The text of its first SQL query or INSERT. Other statements may hold passwords.
    pub(super) spark_sql: Arc<OnceLock<String>>,
    /// Committed to PostgreSQL.
    pub rows_written: Arc<AtomicU64>,
    /// The memory of the `createDataFrame` input that it has decoded.
    pub(super) local_rows: Arc<Mutex<Vec<MemoryReservation>>>,
    pub profile: Option<Arc<Profile>>,
    settings: Settings,
}

impl Job {
    pub fn new(session: Arc<Session>, id: String, cancel: CancellationToken) -> Result<Self> {
        let settings = session.config().settings()?;
        let scope = Scope::new(session.engine.databases.clone(), settings, id, cancel.clone());
        let (observers, spark_sql, rows_written, local_rows) = Default::default();
        Ok(Self {
            profile: session.engine.profiles.then(Profile::new),
            session,
            scope,
            cancel,
            observers,
            spark_sql,
            rows_written,
            local_rows,
            settings,
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The meter of the whole request.
    pub fn meter(&self) -> Option<Arc<Meter>> {
        self.profile.as_ref().map(|profile| Arc::clone(&profile.meter))
    }

    pub fn spark_sql(&self) -> Option<&str> {
        self.spark_sql.get().map(String::as_str)
    }

    /// A query whose table is changed beneath its snapshot starts again, if no row has left.
    pub async fn run(&self, relation: pb::Relation) -> Result<Rows> {
        if let Some(profile) = self.profile.as_ref().filter(|_| is_statement_result(&relation)) {
            profile.unlist();
        }
        let relation = Arc::new(relation);
        for _ in 1..MAX_ATTEMPTS {
            match self.first_rows(relation.clone()).await {
                Err(error)
                    if error.sql_state() == Some(SERIALIZATION_FAILURE)
                        || self.scope.learns_from(&error) =>
                {
                    self.restart().await;
                }
                outcome => return outcome,
            }
        }
        self.first_rows(relation).await
    }

    async fn restart(&self) {
        self.observers.lock().clear();
        self.scope.restart().await;
    }

    async fn first_rows(&self, relation: Arc<pb::Relation>) -> Result<Rows> {
        let mut rows =
            self.resolve(true, move |resolver| resolver.run(resolver.relation(&relation)?)).await?;
        let Some(first) = rows.batches.try_next().await? else {
            return Ok(Rows { batches: stream::empty().boxed(), ..rows });
        };
        Ok(Rows { batches: stream::iter([Ok(first)]).chain(rows.batches).boxed(), ..rows })
    }

    /// A SQL command returns the relation that stands for its result.
    pub async fn command(&self, command: pb::Command) -> Result<Option<pb::Relation>> {
        let command = Arc::new(command);
        loop {
            let command = Arc::clone(&command);
            match self.resolve(true, move |resolver| resolver.command(&command)).await {
                Err(error) if self.scope.learns_from(&error) => self.restart().await,
                outcome => return outcome,
            }
        }
    }

    pub async fn analyze(
        &self,
        request: pb::analyze_plan_request::Analyze,
    ) -> Result<pb::analyze_plan_response::Result> {
        self.resolve(false, move |resolver| resolver.analyze(&request)).await
    }

    /// The metrics of `observe`, to be asked for once the last batch has been read.
    pub async fn observations(&self) -> Result<Vec<ObservedMetrics>> {
        let observers = std::mem::take(&mut *self.observers.lock());
        futures::future::try_join_all(observers.into_iter().map(Observer::finish)).await
    }

    /// Resolving recurses deeply and waits for catalogs, so it has a thread to itself.
    pub(super) async fn resolve<T: Send + 'static>(
        &self,
        runs: bool,
        work: impl FnOnce(&Resolver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let job = self.clone();
        let allowed = Duration::from_secs(self.session.config().limit(PLANNING_SECONDS) as u64);
        let plan = move || {
            let _planning = job.profile.as_deref().map(Profile::planning);
            budget::within(job.cancel.clone(), allowed, || work(&Resolver::new(&job, runs)))
        };
        let outcome = tokio::task::spawn_blocking(plan).await;
        outcome.map_err(|error| Error::internal(format!("Planning failed: {error}")))?
    }
}
