//! Where to connect and as whom. Two reads share connections only if their logins are equal.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use itertools::Itertools;
use secrecy::{ExposeSecret, SecretString};

use super::named::Named;
use crate::error::{Error, Result};

pub const DEFAULT_HOST: &str = "localhost";
pub const DEFAULT_PORT: u16 = 5432;

/// Parameters that bear on security or on which server answers, with the values that ask for
/// nothing more than is done anyway.
const UNSUPPORTED: &[(&str, &[&str])] = &[
    ("keytab", &[]),
    ("principal", &[]),
    ("refreshKrb5Config", &["false"]),
    ("connectionProvider", &["basic", "postgres"]),
    ("gssEncMode", &["disable", "allow", "prefer"]),
    ("channelBinding", &["disable", "prefer"]),
    ("channel_binding", &["disable", "prefer"]),
    ("requireAuth", &[]),
    ("require_auth", &[]),
    ("authenticationPluginClassName", &[]),
    ("targetServerType", &["any"]),
    ("target_session_attrs", &["any"]),
    ("socketFactory", &[]),
    ("service", &[]),
    ("hostaddr", &[]),
    ("replication", &["false"]),
    ("sslfactory", &[LIBPQ_FACTORY, JAVA_FACTORY, TRUSTING_FACTORY]),
    ("sslhostnameverifier", &[]),
    ("sslpassword", &[]),
    ("sslpasswordcallback", &[]),
    ("sslcrl", &[]),
];
const LIBPQ_FACTORY: &str = "org.postgresql.ssl.LibPQFactory";
const JAVA_FACTORY: &str = "org.postgresql.ssl.DefaultJavaSSLFactory";
const TRUSTING_FACTORY: &str = "org.postgresql.ssl.NonValidatingFactory";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

/// A database: the unit of the cap on connections and of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// Tried in order.
    pub hosts: Vec<Host>,
    pub database: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The certificates that may sign the server's.
#[derive(Debug, PartialEq, Eq)]
pub enum Roots {
    /// `~/.postgresql/root.crt`
    Default,
    System,
    File(PathBuf),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Tls {
    pub mode: SslMode,
    pub roots: Roots,
    /// The files of the client's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Debug)]
pub struct Password(pub SecretString);

impl PartialEq for Password {
    fn eq(&self, other: &Self) -> bool {
        self.0.expose_secret() == other.0.expose_secret()
    }
}

#[derive(Debug, PartialEq)]
pub struct Login {
    pub address: Address,
    pub user: String,
    pub password: Option<Password>,
    pub tls: Tls,
    pub application_name: Option<String>,
    pub search_path: Option<String>,
    /// Command-line options for the backend, such as `-c work_mem=9MB`.
    pub backend_options: Option<String>,
    pub read_only: bool,
    pub init_statement: Option<String>,
    pub connect_timeout: Option<Duration>,
    pub socket_timeout: Option<Duration>,
}

impl Login {
    pub(super) fn parse(address: Address, options: &Named) -> Result<Self> {
        for (name, harmless) in UNSUPPORTED {
            let is_harmless = |value: &str| harmless.iter().any(|h| h.eq_ignore_ascii_case(value));
            if options.text(name).is_some_and(|value| !is_harmless(value)) {
                return Err(Error::unsupported(format_args!("the connection option `{name}`")));
            }
        }
        let owned = |name| options.text(name).map(String::from);
        let libpq_timeout = options.at_least("connect_timeout", 0)?;
        let connect_timeout = options.seconds("connectTimeout", libpq_timeout.unwrap_or(10))?;
        Ok(Self {
            address,
            user: options.required("user")?.to_owned(),
            password: options.get("password").map(|password| Password(password.into())),
            tls: Tls::parse(options)?,
            application_name: owned("ApplicationName").or_else(|| owned("application_name")),
            search_path: owned("currentSchema"),
            backend_options: owned("options"),
            read_only: options.flag("readOnly")?.unwrap_or(false),
            init_statement: owned("sessionInitStatement"),
            connect_timeout: options.seconds("loginTimeout", 0)?.or(connect_timeout),
            socket_timeout: options.seconds("socketTimeout", 0)?,
        })
    }
}

impl Tls {
    fn parse(options: &Named) -> Result<Self> {
        use SslMode::*;
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", VerifyCa),
            ("verify-full", VerifyFull),
        ];
        let factory = options.text("sslfactory");
        let ssl = options.get("ssl") == Some("") || options.flag("ssl")? == Some(true);
        let implied = match (ssl, factory) {
            (false, _) => Prefer,
            (true, Some(TRUSTING_FACTORY)) => Require,
            (true, _) => VerifyFull,
        };
        let roots = match (options.text("sslrootcert"), factory) {
            (Some("system"), _) | (None, Some(JAVA_FACTORY)) => Roots::System,
            (Some(path), _) => Roots::File(path.into()),
            (None, _) => Roots::Default,
        };
        let identity = match options.text("sslcert").or(options.text("sslkey")) {
            Some(_) => {
                Some((options.required("sslcert")?.into(), options.required("sslkey")?.into()))
            }
            None => None,
        };
        Ok(Self { mode: options.choice("sslmode", &modes)?.unwrap_or(implied), roots, identity })
    }
}

impl Host {
    /// A name that begins with a slash is the folder of a Unix socket.
    pub fn new(name: &str, port: u16) -> Self {
        let name = match name.trim() {
            "" => DEFAULT_HOST.to_owned(),
            folder if folder.starts_with('/') => folder.to_owned(),
            name => name.to_lowercase(),
        };
        Self { name, port }
    }

    pub fn socket_path(&self) -> Option<PathBuf> {
        let file = || PathBuf::from(&self.name).join(format!(".s.PGSQL.{}", self.port));
        self.name.starts_with('/').then(file)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.contains(':') {
            true => write!(f, "[{}]:{}", self.name, self.port),
            false => write!(f, "{}:{}", self.name, self.port),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hosts.iter().format(","), self.database)
    }
}
