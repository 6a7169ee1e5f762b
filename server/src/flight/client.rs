//! The client behind a call: its session, and the queries that run for it.

use std::sync::Arc;

use sparkgres_proto as pb;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::connect::{Caller, Session, Sessions, cancellation, catch_panic};
use crate::error::{Error, Result};
use crate::meter;
use crate::monitor::Query;
use crate::plan::Job;
use crate::spark::switch::Switches;
use crate::threads::Threads;

#[derive(Clone, PartialEq)]
pub struct Identity {
    pub session: Uuid,
    /// The server's id for the session, once it holds something. By it, a client learns of a
    /// restart that lost its settings and views.
    pub stored_as: Option<String>,
    /// As the client states it.
    pub user: String,
}

/// A session is stored only when there is something to keep in it. So a client that cannot carry
/// one does not fill the server with a new one for each call.
#[derive(Clone)]
pub struct Client {
    sessions: Arc<Sessions>,
    identity: Identity,
}

impl Client {
    pub fn new(sessions: Arc<Sessions>, identity: Identity) -> Self {
        Self { sessions, identity }
    }

    fn caller(&self) -> Result<Caller> {
        let Identity { session, stored_as, user } = &self.identity;
        let user = pb::UserContext { user_id: user.clone(), ..Default::default() };
        Caller::new(Some(&user), &session.to_string(), stored_as.as_deref())
    }

    /// What the client is to send with its next call.
    pub fn identity(&self) -> Identity {
        let stored = self.caller().and_then(|caller| self.sessions.existing(caller));
        let stored_as = stored.ok().map(|session| session.server_id.clone());
        Identity {
            stored_as: stored_as.or(self.identity.stored_as.clone()),
            ..self.identity.clone()
        }
    }

    /// Makes the session outlive this call.
    pub fn keep_session(&self) -> Result<Arc<Session>> {
        self.sessions.open(self.caller()?)
    }

    pub fn close_session(&self) -> Result<()> {
        self.sessions.close(self.caller()?, false);
        Ok(())
    }

    /// What the session's settings change in SQL text.
    pub fn switches(&self) -> Result<Switches> {
        Ok(self.sessions.existing_or_passing(self.caller()?)?.state.config().switches())
    }

    /// The session does not expire while it is held.
    fn job(&self, id: Uuid, cancel: &CancellationToken) -> Result<(Job, Arc<Session>)> {
        let session = self.sessions.existing_or_passing(self.caller()?)?;
        Ok((Job::new(session.state.clone(), id.to_string(), cancel.clone())?, session))
    }

    /// Answers a question that reads no rows.
    pub async fn analyze<T, F>(&self, work: impl FnOnce(Job) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let _running = self.sessions.activity.admit_analysis()?;
        let cancel = self.sessions.stopping.child_token();
        let (job, _session) = self.job(Uuid::new_v4(), &cancel)?;
        // This future is dropped if the client goes away.
        let guard = cancel.drop_guard();
        let outcome = Threads::reserve().run(work(job)).await;
        guard.disarm();
        outcome
    }

    /// Starts a query in a task of its own, which logs its end. Dropping the result cancels it.
    pub fn run<T, F, W>(&self, work: W) -> impl Future<Output = Result<T>> + use<T, F, W>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
        W: FnOnce(Job, Arc<Query>) -> F + Send + 'static,
    {
        let (client, cancel) = (self.clone(), self.sessions.stopping.child_token());
        let guard = cancel.clone().drop_guard();
        let task = tokio::spawn(async move {
            let (id, activity) = (Uuid::new_v4(), &client.sessions.activity);
            let query = Query::new(id, client.identity.user.clone());
            let work = cancel.run_until_cancelled(async {
                activity.admit(&query)?;
                let (job, _session) = client.job(id, &cancel)?;
                query.job.get_or_init(|| job.clone());
                Threads::reserve().run(meter::around(job.meter(), work(job, query.clone()))).await
            });
            let outcome = match catch_panic(work).await {
                Ok(Some(Ok(value))) => Ok(value),
                Ok(Some(Err(error))) | Err(error) if !cancel.is_cancelled() => Err(error),
                _ => Err(cancellation(&query)),
            };
            activity.end(&query, outcome.as_ref().err());
            outcome
        });
        async move {
            let outcome = task.await;
            guard.disarm();
            outcome.map_err(|error| Error::internal(format!("The query stopped: {error}")))?
        }
    }
}
