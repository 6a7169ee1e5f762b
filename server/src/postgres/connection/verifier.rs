//! The checks on a server's certificate. They are webpki's, widened to what libpq and pgjdbc also
//! accept and PostgreSQL's manual tells people to make: certificates of version 1, and a host's name
//! in the common name.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::Certificate;

#[derive(Debug)]
pub struct Verifier {
    /// `None` in the modes that encrypt without checking who answers.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub check_name: bool,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn check_chain(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        roots: &[CertificateDer<'static>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let certificate = parse(der)?;
        // A certificate that is its own root is marked as a CA, which webpki refuses of a server.
        if roots.contains(der) {
            return Ok(certificate.check_dates(now)?);
        }
        if certificate.is_version_1() {
            let signed = |root: Certificate<'_>| {
                !root.constrains_names() && certificate.is_signed_by(&root, self.algorithms.all)
            };
            return match roots.iter().filter_map(|root| Certificate::parse(root)).any(signed) {
                true => Ok(certificate.check_dates(now)?),
                false => Err(CertificateError::UnknownIssuer.into()),
            };
        }
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.iter().cloned());
        let (parsed, all) = (ParsedCertificate::try_from(der)?, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(&parsed, &store, intermediates, now, all)
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<Certificate<'a>, Error> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding.into())
}

/// The common name counts only where the certificate lists no names, and no authority limits them.
fn check_name(
    der: &CertificateDer<'_>,
    authorities: &[&CertificateDer<'_>],
    name: &ServerName<'_>,
) -> Result<(), Error> {
    let certificate = parse(der)?;
    let constrains = |der: &&CertificateDer<'_>| parse(der).is_ok_and(|c| c.constrains_names());
    if certificate.lists_names() || authorities.iter().any(constrains) {
        return verify_server_name(&ParsedCertificate::try_from(der)?, name);
    }
    let (host, common) = (name.to_str(), certificate.common_name().unwrap_or_default());
    let matches = match (common.strip_prefix("*."), host.split_once('.'), name) {
        (Some(domain), Some((_, rest)), ServerName::DnsName(_)) => {
            domain.eq_ignore_ascii_case(rest)
        }
        _ => common.eq_ignore_ascii_case(&host),
    };
    let (expected, presented) = (name.to_owned(), vec![common.to_owned()]);
    let mismatch = CertificateError::NotValidForNameContext { expected, presented };
    if matches { Ok(()) } else { Err(mismatch.into()) }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            self.check_chain(der, intermediates, roots, now)?;
            if self.check_name {
                check_name(der, &intermediates.iter().chain(roots).collect::<Vec<_>>(), name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    /// Checked in every mode: channel binding proves nothing unless the server holds the key.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mapping = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = mapping.map_or(&[][..], |(_, algorithms)| algorithms);
        match parse(der)?.verifies(algorithms.iter().copied(), message, signed.signature()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(der)?.public_key_info();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
