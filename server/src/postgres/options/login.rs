//! Where to connect and as whom. Two reads share connections only if their logins are equal.

use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio_postgres::config::ChannelBinding;

use super::address::Address;
use super::named::Named;
use super::session_zone::SessionZone;
use crate::error::{Error, Result};

/// Parameters that bear on security or on which server answers, with the values that ask for
/// nothing more than is done anyway.
const UNSUPPORTED: &[(&str, &[&str])] = &[
    ("gssEncMode", &["disable", "allow", "prefer"]),
    ("requireAuth", &[]),
    ("require_auth", &[]),
    ("authenticationPluginClassName", &[]),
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
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Roots {
    /// `~/.postgresql/root.crt`
    Default,
    System,
    File(PathBuf),
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tls {
    pub mode: SslMode,
    pub roots: Roots,
    /// The files of the client's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// A Kerberos identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keytab {
    pub file: PathBuf,
    pub principal: String,
}

#[derive(Debug)]
pub struct Password(pub SecretString);

/// Only a worker is sent a login.
impl Serialize for Password {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.expose_secret().serialize(to)
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from).map(|text| Self(text.into()))
    }
}

/// As whether it is required, or nothing if it is only preferred.
fn write_binding<S: Serializer>(binding: &ChannelBinding, to: S) -> Result<S::Ok, S::Error> {
    (*binding != ChannelBinding::Prefer).then(|| *binding != ChannelBinding::Disable).serialize(to)
}

fn read_binding<'de, D: Deserializer<'de>>(from: D) -> Result<ChannelBinding, D::Error> {
    Ok(match Option::deserialize(from)? {
        None => ChannelBinding::Prefer,
        Some(true) => ChannelBinding::Require,
        Some(false) => ChannelBinding::Disable,
    })
}

impl PartialEq for Password {
    fn eq(&self, other: &Self) -> bool {
        self.0.expose_secret() == other.0.expose_secret()
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Login {
    pub address: Address,
    pub user: String,
    pub password: Option<Password>,
    pub keytab: Option<Keytab>,
    /// The first part of the server's Kerberos principal.
    pub kerberos_service: String,
    pub tls: Tls,
    #[serde(serialize_with = "write_binding", deserialize_with = "read_binding")]
    pub channel_binding: ChannelBinding,
    /// Whether the hosts are tried in a random order.
    pub balances_load: bool,
    pub application_name: Option<String>,
    pub search_path: Option<String>,
    pub zone: SessionZone,
    /// Command-line options for the backend, such as `-c work_mem=9MB`.
    pub backend_options: Option<String>,
    pub read_only: bool,
    pub init_statement: Option<String>,
    pub connect_timeout: Option<Duration>,
    pub socket_timeout: Option<Duration>,
}

impl Login {
    /// Whether it brings no secret, so that only who the server is can get it in. No other login
    /// may use the server's own Kerberos tickets.
    pub fn uses_server_identity(&self) -> bool {
        self.password.is_none() && self.keytab.is_none() && self.tls.identity.is_none()
    }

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
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        let binding = options.choice("channelBinding", &bindings)?;
        let binding = binding.or(options.choice("channel_binding", &bindings)?);
        let random =
            options.choice("load_balance_hosts", &[("disable", false), ("random", true)])?;
        let service = owned("kerberosServerName").or_else(|| owned("krbsrvname"));
        Ok(Self {
            address,
            user: user(options)?.to_owned(),
            keytab: Keytab::parse(options)?,
            kerberos_service: service.unwrap_or_else(|| "postgres".into()),
            channel_binding: binding.unwrap_or(ChannelBinding::Prefer),
            balances_load: options.flag("loadBalanceHosts")?.or(random).unwrap_or(false),
            password: options.get("password").map(|password| Password(password.into())),
            tls: Tls::parse(options)?,
            application_name: owned("ApplicationName").or_else(|| owned("application_name")),
            search_path: owned("currentSchema"),
            zone: SessionZone::of_machine(),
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

impl Keytab {
    fn parse(options: &Named) -> Result<Option<Self>> {
        // The library reads its configuration anew for every connection, whatever this says.
        options.flag("refreshKrb5Config")?;
        let keytab = match options.text("keytab").or(options.text("principal")) {
            Some(_) => Some(Self {
                file: options.required("keytab")?.into(),
                principal: options.required("principal")?.to_owned(),
            }),
            None => None,
        };
        let providers = [("basic", false), ("postgres", true)];
        match options.choice("connectionProvider", &providers)? {
            Some(kerberos) if kerberos != keytab.is_some() => Err(Error::invalid(
                "The `connectionProvider` cannot handle these options: `postgres` needs `keytab` \
                 and `principal`, and `basic` takes neither.",
            )),
            _ => Ok(keytab),
        }
    }
}

/// With a keytab, the default is the principal's own name.
pub fn user(options: &Named) -> Result<&str> {
    let principal = options.text("principal").and_then(|name| name.split(['/', '@']).next());
    options.required("user").or_else(|missing| principal.ok_or(missing))
}
