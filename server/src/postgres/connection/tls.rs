//! TLS to PostgreSQL, with the checks that each `sslmode` asks for.

use std::convert::Infallible;
use std::fmt::Display;
use std::future::Ready;
use std::io;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, crypto};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};
use tokio_rustls::TlsConnector;

use super::certificate::Certificate;
use super::errors::refused;
use super::verifier::Verifier;
use super::wire::{Socket, Wire};
use crate::error::{Error, Result};
use crate::postgres::options::{Roots, SslMode, Tls};

pub const HANDSHAKE_FAILED: &str = "08004";
const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Asks the server for TLS. The socket stays plain if it has none and the mode allows that.
pub async fn upgrade(mut socket: Box<dyn Socket>, tls: &Tls, host: &str) -> Result<Negotiated> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await.map_err(refused)?;
    match socket.read_u8().await.map_err(refused)? {
        b'S' => {}
        b'N' if tls.mode < SslMode::Require => return Ok(Negotiated::plain(&Wire::new(socket))),
        b'N' => return Err(refused("The server has no SSL, and `sslmode` requires it")),
        _ => return Err(refused("The server does not follow PostgreSQL's protocol")),
    }
    let name = ServerName::try_from(host.to_owned()).map_err(refused)?;
    let connector = TlsConnector::from(Arc::new(config(tls)?));
    let socket = connector.connect(name, socket).await.map_err(|error| {
        refused(format_args!("The SSL handshake failed: {error}")).with_sql_state(HANDSHAKE_FAILED)
    })?;
    let certificate = socket.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let binding = certificate.and_then(|der| Certificate::parse(der)?.channel_binding());
    Ok(Negotiated { wire: Wire::new(Box::new(socket)), binding })
}

/// A socket that has all the TLS it will get. It serves tokio-postgres as a connector that has
/// nothing left to do, and as the stream from which SCRAM takes its channel binding.
pub struct Negotiated {
    pub wire: Wire,
    binding: Option<Vec<u8>>,
}

impl Negotiated {
    pub fn plain(wire: &Wire) -> Self {
        Self { wire: wire.clone(), binding: None }
    }
}

impl TlsConnect<Wire> for Negotiated {
    type Stream = Self;
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn connect(self, _: Wire) -> Self::Future {
        std::future::ready(Ok(self))
    }
}

impl TlsStream for Negotiated {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.clone().map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

impl AsyncRead for Negotiated {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_read(cx, out)
    }
}

impl AsyncWrite for Negotiated {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.wire).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire).poll_shutdown(cx)
    }
}

fn config(tls: &Tls) -> Result<ClientConfig> {
    #[expect(deprecated, reason = "ring builds without CMake, and tonic already brings it")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = Verifier {
        roots: (tls.mode >= SslMode::VerifyCa).then(|| roots(&tls.roots)).transpose()?,
        check_name: tls.mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()
        .map_err(refused)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some((chain, key)) = &tls.identity else { return Ok(builder.with_no_client_auth()) };
    // pgjdbc wants the key as DER and libpq as PEM, so users bring both.
    let bytes = std::fs::read(key).map_err(|error| unusable("sslkey", key, error))?;
    let parsed = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| PrivateKeyDer::try_from(bytes));
    let parsed = parsed.map_err(|error| unusable("sslkey", key, error))?;
    let signer = provider.key_provider.load_private_key(parsed);
    let signer = signer.map_err(|error| unusable("sslkey", key, error))?;
    // Not `with_client_auth_cert`, which refuses a certificate of version 1.
    let identity = CertifiedKey::new(certificates("sslcert", chain)?, signer);
    let certified = identity.cert.first().and_then(|der| Certificate::parse(der));
    if certified.map(|certificate| certificate.public_key_info()) != identity.key.public_key() {
        return Err(unusable("sslkey", key, "it is not the key of `sslcert`"));
    }
    Ok(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))))
}

fn roots(roots: &Roots) -> Result<Vec<CertificateDer<'static>>> {
    let path = match roots {
        Roots::File(path) => path.clone(),
        Roots::Default => std::env::home_dir().unwrap_or_default().join(".postgresql/root.crt"),
        Roots::System => {
            SYSTEM_BUNDLES.iter().map(PathBuf::from).find(|path| path.exists()).unwrap_or_default()
        }
    };
    certificates("sslrootcert", &path)
}

fn certificates(option: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(unusable(option, path, "it holds no PEM certificate")),
        Err(rustls::pki_types::pem::Error::Io(error)) => Err(unusable(option, path, error)),
        Err(_) => Err(unusable(option, path, "it is not valid PEM")),
    }
}

fn unusable(option: &str, path: &Path, reason: impl Display) -> Error {
    Error::invalid(format!("Cannot use {} as `{option}`: {reason}.", path.display()))
}
