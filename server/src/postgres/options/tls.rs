//! What a login asks of TLS, in libpq's words and in pgjdbc's.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::named::Named;
use super::password::Secret;
use crate::error::{Error, Result};

/// The classes of pgjdbc that `sslfactory` may name.
pub(super) const LIBPQ_FACTORY: &str = "org.postgresql.ssl.LibPQFactory";
pub(super) const JAVA_FACTORY: &str = "org.postgresql.ssl.DefaultJavaSSLFactory";
pub(super) const TRUSTING_FACTORY: &str = "org.postgresql.ssl.NonValidatingFactory";
/// Each with its minor number.
const VERSIONS: [(&str, u8); 5] =
    [("TLSv1", 0), ("TLSv1.0", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The certificates that may sign the server's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Roots {
    /// `~/.postgresql/root.crt`
    Default,
    System,
    File(PathBuf),
}

/// The client's certificate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub key_password: Option<Secret>,
    /// Whether a server that does not ask for it is refused.
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tls {
    pub mode: SslMode,
    /// With none, the server's certificate is not checked.
    pub roots: Option<Roots>,
    pub identity: Option<Identity>,
    /// The lowest and the highest `x` of TLS 1.x.
    pub versions: (u8, u8),
    /// Whether the handshake names the host (SNI).
    pub names_host: bool,
}

impl Roots {
    pub fn default_file() -> PathBuf {
        std::env::home_dir().unwrap_or_default().join(".postgresql/root.crt")
    }
}

impl Tls {
    pub(super) fn parse(options: &Named) -> Result<Self> {
        let identity = Identity::parse(options)?;
        let mut mode = mode(options)?;
        if identity.as_ref().is_some_and(|identity| identity.is_required) {
            mode = mode.max(SslMode::Require);
        }
        let is_java = has_factory(options, JAVA_FACTORY);
        let roots = match options.text("sslrootcert") {
            Some("system") => Roots::System,
            Some(path) => Roots::File(path.into()),
            None if is_java => Roots::System,
            None => Roots::Default,
        };
        // With `require`, libpq checks the chain if it has roots, and pgjdbc never does.
        let has_roots = || roots != Roots::Default || Roots::default_file().exists();
        let is_checked = mode >= SslMode::VerifyCa
            || is_java
            || mode == SslMode::Require && !options.is_jdbc && has_roots();
        Ok(Self {
            mode,
            roots: is_checked.then_some(roots),
            identity,
            versions: versions(options)?,
            names_host: options.switch("sslsni")?.unwrap_or(true),
        })
    }
}

fn has_factory(options: &Named, class: &str) -> bool {
    options.text("sslfactory").is_some_and(|given| given.trim().eq_ignore_ascii_case(class))
}

/// Where parameters disagree, the one that asks for most wins.
fn mode(options: &Named) -> Result<SslMode> {
    use SslMode::*;
    let modes = [
        ("disable", Disable),
        ("allow", Allow),
        ("prefer", Prefer),
        ("require", Require),
        ("verify-ca", VerifyCa),
        ("verify-full", VerifyFull),
    ];
    let implied = match options.get("ssl") == Some("") || options.flag("ssl")? == Some(true) {
        false => Prefer,
        true if has_factory(options, TRUSTING_FACTORY) => Require,
        true => VerifyFull,
    };
    let mode = options.choice("sslmode", &modes)?.unwrap_or(implied);
    // Anybody can get a certificate from a public authority, so only its name proves anything.
    if options.text("sslrootcert") == Some("system") {
        return match mode {
            Disable => Err(Error::unsupported("`sslrootcert=system` with `sslmode=disable`")),
            _ => Ok(VerifyFull),
        };
    }
    let direct = options.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?;
    let is_required = options.switch("requiressl")? == Some(true) || direct == Some(true);
    Ok(if is_required { mode.max(Require) } else { mode })
}

fn versions(options: &Named) -> Result<(u8, u8)> {
    let version = |name| options.text(name).map_or(Ok(None), |_| options.choice(name, &VERSIONS));
    let lowest = version("ssl_min_protocol_version")?.unwrap_or(2).max(2);
    let highest = version("ssl_max_protocol_version")?.unwrap_or(3);
    match lowest <= highest {
        true => Ok((lowest, highest)),
        false => Err(Error::unsupported(
            "an `ssl_max_protocol_version` below TLSv1.2 or below `ssl_min_protocol_version`",
        )),
    }
}

impl Identity {
    fn parse(options: &Named) -> Result<Option<Self>> {
        let uses = [("disable", None), ("allow", Some(false)), ("require", Some(true))];
        let Some(is_required) = options.choice("sslcertmode", &uses)?.unwrap_or(Some(false)) else {
            return Ok(None);
        };
        let (certificate, key) = (options.text("sslcert"), options.text("sslkey"));
        if certificate.or(key).is_none() && !is_required {
            return Ok(None);
        }
        if certificate.is_none() && key.is_some_and(|k| k.ends_with(".p12") || k.ends_with(".pfx"))
        {
            let advice = "Make an `sslcert` and an `sslkey` of it with `openssl pkcs12`.";
            let error = Error::unsupported("a PKCS #12 file as `sslkey`");
            return Err(error.map_message(|refusal| format!("{refusal} {advice}")));
        }
        Ok(Some(Self {
            certificate: options.required("sslcert")?.into(),
            key: options.required("sslkey")?.into(),
            key_password: options.get("sslpassword").map(Secret::new),
            is_required,
        }))
    }
}
