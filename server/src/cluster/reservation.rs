//! What a worker holds for one query: its connections, open for as long as the server's call is.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::server::StreamingService;
use tonic::{Request, Response, Status, Streaming};

use super::protocol::{Offer, Report, STOPPED, VERSION};
use crate::error::{Error, Result};
use crate::postgres::Scope;

/// The time for cancel requests to reach PostgreSQL, and errors to reach the server.
const LAST_CANCELS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Reservations {
    /// Each with the number of its tasks.
    open: Mutex<HashMap<u128, (Arc<Scope>, usize)>>,
    /// Is closed once the worker drains.
    running: TaskTracker,
    pub stop: CancellationToken,
}

impl Reservations {
    /// The scope in which a task of this reservation reads.
    pub fn take_task(&self, id: u128) -> Result<Arc<Scope>> {
        let mut open = self.open.lock();
        let ended = || Error::internal("A task came for a query that has ended.");
        let (scope, tasks) = open.get_mut(&id).ok_or_else(ended)?;
        *tasks += 1;
        Ok(scope.clone())
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty()
    }

    /// Refuses new reservations, and waits for the others.
    pub async fn drain(&self) {
        self.running.close();
        tracing::info!(running = self.running.len(), "draining");
        self.running.wait().await;
    }

    pub async fn stop(&self) {
        self.running.close();
        self.stop.cancel();
        let _ = timeout(LAST_CANCELS, self.running.wait()).await;
    }

    async fn work(
        self: Arc<Self>,
        offer: Offer,
        mut call: Streaming<Offer>,
        joined: oneshot::Sender<()>,
    ) -> Result<Report, Status> {
        let (began, scope) =
            (Instant::now(), Scope::on_worker(&offer.access, self.stop.child_token()));
        let serve = async {
            let imported = scope.import(&offer.access).await;
            imported.map_err(|error| Status::failed_precondition(error.message()))?;
            self.open.lock().insert(offer.id, (scope.clone(), 0));
            let _ = joined.send(());
            std::future::pending().await
        };
        let outcome: Result<(), Status> = tokio::select! {
            biased;
            () = self.stop.cancelled() => Err(Status::unavailable(STOPPED)),
            _ = call.message() => Ok(()),
            failure = serve => failure,
        };
        let tasks = self.open.lock().remove(&offer.id).map_or(0, |(_, tasks)| tasks);
        scope.close().await;
        let (query, bytes) = (&offer.access.label, scope.report.bytes_read());
        let (statements, millis) = (scope.report.progress().0, began.elapsed().as_millis());
        match &outcome {
            Ok(()) => tracing::info!(?query, tasks, statements, bytes, millis, "worked"),
            Err(status) => tracing::warn!(?query, cause = status.message(), "gave up"),
        }
        outcome.map(|()| Report { bytes })
    }
}

/// Answers the server's call.
pub struct Answer(pub Arc<Reservations>);

impl StreamingService<Offer> for Answer {
    type Response = Report;
    type ResponseStream = BoxStream<'static, Result<Report, Status>>;
    type Future = BoxFuture<'static, Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<Offer>>) -> Self::Future {
        let (reservations, mut call) = (self.0.clone(), request.into_inner());
        Box::pin(async move {
            let offer = call.message().await?;
            let offer =
                offer.ok_or_else(|| Status::invalid_argument("The call has no request."))?;
            if offer.version != VERSION {
                return Err(Status::failed_precondition(format!("it runs version {VERSION}")));
            }
            if reservations.running.is_closed() {
                return Err(Status::unavailable("it is shutting down"));
            }
            let (tell, joined) = oneshot::channel();
            // It is a task of its own, so that the connections are closed even if the call breaks.
            let work = reservations.running.spawn(reservations.clone().work(offer, call, tell));
            let report = work.map(|end| end.unwrap_or_else(|e| Err(Status::from_error(e.into()))));
            match joined.await {
                Ok(()) => Ok(Response::new(report.into_stream().boxed())),
                Err(_) => Err(report.await.err().unwrap_or_else(|| Status::cancelled("too late"))),
            }
        })
    }
}
