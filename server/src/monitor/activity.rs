//! The queries that run and those that ran last. Each is admitted here, and logged when it ends.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use uuid::Uuid;

use super::metrics::Totals;
use crate::error::{Class, Error, Result, redact};
use crate::plan::{Job, Profile, Snapshot};

const RECENT_QUERIES: usize = 100;
const QUIET_AFTER: Duration = Duration::from_secs(5);
/// Of the text of a query or an error.
const KEPT_BYTES: usize = 4000;

pub struct Activity {
    limit: usize,
    state: Mutex<State>,
    analyses: Semaphore,
    pub(super) totals: Totals,
}

#[derive(Default)]
struct State {
    running: Vec<Arc<Query>>,
    /// Newest first.
    recent: VecDeque<Arc<Report>>,
    last_end: Option<Instant>,
    draining: bool,
}

pub struct Query {
    id: Uuid,
    user: String,
    started: DateTime<Utc>,
    clock: Instant,
    /// Sent to the client.
    pub rows: AtomicU64,
    pub job: OnceLock<Job>,
}

/// A query at one moment. It holds none of the query's resources.
pub struct Report {
    pub id: Uuid,
    pub user: String,
    pub started: DateTime<Utc>,
    pub time: Duration,
    /// Sent to the client, or written to PostgreSQL.
    pub rows: u64,
    pub spark_sql: Option<String>,
    /// The first that it sent to PostgreSQL.
    pub statements: Vec<String>,
    pub error: Option<String>,
    /// `None` while it runs.
    pub outcome: Option<&'static str>,
    pub profile: Snapshot,
}

/// Everybody with the token sees a report.
fn shown(text: &str) -> String {
    let (kept, rest) = text.split_at(text.floor_char_boundary(KEPT_BYTES));
    format!("{}{}", redact::without_passwords(kept), if rest.is_empty() { "" } else { "..." })
}

impl Query {
    pub fn new(id: Uuid, user: String) -> Arc<Self> {
        let (rows, job) = Default::default();
        Arc::new(Self { id, user, started: Utc::now(), clock: Instant::now(), rows, job })
    }

    fn profile(&self) -> Option<&Profile> {
        self.job.get()?.profile.as_deref()
    }

    fn report(&self, error: Option<&Error>) -> Report {
        let job = self.job.get();
        let statements = job.map(|job| job.scope.report.statements()).unwrap_or_default();
        Report {
            profile: self.profile().map(Profile::snapshot).unwrap_or_default(),
            outcome: None,
            id: self.id,
            user: self.user.clone(),
            started: self.started,
            time: self.clock.elapsed(),
            rows: self.rows.load(Ordering::Relaxed)
                + job.map_or(0, |job| job.rows_written.load(Ordering::Relaxed)),
            spark_sql: job.and_then(Job::spark_sql).map(|text| shown(&redact::sql(text))),
            statements: statements.iter().map(|text| shown(&redact::sql(text))).collect(),
            error: error.map(|error| shown(&error.to_string())),
        }
    }
}

impl Activity {
    pub fn new(limit: usize) -> Self {
        let (state, totals) = Default::default();
        Self { limit, state, analyses: Semaphore::new(limit), totals }
    }

    /// Counts the query as running until its [`Self::end`], or refuses it.
    pub fn admit(&self, query: &Arc<Query>) -> Result<()> {
        let mut state = self.state.lock();
        if state.draining {
            let message = "The server is shutting down, and takes no new query.";
            return Err(Error::plain(Class::Spark, message));
        } else if state.running.len() >= self.limit {
            return Err(self.too_many("running"));
        }
        state.running.push(query.clone());
        Ok(())
    }

    /// Analyses are counted apart from queries, and are not reported.
    pub fn admit_analysis(&self) -> Result<SemaphorePermit<'_>> {
        self.analyses.try_acquire().map_err(|_| self.too_many("analysing"))
    }

    fn too_many(&self, doing: &str) -> Error {
        let limit = self.limit;
        let message = format!(
            "The server is {doing} {limit} queries, which is its limit (--max-queries). Try again \
             when one has ended."
        );
        Error::plain(Class::Spark, message)
    }

    pub fn end(&self, query: &Arc<Query>, error: Option<&Error>) {
        let report = query.report(error);
        // Text is logged as a quoted value, in which line breaks and escape codes are escaped.
        tracing::info!(
            operation = %report.id,
            user = report.user.as_str(),
            rows = report.rows,
            ms = report.time.as_millis(),
            error = report.error.as_deref(),
            "query ended"
        );
        let mut state = self.state.lock();
        let was_admitted = state.running.extract_if(.., |q| Arc::ptr_eq(q, query)).count() > 0;
        let outcome = match error.map(Error::condition) {
            None => "succeeded",
            Some(_) if !was_admitted => "refused",
            Some(Some("OPERATION_CANCELED")) => "canceled",
            Some(_) => "failed",
        };
        self.totals.count(outcome, &report);
        state.last_end = Some(Instant::now());
        if error.is_some() || query.profile().is_some_and(Profile::is_listed) {
            state.recent.push_front(Arc::new(Report { outcome: Some(outcome), ..report }));
            state.recent.truncate(RECENT_QUERIES);
        }
    }

    pub fn refuse_new(&self) {
        self.state.lock().draining = true;
    }

    pub fn running_count(&self) -> usize {
        self.state.lock().running.len()
    }

    /// Whether no query runs, and none has for a moment.
    pub fn is_quiet(&self) -> bool {
        let state = self.state.lock();
        state.running.is_empty() && state.last_end.is_some_and(|end| end.elapsed() > QUIET_AFTER)
    }

    pub(super) fn is_draining(&self) -> bool {
        self.state.lock().draining
    }

    pub(super) fn find(&self, id: Uuid) -> Option<Arc<Report>> {
        let state = self.state.lock();
        let running = state.running.iter().find(|query| query.id == id).cloned();
        let recent = state.recent.iter().find(|report| report.id == id).cloned();
        drop(state);
        running.map(|query| Arc::new(query.report(None))).or(recent)
    }

    /// The running queries, oldest first, and the recent ones, newest first.
    pub(super) fn reports(&self) -> (Vec<Report>, Vec<Arc<Report>>) {
        let state = self.state.lock();
        let (running, recent) = (state.running.clone(), state.recent.clone());
        drop(state);
        (running.iter().map(|query| query.report(None)).collect(), recent.into())
    }
}
