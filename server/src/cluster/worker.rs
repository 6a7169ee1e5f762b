//! A worker's port: the library's service, our one call and health checks, behind the token.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use datafusion_distributed::{
    DistributedExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use futures::{StreamExt, stream};
use http_body_util::{BodyStream, StreamBody};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

use super::codec::{Tasks, unreadable};
use super::link::{Dialer, Links};
use super::protocol::{Json, RESERVE};
use super::reservation::{Answer, Reservations};
use super::task::Task;
use crate::access::Token;
use crate::error::Result;
use crate::listener::Listener;
use crate::memory::Memory;
use crate::spark::origin;
use crate::threads::Threads;

const HEALTH: &str = "/grpc.health.v1.Health/";
/// A server that has frozen or vanished is noticed after twice this, and its reservations end.
const PING: Duration = Duration::from_secs(20);
/// The time for the last reports to leave.
const LAST_WORDS: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Worker {
    tasks: datafusion_distributed::Worker,
    reservations: Arc<Reservations>,
    health: HealthReporter,
    token: Option<Token>,
    /// All queries share them, since the library gives one query's tasks to several calls.
    threads: Threads,
}

impl Worker {
    pub fn new(memory: &Memory, dialer: Arc<Dialer>, token: Option<Token>) -> Result<Self> {
        origin::remember_from_now_on();
        let (reservations, runtime, limit) =
            (Arc::<Reservations>::default(), memory.runtime()?, memory.limit);
        let prepare = move |event: WorkerPlanRewriteEvent| {
            let task = event.plan.downcast_ref::<Task>().ok_or_else(unreadable)?;
            task.prepared(limit).map(WorkerPlanRewriteEventResponse::new)
        };
        let (known, links) = (reservations.clone(), Links { dialer, reservation: 0 });
        let session = move |WorkerQueryContext { mut builder, .. }| {
            let config = builder.config().get_or_insert_default();
            let configured = crate::memory::spill_batches_singly(config.options_mut());
            config.set_distributed_user_codec(Tasks(Some(known.clone())));
            config.set_distributed_channel_resolver(links.clone());
            config.set_distributed_worker_plan_rewrite_handler(prepare);
            std::future::ready(configured.map(|()| builder.build()))
        };
        let tasks = datafusion_distributed::Worker::from_session_builder(session);
        Ok(Self {
            tasks: tasks.with_runtime_env(runtime),
            reservations,
            health: HealthReporter::new(),
            token,
            threads: Threads::reserve(),
        })
    }

    pub async fn serve(&self, listener: Listener) -> Result<(), tonic::transport::Error> {
        let server = Server::builder()
            .http2_keepalive_interval(Some(PING))
            .http2_keepalive_timeout(Some(PING))
            // A query that ends early drops a stream for each partition.
            .http2_max_pending_accept_reset_streams(Some(usize::MAX));
        listener.serve(server, self.clone()).await
    }

    /// Answers a call, and makes its response's body, off the network's threads.
    fn compute(
        &self,
        call: impl Future<Output = Result<Response<Body>, Infallible>> + Send + 'static,
    ) -> BoxFuture<Response<Body>, Infallible> {
        let threads = self.threads.clone();
        Box::pin(async move {
            let (head, body) = threads.clone().run(call).await?.into_parts();
            let (sender, frames) = mpsc::channel(1);
            let pump = threads.run(async move {
                let mut body = BodyStream::new(body);
                while let Ok(room) = sender.reserve().await {
                    let Some(frame) = body.next().await else { break };
                    room.send(frame);
                }
            });
            // The body owns the pump, so dropping it stops the work.
            let end = stream::once(pump).flat_map(|()| stream::empty());
            let frames = ReceiverStream::new(frames).chain(end);
            Ok(Response::from_parts(head, Body::new(StreamBody::new(frames))))
        })
    }

    pub fn is_idle(&self) -> bool {
        self.reservations.is_idle()
    }

    /// Refuses new queries, and waits at most this long for the others.
    pub async fn drain(&self, limit: Duration) {
        self.health.set_service_status("", ServingStatus::NotServing).await;
        let _ = timeout(limit, self.reservations.drain()).await;
    }

    /// Cancels what is still running.
    pub async fn stop(&self) {
        self.reservations.stop().await;
        sleep(LAST_WORDS).await;
    }
}

impl Service<Request<Body>> for Worker {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        // Probes carry no token.
        if request.uri().path().starts_with(HEALTH) {
            let health = HealthService::from_health_reporter(self.health.clone());
            return HealthServer::new(health).call(request);
        }
        if self.token.is_some_and(|token| !token.admits(request.headers())) {
            let refusal = Status::unauthenticated("The token is missing or wrong.");
            return Box::pin(std::future::ready(Ok(refusal.into_http())));
        }
        if request.uri().path() != RESERVE {
            let mut server = self.tasks.clone().into_worker_server();
            return self.compute(async move { server.call(request).await });
        }
        let answer = Answer(self.reservations.clone());
        self.compute(async move { Ok(Grpc::new(Json::default()).streaming(answer, request).await) })
    }
}
