//! TLS to PostgreSQL, with the checks that each `sslmode` asks for.

use std::convert::Infallible;
use std::fmt::Display;
use std::future::Ready;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::client::ResolvesClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme, crypto, version};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};
use tokio_rustls::TlsConnector;

use super::certificate::Certificate;
use super::errors::refused;
use super::private_key;
use super::verifier::Verifier;
use super::wire::{Socket, Wire};
use crate::error::{Error, Result};
use crate::postgres::options::{Identity, Login, Roots, SslMode, Tls};

pub const HANDSHAKE_FAILED: &str = "08004";

/// Asks the server for TLS. The socket stays plain if it has none and the mode allows that.
pub async fn upgrade(mut socket: Box<dyn Socket>, login: &Login, host: &str) -> Result<Negotiated> {
    let tls = login.tls.clone();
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
    let must_identify = tls.identity.as_ref().is_some_and(|identity| identity.is_required);
    // Files are read, and opening an encrypted key is slow on purpose.
    let configured = tokio::task::spawn_blocking(move || config(&tls)).await;
    let (config, offer) = configured.map_err(refused)??;
    let connector = TlsConnector::from(Arc::new(config));
    let socket = connector.connect(name, socket).await.map_err(|error| {
        refused(format_args!("The SSL handshake failed: {error}")).with_sql_state(HANDSHAKE_FAILED)
    })?;
    if must_identify && !offer.was_asked_for.load(Ordering::SeqCst) {
        return Err(refused("The server asks for no certificate, and `sslcertmode` requires one"));
    }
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

/// The client's certificate, if it has one.
#[derive(Debug)]
struct Offer {
    certificate: Option<Arc<CertifiedKey>>,
    was_asked_for: AtomicBool,
}

impl ResolvesClientCert for Offer {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked_for.store(true, Ordering::SeqCst);
        self.certificate.clone()
    }

    fn has_certs(&self) -> bool {
        self.certificate.is_some()
    }
}

fn config(tls: &Tls) -> Result<(ClientConfig, Arc<Offer>)> {
    #[expect(deprecated, reason = "ring builds without CMake, and tonic already brings it")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = Verifier {
        roots: tls.roots.as_ref().map(roots).transpose()?,
        check_name: tls.mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let certificate = tls.identity.as_ref().map(|it| certified(it, &provider)).transpose()?;
    let offer = Arc::new(Offer { certificate, was_asked_for: AtomicBool::new(false) });
    let versions = [(3, &version::TLS13), (2, &version::TLS12)].into_iter();
    let versions = versions.filter(|(minor, _)| (tls.versions.0..=tls.versions.1).contains(minor));
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions.map(|(_, version)| version).collect::<Vec<_>>())
        .map_err(refused)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(offer.clone());
    config.enable_sni = tls.names_host;
    Ok((config, offer))
}

fn certified(identity: &Identity, provider: &CryptoProvider) -> Result<Arc<CertifiedKey>> {
    let Identity { certificate, key, key_password, .. } = identity;
    let bytes = std::fs::read(key).map_err(|error| unusable("sslkey", key, error))?;
    let parsed = private_key::parse(&bytes, key_password.as_ref().map(|it| it.expose()));
    let parsed = parsed.map_err(|reason| unusable("sslkey", key, reason))?;
    let signer = provider.key_provider.load_private_key(parsed);
    let signer = signer.map_err(|error| unusable("sslkey", key, error))?;
    // Not `with_client_auth_cert`, which refuses a certificate of version 1.
    let certified = CertifiedKey::new(certificates("sslcert", certificate)?, signer);
    let own = certified.cert.first().and_then(|der| Certificate::parse(der));
    if own.map(|certificate| certificate.public_key_info()) != certified.key.public_key() {
        return Err(unusable("sslkey", key, "it is not the key of `sslcert`"));
    }
    Ok(Arc::new(certified))
}

fn roots(roots: &Roots) -> Result<Vec<CertificateDer<'static>>> {
    match roots {
        Roots::File(path) => certificates("sslrootcert", path),
        Roots::Default => certificates("sslrootcert", &Roots::default_file()),
        Roots::System => {
            let found = rustls_native_certs::load_native_certs().certs;
            let none = "The server's machine trusts no certificate authority. Install \
                        ca-certificates, set SSL_CERT_FILE, or give a file as `sslrootcert`.";
            Some(found).filter(|found| !found.is_empty()).ok_or_else(|| Error::invalid(none))
        }
    }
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
