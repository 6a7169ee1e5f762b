//! `sparkgres serve`: puts the parts together, and runs them until a signal.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::{Flags, Outcome};
use crate::access::{Access, Allowed, NamedDatabases, Token};
use crate::cluster::{Dialer, Workers, has_own_token};
use crate::connect::{Service, SessionLimits};
use crate::flight;
use crate::listener::{self, Listener};
use crate::memory::{self, Memory};
use crate::monitor::{self, Activity, Monitor};
use crate::plan::Engine;
use crate::postgres::Databases;
use crate::python::Python;

pub fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

pub async fn run(flags: Flags) -> Outcome {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let token = Token::from_environment()?;
    let tls = flags.tls_cert.as_ref().zip(flags.tls_key.as_ref());
    let tls = tls.map(|(chain, key)| listener::tls(chain, key)).transpose()?;
    let is_guarded = token.is_some() || flags.allow_anonymous;
    let grpc = Listener::bind(&flags.listen, tls.clone(), is_guarded).await?;
    let http = match &flags.http_listen {
        Some(address) => Some(Listener::bind(address, tls, is_guarded).await?),
        None => None,
    };

    flags.spill_dir.as_deref().map(spill_to).transpose()?;
    let memory = Memory::new(flags.memory_limit.unwrap_or_else(Memory::default_limit));
    let access = access(&flags, grpc.is_loopback())?;
    if access.allowed.is_some() && !flags.workers.is_empty() && !has_own_token()? {
        tracing::warn!(
            "a client that can reach a worker can get round --allow-host; set a different \
             SPARKGRES_WORKER_TOKEN here and on the workers, or give each worker --allow-host"
        );
    }
    let databases = Databases::new(flags.max_connections);
    let runs_python = flags.allow_python || access.allowed.is_none();
    let python = Python::new(flags.python.clone(), runs_python, flags.private);
    let engine = Engine::new(databases, memory, access, python, workers(&flags)?, http.is_some())?;
    let activity = Arc::new(Activity::new(flags.max_queries.get() as usize));
    let limits = SessionLimits {
        count: flags.max_sessions.get() as usize,
        idle: seconds(flags.session_timeout.get()),
        reattach: seconds(flags.reattach_timeout.get()),
    };
    let service = Service::new(engine.clone(), activity.clone(), limits, token);
    announce(&grpc, http.as_ref(), token.is_some())?;

    let watched = activity.clone();
    tokio::spawn(memory::trim_while(move || watched.is_quiet()));
    let pages = async {
        let Some(http) = http else { return std::future::pending().await };
        let sessions = service.session_count();
        monitor::serve(http, Monitor { engine, activity, sessions: Box::new(sessions) }, token)
            .await
    };
    let signals = async {
        tokio::select! {
            _ = interrupt.recv() => {}
            () = super::parent::ended(flags.parent_pid) => {}
            _ = terminate.recv() => tokio::select! {
                () = service.drain(seconds(flags.drain_timeout)) => {}
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }
        tracing::info!("stopping");
        service.stop().await;
    };
    tokio::select! {
        outcome = service.serve(grpc, flight::handler(service.sessions.clone(), token)) => outcome?,
        outcome = pages => outcome?,
        () = signals => {}
    }
    Ok(())
}

fn access(flags: &Flags, is_loopback: bool) -> Outcome<Access> {
    let mut named = NamedDatabases::default();
    let mut pairs = flags.database.iter().flat_map(|pairs| pairs.split_whitespace());
    pairs.try_for_each(|pair| named.add_pair(pair))?;
    flags.database_file.iter().try_for_each(|file| named.add_file(file))?;
    let is_open = is_loopback && flags.allow_host.is_empty() && flags.allow_folder.is_empty();
    let allowed = (!is_open).then(|| Allowed::new(flags.allow_host.clone(), &flags.allow_folder));
    Ok(Access { named, allowed: allowed.transpose()?, uses_instance_role: flags.aws_instance_role })
}

fn workers(flags: &Flags) -> Outcome<Option<Arc<Workers>>> {
    if flags.workers.is_empty() {
        return Ok(None);
    }
    let dialer = Dialer::new(flags.worker_ca.as_deref(), flags.tls_cert.as_deref())?;
    Ok(Some(Workers::new(flags.workers.clone(), dialer, flags.worker_min_rows)))
}

/// Makes this the folder of every temporary file.
pub fn spill_to(folder: &Path) -> Outcome {
    tempfile::tempfile_in(folder)
        .map_err(|error| format!("cannot spill to {}: {error}", folder.display()))?;
    Ok(tempfile::env::override_temp_dir(folder).map_err(|_| "the spill folder is set already")?)
}

fn announce(grpc: &Listener, http: Option<&Listener>, has_token: bool) -> io::Result<()> {
    tracing::info!(address = %grpc.address, version = env!("CARGO_PKG_VERSION"), "listening");
    if let Some(http) = http {
        let scheme = if http.has_tls() { "https" } else { "http" };
        tracing::info!(url = %format_args!("{scheme}://{}/", http.address), "status page");
    }
    if !grpc.is_loopback() && !has_token {
        tracing::warn!("anyone who can reach this address can use the server");
    } else if !grpc.is_loopback() && !grpc.has_tls() {
        tracing::warn!("PySpark sends a token to another machine only over TLS; give --tls-cert");
    }
    // Without TLS, PySpark sends a token only to this very name.
    let by_name = grpc.address.ip().is_unspecified() || has_token && grpc.is_loopback();
    let address = match by_name {
        true => format!("localhost:{}", grpc.address.port()),
        false => grpc.address.to_string(),
    };
    writeln!(io::stdout(), "sc://{address}{}", if grpc.has_tls() { "/;use_ssl=true" } else { "" })
}
