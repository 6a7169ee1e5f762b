//! `sparkgres worker`: its flags, and running it until a signal.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::Outcome;
use super::flags::memory_size;
use super::serve::{seconds, spill_to};
use crate::access::{Allowed, HostRule, Token};
use crate::cluster::{Dialer, Worker, has_own_token, token_variable};
use crate::listener::{self, Listener};
use crate::memory::{self, Memory};
use crate::postgres;

#[derive(Args)]
#[command(after_help = "Set SPARKGRES_TOKEN, as on the server, to require a token. \
                        SPARKGRES_WORKER_TOKEN on both gives workers one of their own.")]
pub struct Flags {
    /// The address to listen on; port 0 picks a free port
    #[arg(long, env = "SPARKGRES_LISTEN", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:15003")]
    listen: String,

    /// Serve over TLS, with this PEM certificate chain
    #[arg(long, env = "SPARKGRES_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "SPARKGRES_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// PEM certificates that may sign other workers'; by default they must show this one's own
    #[arg(long, env = "SPARKGRES_WORKER_CA", value_name = "FILE", requires = "tls_cert")]
    worker_ca: Option<PathBuf>,

    /// Listen beyond loopback even with no token
    #[arg(long, env = "SPARKGRES_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,

    /// Connect only to this database host or socket's folder; by default to any
    #[arg(long, env = "SPARKGRES_ALLOW_HOST", value_name = "HOST[:PORT]", value_delimiter = ',')]
    allow_host: Vec<HostRule>,

    /// Memory for sorts, joins and aggregates, such as 4G; by default half of what there is
    #[arg(long, env = "SPARKGRES_MEMORY_LIMIT", value_name = "SIZE", value_parser = memory_size)]
    memory_limit: Option<usize>,

    /// The folder for what does not fit in memory; by default the system's temporary folder
    #[arg(long, env = "SPARKGRES_SPILL_DIR", value_name = "FOLDER")]
    spill_dir: Option<PathBuf>,

    /// After SIGTERM, let running queries go on for this long
    #[arg(long, env = "SPARKGRES_DRAIN_TIMEOUT", value_name = "SECONDS", default_value = "25")]
    drain_timeout: u32,

    /// What to log to standard error: off, error, warn, info, debug or trace
    #[arg(long, env = "SPARKGRES_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,
}

pub async fn run(flags: Flags) -> Outcome {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let token = Token::from_variable(token_variable())?;
    let tls = flags.tls_cert.as_ref().zip(flags.tls_key.as_ref());
    let tls = tls.map(|(chain, key)| listener::tls(chain, key)).transpose()?;
    let port = Listener::bind(&flags.listen, tls, token.is_some() || flags.allow_anonymous).await?;

    flags.spill_dir.as_deref().map(spill_to).transpose()?;
    let memory = Memory::new(flags.memory_limit.unwrap_or_else(Memory::default_limit));
    let dialer = Dialer::new(flags.worker_ca.as_deref(), flags.tls_cert.as_deref())?;
    let worker = Worker::new(&memory, dialer, token)?;
    tracing::info!(address = %port.address, version = env!("CARGO_PKG_VERSION"), "listening");
    if !port.is_loopback() && token.is_none() {
        tracing::warn!("anyone who can reach this address can use the worker");
    } else if !port.is_loopback() && !port.has_tls() {
        tracing::warn!("passwords and rows cross the network in the clear; give --tls-cert");
    }
    if !flags.allow_host.is_empty() {
        let allowed = Allowed::new(flags.allow_host.clone(), &[])?;
        postgres::permit_only(move |host| allowed.check_server(host));
    } else if (token.is_some() || !port.is_loopback()) && !has_own_token()? {
        tracing::warn!(
            "a client that can reach this worker can make it connect to any host; set a different \
             SPARKGRES_WORKER_TOKEN here and on the server, or give --allow-host"
        );
    }
    writeln!(io::stdout(), "{}", port.address)?;

    let watched = worker.clone();
    tokio::spawn(memory::trim_while(move || watched.is_idle()));
    let signals = async {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => tokio::select! {
                () = worker.drain(seconds(flags.drain_timeout)) => {}
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }
        tracing::info!("stopping");
        worker.stop().await;
    };
    tokio::select! {
        outcome = worker.serve(port) => outcome?,
        () = signals => {}
    }
    Ok(())
}
