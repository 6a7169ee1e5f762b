//! One request of a session: its settings, its snapshot of PostgreSQL, and its cancellation.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use sparkgres_proto as pb;
use sparkgres_proto::execute_plan_response::ObservedMetrics;
use tokio_util::sync::CancellationToken;

use super::Session;
use super::resolver::Resolver;
use crate::error::{Error, Result};
use crate::postgres::Scope;
use crate::spark::settings::Settings;
use crate::spark::types::Field;

/// A result. Its columns match `fields` by position, and are in the engine's Arrow form.
pub struct Rows {
    pub fields: Vec<Field>,
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

#[derive(Clone)]
pub struct Job {
    pub(super) session: Arc<Session>,
    pub(super) scope: Arc<Scope>,
    pub(super) cancel: CancellationToken,
    pub(super) observed: Arc<Mutex<Vec<ObservedMetrics>>>,
    settings: Settings,
}

impl Job {
    pub fn new(session: Arc<Session>, id: String, cancel: CancellationToken) -> Result<Self> {
        let settings = session.config().settings()?;
        let scope = Scope::new(session.engine.databases.clone(), settings, id, cancel.clone());
        Ok(Self { session, scope, cancel, observed: Arc::default(), settings })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub async fn run(&self, relation: pb::Relation) -> Result<Rows> {
        self.resolve(move |resolver| resolver.run(resolver.relation(&relation)?)).await
    }

    /// A SQL command returns the relation that stands for its result.
    pub async fn command(&self, command: pb::Command) -> Result<Option<pb::Relation>> {
        self.resolve(move |resolver| resolver.command(&command)).await
    }

    pub async fn analyze(
        &self,
        request: pb::analyze_plan_request::Analyze,
    ) -> Result<pb::analyze_plan_response::Result> {
        self.resolve(move |resolver| resolver.analyze(&request)).await
    }

    /// The metrics of `observe`, complete once the last batch has been read.
    pub fn observations(&self) -> Vec<ObservedMetrics> {
        std::mem::take(&mut self.observed.lock())
    }

    /// Resolving recurses deeply and waits for catalogs, so it has a thread to itself.
    async fn resolve<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Resolver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let job = self.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&Resolver::new(&job))).await;
        outcome.map_err(|error| Error::internal(format!("Planning failed: {error}")))?
    }
}
