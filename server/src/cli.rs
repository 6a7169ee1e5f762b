//! The command line: flags, logs, the runtime and signals.

use std::error::Error;
use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use clap::{Args, Parser};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::connect::{self, Timeouts};
use crate::plan::Engine;
use crate::postgres::Databases;

type Outcome = Result<(), Box<dyn Error>>;

/// A Spark Connect server that moves PostgreSQL data into and out of PySpark.
#[derive(Parser)]
#[command(name = "sparkgres", version)]
pub enum Command {
    /// Serve Spark Connect, and print the sc:// URL to give to PySpark
    Serve(Serve),
}

#[derive(Args)]
pub struct Serve {
    /// The address to listen on; port 0 picks a free port
    #[arg(long, env = "SPARKGRES_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:15002")]
    listen: String,

    /// The most connections open to one database; further queries wait their turn
    #[arg(long, env = "SPARKGRES_MAX_CONNECTIONS", value_name = "COUNT", default_value = "16")]
    max_connections: NonZeroUsize,

    /// Close a session that has been idle for this long
    #[arg(long, env = "SPARKGRES_SESSION_TIMEOUT", value_name = "SECONDS")]
    #[arg(default_value = "3600")]
    session_timeout: NonZeroU32,

    /// Cancel a query whose client has been disconnected for this long
    #[arg(long, env = "SPARKGRES_REATTACH_TIMEOUT", value_name = "SECONDS")]
    #[arg(default_value = "300")]
    reattach_timeout: NonZeroU32,

    /// What to log to standard error: off, error, warn, info, debug or trace
    #[arg(long, env = "SPARKGRES_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

impl Command {
    pub fn run(self) -> Outcome {
        let Self::Serve(serve) = self;
        start_logging(serve.log_level);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .thread_stack_size(connect::STACK_BYTES)
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(serve.run());
        runtime.shutdown_timeout(Duration::from_secs(1));
        outcome
    }
}

impl Serve {
    async fn run(self) -> Outcome {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let engine = Engine::new(Databases::new(self.max_connections))?;
        let listener = TcpListener::bind(&self.listen)
            .await
            .map_err(|error| format!("cannot listen on {}: {error}", self.listen))?;
        announce(listener.local_addr()?)?;

        let seconds = |count: NonZeroU32| Duration::from_secs(count.get().into());
        let timeouts = Timeouts {
            session: seconds(self.session_timeout),
            reattach: seconds(self.reattach_timeout),
        };
        let stop = async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            tracing::info!("stopping");
        };
        Ok(connect::serve(listener, engine, timeouts, stop).await?)
    }
}

fn start_logging(level: LevelFilter) {
    // Libraries stay at `warn`: below it they print requests and statements, passwords included.
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target(env!("CARGO_CRATE_NAME"), level);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
}

fn announce(address: SocketAddr) -> io::Result<()> {
    tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), "listening");
    if !address.ip().is_loopback() {
        tracing::warn!("anyone who can reach this address can use the server");
    }
    match address.ip().is_unspecified() {
        true => writeln!(io::stdout(), "sc://localhost:{}", address.port()),
        false => writeln!(io::stdout(), "sc://{address}"),
    }
}
