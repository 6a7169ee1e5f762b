//! Opening a connection: TLS, the startup packet and authentication.

use std::sync::Arc;
use std::time::Instant;

use bytes::BytesMut;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use tokio::io::AsyncWriteExt;
use tokio_postgres::Config;
use tokio_postgres::config::{self, SslNegotiation};

use super::driver::Driver;
use super::errors::{cause, from_statement, refused};
use super::socket::Peer;
use super::tls::{self, Negotiated};
use super::wire::{Omit, Wire};
use super::{Connection, Route, Server, kerberos, permitted, socket};
use crate::error::{Error, Result};
use crate::postgres::options::{Host, Login, SslMode};

/// What PostgreSQL answers when `pg_hba.conf` has no line for this kind of connection.
const INVALID_AUTHORIZATION: &str = "28000";

impl Connection {
    /// `allow` and `prefer` try the other kind of socket if the server turns the first away.
    pub(super) async fn negotiate(
        login: &Arc<Login>,
        host: &Host,
        peer: Option<&Peer>,
    ) -> Result<Self> {
        permitted::check(host, peer).await?;
        let mode = login.tls.mode;
        let first = Self::log_in(login, host, peer, mode >= SslMode::Prefer).await;
        // A certificate that fails its check must not lead to a login in the clear.
        let turned_away = |error: &Error| match error.sql_state() {
            Some(tls::HANDSHAKE_FAILED) => login.tls.roots.is_none(),
            state => state == Some(INVALID_AUTHORIZATION),
        };
        match first {
            Err(error)
                if matches!(mode, SslMode::Allow | SslMode::Prefer) && turned_away(&error) =>
            {
                Self::log_in(login, host, peer, mode == SslMode::Allow).await
            }
            first => first,
        }
    }

    /// Goes through the names of the machine's zone until PostgreSQL knows one.
    async fn log_in(
        login: &Arc<Login>,
        host: &Host,
        peer: Option<&Peer>,
        ask_for_tls: bool,
    ) -> Result<Self> {
        loop {
            let zone = login.zone.name();
            match Self::log_in_once(login, host, peer, ask_for_tls).await {
                Err(error) if refuses_zone(&error, zone) => {
                    if !login.zone.replace(zone) {
                        let advice =
                            "Start sparkgres with `TZ` set to a zone that PostgreSQL knows.";
                        return Err(error.map_message(|cause| format!("{cause} {advice}")));
                    }
                }
                outcome => return outcome,
            }
        }
    }

    async fn log_in_once(
        login: &Arc<Login>,
        host: &Host,
        peer: Option<&Peer>,
        ask_for_tls: bool,
    ) -> Result<Self> {
        let (socket, peer) = socket::open(host, peer).await.map_err(refused)?;
        let negotiated = match ask_for_tls && host.socket_path().is_none() {
            true => tls::upgrade(socket, login, &host.name).await?,
            false => Negotiated::plain(&Wire::new(socket)),
        };
        let mut wire = negotiated.wire.clone();
        send(&mut wire, |out| frontend::startup_message(parameters(login), out)).await?;
        kerberos::answer_if_asked(&mut wire, login, host).await?;
        let config = config(login, host, &wire).await?;
        wire.state().omit = Some(Omit::Startup);
        let connected = config.connect_raw(wire.clone(), negotiated).await;
        let (client, io) = connected.map_err(login_failed)?;
        let version = io.parameter("server_version").unwrap_or_default();
        let major = version.split(|c: char| !c.is_ascii_digit()).next();
        let server = Server {
            major_version: major.and_then(|number| number.parse().ok()).unwrap_or(0),
            utf8: io.parameter("server_encoding") == Some("UTF8"),
            ..Server::default()
        };
        let mut connection = Self {
            client,
            driver: Driver::new(io, wire, login),
            transfer: None,
            login: Arc::clone(login),
            route: Route { host: host.clone(), peer, identity: Default::default() },
            server,
            opened: Instant::now(),
            behind_pooler: false,
            session: Default::default(),
            busy: false,
            unchecked: None,
        };
        connection.introduce().await?;
        Ok(connection)
    }
}

/// PostgreSQL's message has both names in every language. PgBouncer's has neither.
fn refuses_zone(error: &Error, zone: &str) -> bool {
    let says = |text| error.message().contains(text);
    zone != "UTC" && (says("TimeZone") && says(zone) || says("invalid server parameter"))
}

pub async fn send(
    wire: &mut Wire,
    write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>,
) -> Result<()> {
    let mut message = BytesMut::new();
    write(&mut message)
        .map_err(|error| Error::invalid(format!("This cannot be sent to PostgreSQL: {error}.")))?;
    wire.write_all(&message).await.map_err(refused)?;
    wire.flush().await.map_err(refused)
}

/// The password is looked for only once the server has asked for it.
async fn config(login: &Login, host: &Host, wire: &Wire) -> Result<Config> {
    let mut config = Config::new();
    // With these, tokio-postgres takes the socket as it is and does not ask for TLS again.
    config.ssl_mode(config::SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
    config.user(&login.user).channel_binding(login.channel_binding);
    if let Some(
        Message::AuthenticationCleartextPassword
        | Message::AuthenticationMd5Password(_)
        | Message::AuthenticationSasl(_),
    ) = kerberos::peek(wire).await?.0
    {
        config.password(login.current_password(host).await.map_err(refused)?.expose());
    }
    Ok(config)
}

fn login_failed(error: tokio_postgres::Error) -> Error {
    match error.as_db_error() {
        Some(error) => from_statement(error, true),
        None => refused(format_args!("The login failed: {}", cause(&error))),
    }
}

/// The settings that every session has, and that a pooler keeps for each of its clients.
pub fn settings(login: &Login) -> [(&'static str, &str); 4] {
    [
        ("client_encoding", "UTF8"),
        ("DateStyle", "ISO"),
        ("TimeZone", login.zone.name()),
        ("application_name", login.application_name.as_deref().unwrap_or("sparkgres")),
    ]
}

/// Settings given here are the session's defaults, so they outlast a reset. tokio-postgres could
/// pass them only in `options`, which poolers refuse, so the packet is ours.
fn parameters(login: &Login) -> impl Iterator<Item = (&str, &str)> {
    let parameters = [
        ("user", Some(login.user.as_str())),
        ("database", Some(login.address.database.as_str())),
        ("search_path", login.search_path.as_deref()),
        ("options", login.backend_options.as_deref()),
    ];
    parameters.into_iter().filter_map(|(name, value)| Some((name, value?))).chain(settings(login))
}
