//! A port of the server, with or without TLS.

mod sockets;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

pub use self::sockets::raise_file_limit;

/// Probes find a client that vanished without closing its socket, after a minute of silence.
const KEEPALIVE: Duration = Duration::from_secs(15);
const KEEPALIVE_PROBES: u32 = 3;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);

pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
}

pub fn tls(chain: &Path, key: &Path) -> Result<TlsAcceptor, String> {
    let failed = |path: &Path, cause: &dyn std::error::Error| {
        format!("cannot use {} for TLS: {cause}", path.display())
    };
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates.map_err(|error| failed(chain, &error))?;
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| failed(key, &error))?;
    #[expect(deprecated, reason = "ring builds without CMake, and tonic already brings it")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|error| failed(chain, &error))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

impl Listener {
    /// Goes beyond loopback only if a token guards the server, or the operator wants none.
    pub async fn bind(
        text: &str,
        tls: Option<TlsAcceptor>,
        is_guarded: bool,
    ) -> Result<Self, String> {
        let failed = |error| format!("cannot listen on {text}: {error}");
        let socket = TcpListener::bind(text).await.map_err(failed)?;
        let listener = Self { address: socket.local_addr().map_err(failed)?, socket, tls };
        if !is_guarded && !listener.is_loopback() {
            return Err(format!(
                "other machines can reach {text}: set SPARKGRES_TOKEN, or give --allow-anonymous"
            ));
        }
        Ok(listener)
    }

    pub fn is_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub async fn serve<S>(self, server: Server, service: S) -> Result<(), tonic::transport::Error>
    where
        S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
        S: Clone + Send + 'static,
        S::Future: Send,
    {
        let sockets = TcpIncoming::from(self.socket)
            .with_nodelay(Some(true))
            .with_keepalive(Some(KEEPALIVE))
            .with_keepalive_interval(Some(KEEPALIVE))
            .with_keepalive_retries(Some(KEEPALIVE_PROBES))
            .filter_map(sockets::admit);
        let Some(tls) = self.tls else {
            return server.serve_with_incoming(service, sockets.map(std::io::Result::Ok)).await;
        };
        // Handshakes overlap, so that a silent peer holds up nobody.
        let handshakes = sockets.map(|socket| {
            let handshake = tokio::time::timeout(HANDSHAKE_LIMIT, tls.accept(socket));
            async { handshake.await.ok()?.ok().map(std::io::Result::Ok) }
        });
        let secured = handshakes.buffer_unordered(usize::MAX).filter_map(std::future::ready);
        server.serve_with_incoming(service, secured).await
    }
}
