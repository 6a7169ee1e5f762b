//! What an operator sees: the [`activity`] of queries, and over HTTP the status page with its
//! [`overview`] and each [`query`], [`metrics`] and health.

mod activity;
mod html;
mod metrics;
mod overview;
mod query;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use http_body_util::Full;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::header::{self, HeaderValue};
use tonic::codegen::http::uri::Authority;
use tonic::codegen::http::{Method, Request, Response, StatusCode};
use tonic::transport::Server;

pub use self::activity::{Activity, Query};
use self::html::Refresh;
use crate::access::Token;
use crate::listener::Listener;
use crate::plan::Engine;

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// The page runs no script and loads nothing.
const CONTENT_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";

pub struct Monitor {
    pub engine: Arc<Engine>,
    pub activity: Arc<Activity>,
    /// Counts the open sessions.
    pub sessions: Box<dyn Fn() -> usize + Send + Sync>,
}

pub async fn serve(
    listener: Listener,
    monitor: Monitor,
    token: Option<Token>,
) -> Result<(), tonic::transport::Error> {
    let site = Site { monitor: Arc::new(monitor), token, is_loopback: listener.is_loopback() };
    listener.serve(Server::builder().accept_http1(true), site).await
}

#[derive(Clone)]
struct Site {
    monitor: Arc<Monitor>,
    token: Option<Token>,
    is_loopback: bool,
}

impl Site {
    fn answer(&self, request: &Request<Body>) -> (StatusCode, &'static str, String) {
        let text = |status, words: &str| (status, TEXT, format!("{words}\n"));
        let is_paused = request.uri().query() == Some("paused");
        let refresh = if is_paused { Refresh::Paused } else { Refresh::On };
        match request.uri().path() {
            _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
                text(StatusCode::METHOD_NOT_ALLOWED, "Only GET is served.")
            }
            // Probes carry no token.
            "/health" => match self.monitor.activity.is_draining() {
                true => text(StatusCode::SERVICE_UNAVAILABLE, "draining"),
                false => text(StatusCode::OK, "serving"),
            },
            _ if self.token.is_some_and(|token| !token.admits(request.headers())) => {
                text(StatusCode::UNAUTHORIZED, "Give the server's token as the password.")
            }
            "/metrics" => (StatusCode::OK, METRICS, metrics::render(&self.monitor)),
            _ if self.token.is_none() && self.is_loopback && !names_this_machine(request) => {
                text(StatusCode::FORBIDDEN, "With no token, the page is served only to localhost.")
            }
            "/" => (StatusCode::OK, HTML, overview::render(&self.monitor, refresh)),
            path => match path.strip_prefix("/queries/") {
                Some(id) => match id.parse().ok().and_then(|id| self.monitor.activity.find(id)) {
                    Some(report) => (StatusCode::OK, HTML, query::render(&report, refresh)),
                    None => text(StatusCode::NOT_FOUND, "No running or recent query has this id."),
                },
                None => text(
                    StatusCode::NOT_FOUND,
                    "There are only /, /queries/ID, /metrics and /health.",
                ),
            },
        }
    }
}

/// Any web site can point a name of its own at 127.0.0.1, and so read a page that has no token.
fn names_this_machine(request: &Request<Body>) -> bool {
    let stated = request.headers().get(header::HOST).map(HeaderValue::as_bytes);
    let stated = stated.and_then(|host| Authority::try_from(host).ok());
    stated.as_ref().or(request.uri().authority()).map(Authority::host).is_none_or(|host| {
        host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

impl Service<Request<Body>> for Site {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (status, content_type, text) = self.answer(&request);
        let mut response = Response::new(Body::new(Full::<bytes::Bytes>::from(text)));
        *response.status_mut() = status;
        let challenge = (header::WWW_AUTHENTICATE, "Basic realm=\"sparkgres\"");
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        let headers = headers.into_iter().chain((status == 401).then_some(challenge));
        response.headers_mut().extend(headers.map(|(name, v)| (name, HeaderValue::from_static(v))));
        std::future::ready(Ok(response))
    }
}
