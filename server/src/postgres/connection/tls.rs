//! TLS to PostgreSQL, with the checks that each `sslmode` asks for.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::errors::refused;
use super::wire::Socket;
use crate::error::{Error, Result};
use crate::postgres::options::{Roots, SslMode, Tls};

pub const HANDSHAKE_FAILED: &str = "08004";
const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Asks the server for TLS. The socket stays plain if it has none and the mode allows that.
pub async fn upgrade(mut tcp: TcpStream, tls: &Tls, host: &str) -> Result<Box<dyn Socket>> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    tcp.write_all(&request).await.map_err(refused)?;
    match tcp.read_u8().await.map_err(refused)? {
        b'S' => {}
        b'N' if tls.mode < SslMode::Require => return Ok(Box::new(tcp)),
        b'N' => return Err(refused("The server has no SSL, and `sslmode` requires it")),
        _ => return Err(refused("The server does not follow PostgreSQL's protocol")),
    }
    let name = ServerName::try_from(host.to_owned()).map_err(refused)?;
    match TlsConnector::from(Arc::new(config(tls)?)).connect(name, tcp).await {
        Ok(socket) => Ok(Box::new(socket)),
        Err(error) => Err(refused(format_args!("The SSL handshake failed: {error}"))
            .with_sql_state(HANDSHAKE_FAILED)),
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
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(refused)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some((chain, key)) = &tls.identity else { return Ok(builder.with_no_client_auth()) };
    // pgjdbc wants the key as DER and libpq as PEM, so users bring both.
    let bytes = std::fs::read(key).map_err(|error| unusable("sslkey", key, error))?;
    let parsed = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| PrivateKeyDer::try_from(bytes));
    let parsed = parsed.map_err(|error| unusable("sslkey", key, error))?;
    builder
        .with_client_auth_cert(certificates("sslcert", chain)?, parsed)
        .map_err(|error| unusable("sslcert", chain, error))
}

fn roots(roots: &Roots) -> Result<Trusted> {
    let path = match roots {
        Roots::File(path) => path.clone(),
        Roots::Default => std::env::home_dir().unwrap_or_default().join(".postgresql/root.crt"),
        Roots::System => {
            SYSTEM_BUNDLES.iter().map(PathBuf::from).find(|path| path.exists()).unwrap_or_default()
        }
    };
    let certificates = certificates("sslrootcert", &path)?;
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates.iter().cloned());
    Ok(Trusted { store, certificates })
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

#[derive(Debug)]
struct Trusted {
    store: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
struct Verifier {
    /// `None` in the modes that encrypt without checking who answers. They do not parse the
    /// certificate at all, which lets the version 1 certificates of older servers through.
    roots: Option<Trusted>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(Trusted { store, certificates }) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let all = self.algorithms.all;
            match verify_server_cert_signed_by_trust_anchor(&parsed, store, intermediates, now, all)
            {
                // A self-signed certificate that is its own root is marked as a CA, which the
                // chain check refuses only after it has checked the dates.
                Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                    if certificates.contains(certificate) => {}
                verdict => verdict?,
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.roots.as_ref().map_or(Ok(HandshakeSignatureValid::assertion()), |_| {
            crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.roots.as_ref().map_or(Ok(HandshakeSignatureValid::assertion()), |_| {
            crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
