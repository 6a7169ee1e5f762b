//! Opening a connection: the socket, TLS, the startup packet and authentication.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use secrecy::ExposeSecret;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::errors::{cannot_connect, from_statement, refused};
use super::wire::{Socket, Wire};
use super::{Connection, Server, tls};
use crate::error::{Error, Result};
use crate::postgres::options::{Host, Login, SslMode};

const KEEPALIVE: Duration = Duration::from_secs(60);
/// What PostgreSQL answers when `pg_hba.conf` has no line for this kind of connection.
const INVALID_AUTHORIZATION: &str = "28000";

/// What it takes to cancel a backend's statement from another socket.
pub struct CancelKey {
    peer: SocketAddr,
    request: BytesMut,
}

impl CancelKey {
    /// Returns once the server has acted on the request, so that it cannot hit a later statement.
    pub async fn send(&self) {
        let send = async {
            let mut socket = TcpStream::connect(self.peer).await?;
            socket.write_all(&self.request).await?;
            socket.read(&mut [0]).await
        };
        if let Err(error) = send.await {
            tracing::debug!(%error, "a cancel request failed");
        }
    }
}

impl Connection {
    /// Connects to the first of the login's hosts that accepts it.
    pub async fn open(login: &Arc<Login>) -> Result<Self> {
        let mut failure = Error::internal("A login has no host.");
        for host in &login.address.hosts {
            let limit = login.connect_timeout.unwrap_or(Duration::MAX);
            let opened = tokio::time::timeout(limit, Self::negotiate(login, host)).await;
            match opened.unwrap_or_else(|_| Err(refused("The attempt timed out"))) {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = cannot_connect(login, host, error),
            }
        }
        Err(failure)
    }

    /// `allow` and `prefer` try the other kind of socket if the server turns the first away.
    async fn negotiate(login: &Arc<Login>, host: &Host) -> Result<Self> {
        let mode = login.tls.mode;
        let first = Self::start(login, host, mode >= SslMode::Prefer).await;
        let turned_away = |error: &Error| {
            matches!(error.sql_state(), Some(INVALID_AUTHORIZATION | tls::HANDSHAKE_FAILED))
        };
        match first {
            Err(error)
                if matches!(mode, SslMode::Allow | SslMode::Prefer) && turned_away(&error) =>
            {
                Self::start(login, host, mode == SslMode::Allow).await
            }
            first => first,
        }
    }

    async fn start(login: &Arc<Login>, host: &Host, ask_for_tls: bool) -> Result<Self> {
        let tcp = TcpStream::connect((host.name.as_str(), host.port)).await.map_err(refused)?;
        tcp.set_nodelay(true).map_err(refused)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        SockRef::from(&tcp).set_tcp_keepalive(&keepalive).map_err(refused)?;
        let peer = tcp.peer_addr().map_err(refused)?;
        let socket: Box<dyn Socket> = match ask_for_tls {
            true => tls::upgrade(tcp, &login.tls, &host.name).await?,
            false => Box::new(tcp),
        };
        let mut connection = Self {
            wire: Wire::new(socket, login.socket_timeout),
            login: Arc::clone(login),
            cancel_key: CancelKey { peer, request: BytesMut::new() },
            server: Server::default(),
            opened: Instant::now(),
            unanswered: 0,
            status: b'I',
            copying_in: false,
        };
        connection.request(|out| frontend::startup_message(parameters(login), out)).await?;
        connection.authenticate(login).await?;
        Ok(connection)
    }

    async fn authenticate(&mut self, login: &Login) -> Result<()> {
        let password = || match &login.password {
            Some(password) => Ok(password.0.expose_secret().as_bytes()),
            None => Err(refused("The server asks for a password: give the option `password`")),
        };
        // Holds an exchange in which the server has yet to prove that it knows the password.
        let mut scram = None;
        loop {
            match (self.receive().await?, &mut scram) {
                (Message::ErrorResponse(body), _) => return Err(from_statement(&body)),
                (Message::AuthenticationCleartextPassword, None) => {
                    let password = password()?;
                    self.wire.queue(|out| frontend::password_message(password, out))?;
                }
                (Message::AuthenticationMd5Password(body), None) => {
                    let hash = md5_hash(login.user.as_bytes(), password()?, body.salt());
                    self.wire.queue(|out| frontend::password_message(hash.as_bytes(), out))?;
                }
                (Message::AuthenticationSasl(_), None) => {
                    let exchange = ScramSha256::new(password()?, ChannelBinding::unsupported());
                    let first = scram.insert(exchange).message();
                    self.wire
                        .queue(|out| frontend::sasl_initial_response(SCRAM_SHA_256, first, out))?;
                }
                (Message::AuthenticationSaslContinue(body), Some(exchange)) => {
                    exchange.update(body.data()).map_err(refused)?;
                    self.wire.queue(|out| frontend::sasl_response(exchange.message(), out))?;
                }
                (Message::AuthenticationSaslFinal(body), Some(exchange)) => {
                    exchange.finish(body.data()).map_err(refused)?;
                    scram = None;
                }
                (Message::AuthenticationGss | Message::AuthenticationSspi, _) => {
                    return Err(Error::unsupported("Kerberos authentication"));
                }
                (Message::BackendKeyData(key), None) => {
                    let request = &mut self.cancel_key.request;
                    frontend::cancel_request(key.process_id(), key.secret_key(), request);
                }
                (Message::ReadyForQuery(_), None) => return Ok(()),
                (Message::AuthenticationOk | Message::ParameterStatus(_), None) => {}
                (Message::NoticeResponse(_), _) => {}
                _ => return Err(refused("The server does not follow PostgreSQL's protocol")),
            }
            self.wire.flush().await?;
        }
    }
}

/// Settings given here are the session's defaults, so they outlast a reset.
fn parameters(login: &Login) -> impl Iterator<Item = (&str, &str)> {
    let parameters = [
        ("user", Some(login.user.as_str())),
        ("database", Some(login.address.database.as_str())),
        ("client_encoding", Some("UTF8")),
        ("DateStyle", Some("ISO")),
        ("TimeZone", Some("UTC")),
        ("application_name", Some(login.application_name.as_deref().unwrap_or("sparkgres"))),
        ("search_path", login.search_path.as_deref()),
        ("options", login.backend_options.as_deref()),
    ];
    parameters.into_iter().filter_map(|(name, value)| Some((name, value?)))
}
