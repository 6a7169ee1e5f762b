//! From an HTTP/2 request to the method that answers it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::stream;
use prost::Name;
use sparkgres_proto as pb;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::{Status, Streaming};
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;

use super::artifacts::{self, Upload};
use super::grpc::{self, Message};
use super::session::Session;
use super::sessions::{Caller, Sessions};
use super::{config, decode, execute, jvm, service, status};
use crate::access::Token;
use crate::error::{Error, Result};

pub const SERVICE: &str = "spark.connect.SparkConnectService";
const HEALTH: &str = "/grpc.health.v1.Health/";
const FLIGHT: &str = "/arrow.flight.protocol.FlightService/";
/// A larger request takes long enough to decode that the thread's other tasks should move on.
const QUICK_BYTES: usize = 256 << 10;

/// Answers the calls of another service on the same port, and checks their token itself.
pub type Handler =
    Arc<dyn Fn(Request<Body>) -> BoxFuture<Response<Body>, Infallible> + Send + Sync>;
type Reply = Result<Response<Body>, Status>;

#[derive(Clone)]
pub struct Router {
    pub sessions: Arc<Sessions>,
    pub health: HealthServer<HealthService>,
    pub flight: Handler,
    pub token: Option<Token>,
}

impl Service<Request<Body>> for Router {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        // Probes carry no token.
        if request.uri().path().starts_with(HEALTH) {
            return self.health.call(request);
        }
        if request.uri().path().starts_with(FLIGHT) {
            return (self.flight)(request);
        }
        if self.token.is_some_and(|token| !token.admits(request.headers())) {
            let message = "The token is missing or wrong. Connect to sc://HOST:PORT/;token=...";
            return Box::pin(std::future::ready(Ok(Status::unauthenticated(message).into_http())));
        }
        let sessions = self.sessions.clone();
        Box::pin(async move {
            let reply = status::catch_panic(route(&sessions, request)).await;
            Ok(reply.unwrap_or_else(|panic| Err(panic.into())).unwrap_or_else(Status::into_http))
        })
    }
}

/// Who sent a request. All requests have these fields, but share no type.
macro_rules! caller {
    ($request:expr) => {
        Caller::new(
            $request.user_context.as_ref(),
            &$request.session_id,
            $request.client_observed_server_side_session_id.as_deref(),
        )?
    };
}

async fn route(sessions: &Sessions, request: Request<Body>) -> Reply {
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    let mut body = grpc::requests(body);
    let open = |caller, client_type: &Option<String>| {
        let session = sessions.open(caller)?;
        session.has_jvm_client.fetch_or(jvm::is_jvm(client_type.as_deref()), Ordering::Relaxed);
        Ok::<_, Error>(session)
    };
    let method = path.rsplit_once('/').filter(|(service, _)| service.get(1..) == Some(SERVICE));
    match method.map_or(path, |(_, method)| method) {
        "ExecutePlan" => {
            let request: pb::ExecutePlanRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            Ok(grpc::response(execute::start(session, sessions.activity.clone(), request)?))
        }
        "ReattachExecute" => {
            let request: pb::ReattachExecuteRequest = first(&mut body).await?;
            let session = sessions.existing(caller!(request))?;
            Ok(grpc::response(execute::reattach(session, &request)?))
        }
        "ReleaseExecute" => {
            let request: pb::ReleaseExecuteRequest = first(&mut body).await?;
            let session = sessions.existing(caller!(request))?;
            unary(&session, service::release_execute(&session, request))
        }
        "AnalyzePlan" => {
            let request: pb::AnalyzePlanRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            let _running = sessions.activity.admit_analysis()?;
            unary(&session, service::analyze(&session, request).await)
        }
        "Config" => {
            let request: pb::ConfigRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            unary(&session, config::answer(&session, request))
        }
        "Interrupt" => {
            let request: pb::InterruptRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            unary(&session, service::interrupt(&session, &request))
        }
        "FetchErrorDetails" => {
            let request: pb::FetchErrorDetailsRequest = first(&mut body).await?;
            let session = sessions.existing(caller!(request))?;
            unary(&session, Ok(status::details(&session, &request)))
        }
        "ArtifactStatus" => {
            let request: pb::ArtifactStatusesRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            unary(&session, Ok(artifacts::statuses(&session, request.names)))
        }
        "AddArtifacts" => {
            let request: pb::AddArtifactsRequest = first(&mut body).await?;
            let session = open(caller!(request), &request.client_type)?;
            let mut upload = Upload::new(&session);
            upload.add(request)?;
            while let Some(bytes) = body.message().await? {
                upload.add(decode::message(bytes)?)?;
            }
            unary(&session, upload.finish())
        }
        "ReleaseSession" => {
            let request: pb::ReleaseSessionRequest = first(&mut body).await?;
            let caller = Caller::new(request.user_context.as_ref(), &request.session_id, None)?;
            let closed = sessions.close(caller, request.allow_reconnect);
            Ok(single(&pb::ReleaseSessionResponse {
                session_id: request.session_id,
                server_side_session_id: closed.map(|s| s.server_id.clone()).unwrap_or_default(),
            })?)
        }
        method => {
            let error = Error::unsupported(format_args!("the call {method}"));
            Err(status::with_code(tonic::Code::Unimplemented, &error))
        }
    }
}

async fn first<M: Name + Default>(body: &mut Streaming<Bytes>) -> Result<M, Status> {
    let bytes = body.message().await?.ok_or_else(|| Error::invalid("The call has no request."))?;
    Ok(match bytes.len() > QUICK_BYTES {
        true => tokio::task::block_in_place(|| decode::message(bytes))?,
        false => decode::message(bytes)?,
    })
}

fn unary(session: &Session, response: Result<impl prost::Message>) -> Reply {
    response.and_then(|response| single(&response)).map_err(|error| status::report(session, error))
}

fn single(response: &impl prost::Message) -> Result<Response<Body>> {
    Ok(grpc::response(stream::iter([Ok(Message::encode(response)?)])))
}
