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
mod operation;
mod planning;
mod recent;
mod regroup;
mod router;
mod service;
mod session;
mod sessions;
mod status;

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

pub use self::decode::STACK_BYTES;
use self::router::Router;
use self::sessions::Sessions;
pub use self::sessions::Timeouts;
use crate::plan::Engine;

/// Large enough that an upload never waits for a window update.
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;
/// Finds clients that vanished without closing their socket.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Serves until `stop` completes, then cancels what is still running.
pub async fn serve(
    listener: TcpListener,
    engine: Arc<Engine>,
    timeouts: Timeouts,
    stop: impl Future<Output = ()>,
) -> Result<(), tonic::transport::Error> {
    let sessions = Arc::new(Sessions::new(engine, timeouts));
    let incoming =
        TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(KEEPALIVE));
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .serve_with_incoming(Router(sessions.clone()), incoming);
    let outcome = tokio::select! {
        outcome = server => outcome,
        () = sessions.expire_forever() => Ok(()),
        () = stop => Ok(()),
    };
    sessions.close_all();
    outcome
}
