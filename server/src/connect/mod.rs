//! The Spark Connect service.
//!
//! A call arrives at [`router`], is checked and decoded by [`decode`], and is answered by
//! [`service`]. A query runs as a task of its own in [`execute`]: its rows are regrouped by
//! [`regroup`], encoded by [`ipc`] and queued in an [`operation`], from which [`grpc`] hands them
//! to the socket. Each step waits for the next, so a slow client slows PostgreSQL.

mod artifacts;
mod config;
mod decode;
mod execute;
mod grpc;
mod ipc;
mod jvm;
mod operation;
mod progress;
mod recent;
mod regroup;
mod router;
mod service;
mod session;
mod sessions;
mod status;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};

pub use self::decode::{MAX_REQUEST_BYTES, message as decode_message};
pub use self::execute::cancellation;
pub use self::ipc::Encoder;
pub use self::regroup::Regrouped;
pub use self::router::Handler;
use self::router::{Router, SERVICE};
pub use self::session::Session;
pub use self::sessions::{Caller, SessionLimits, Sessions};
pub use self::status::{catch_panic, with_code};
use crate::access::Token;
use crate::listener::Listener;
use crate::monitor::Activity;
use crate::plan::Engine;

/// Large enough that an upload never waits for a window update.
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;
/// PySpark asks for settings once it has a result's rows, and must find the server still there.
const LAST_CALLS: Duration = Duration::from_secs(1);
/// The time for cancel requests to reach PostgreSQL, and errors to reach clients.
const LAST_CANCELS: Duration = Duration::from_secs(1);

pub struct Service {
    pub sessions: Arc<Sessions>,
    health: HealthReporter,
    token: Option<Token>,
}

impl Service {
    pub fn new(
        engine: Arc<Engine>,
        activity: Arc<Activity>,
        limits: SessionLimits,
        token: Option<Token>,
    ) -> Self {
        let sessions = Arc::new(Sessions::new(engine, activity, limits));
        Self { sessions, health: HealthReporter::new(), token }
    }

    pub fn session_count(&self) -> impl Fn() -> usize + Send + Sync + use<> {
        let sessions = self.sessions.clone();
        move || sessions.count()
    }

    pub async fn serve(
        &self,
        listener: Listener,
        flight: Handler,
    ) -> Result<(), tonic::transport::Error> {
        self.health.set_service_status(SERVICE, ServingStatus::Serving).await;
        let health = HealthServer::new(HealthService::from_health_reporter(self.health.clone()));
        let router = Router { sessions: self.sessions.clone(), health, flight, token: self.token };
        let server = Server::builder()
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES);
        tokio::select! {
            outcome = listener.serve(server, router) => outcome,
            () = self.sessions.expire_forever() => Ok(()),
        }
    }

    /// Refuses new queries, and waits at most this long for clients to have their results.
    pub async fn drain(&self, limit: Duration) {
        self.sessions.activity.refuse_new();
        for service in ["", SERVICE] {
            self.health.set_service_status(service, ServingStatus::NotServing).await;
        }
        tracing::info!(running = self.sessions.activity.running_count(), "draining");
        let served = async {
            let was_busy = self.sessions.is_busy();
            while self.sessions.is_busy() {
                sleep(LAST_CALLS / 20).await;
            }
            if was_busy || self.sessions.count() > 0 {
                sleep(LAST_CALLS).await;
            }
        };
        drop(timeout(limit, served).await);
    }

    /// Cancels what is still running.
    pub async fn stop(&self) {
        self.sessions.activity.refuse_new();
        let was_running = self.sessions.activity.running_count() > 0;
        self.sessions.close_all();
        if was_running {
            sleep(LAST_CANCELS).await;
        }
    }
}
