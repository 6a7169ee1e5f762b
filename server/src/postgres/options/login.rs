//! Where to connect and as whom. Two reads share connections only if their logins are equal.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio_postgres::config::ChannelBinding;

use super::address::Address;
use super::named::Named;
use super::password::Password;
use super::session_zone::SessionZone;
use super::tls::Tls;
use super::{unsupported, url};
use crate::error::{Error, Result};

/// A Kerberos identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keytab {
    pub file: PathBuf,
    pub principal: String,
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

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Login {
    pub address: Address,
    pub user: String,
    pub password: Password,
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
    /// Whether errors carry what PostgreSQL adds to its message, which may quote rows.
    pub shows_error_detail: bool,
    pub connect_timeout: Option<Duration>,
    pub socket_timeout: Option<Duration>,
}

impl Login {
    /// Whether it brings no secret, so that only who the server is can get it in. No other login
    /// may use the server's own Kerberos tickets.
    pub fn uses_server_identity(&self) -> bool {
        !self.password.is_stated() && self.keytab.is_none() && self.tls.identity.is_none()
    }

    pub(super) fn parse(address: Address, options: &Named) -> Result<Self> {
        unsupported::check(&address, options)?;
        let user = url::without_password("user", user(options)?)?;
        let password = Password::parse(options, user, &address.database)?;
        let owned = |name| options.text(name).map(String::from);
        let libpq_timeout = options.at_least("connect_timeout", 0)?;
        let connect_timeout = options.seconds("connectTimeout", libpq_timeout.unwrap_or(10))?;
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        let libpq_binding = options.choice("channel_binding", &bindings)?;
        let binding = match options.choice("channelBinding", &bindings)? {
            Some(binding) if libpq_binding != Some(ChannelBinding::Require) => Some(binding),
            _ => libpq_binding,
        };
        let random =
            options.choice("load_balance_hosts", &[("disable", false), ("random", true)])?;
        let service = owned("kerberosServerName").or_else(|| owned("krbsrvname"));
        Ok(Self {
            address,
            user: user.to_owned(),
            keytab: Keytab::parse(options)?,
            kerberos_service: service.unwrap_or_else(|| "postgres".into()),
            channel_binding: binding.unwrap_or(ChannelBinding::Prefer),
            balances_load: options.flag("loadBalanceHosts")?.or(random).unwrap_or(false),
            password,
            tls: Tls::parse(options)?,
            application_name: owned("ApplicationName").or_else(|| owned("application_name")),
            search_path: owned("currentSchema"),
            zone: SessionZone::of_machine(),
            backend_options: owned("options"),
            read_only: options.flag("readOnly")?.unwrap_or(false),
            init_statement: owned("sessionInitStatement"),
            shows_error_detail: options.flag("logServerErrorDetail")?.unwrap_or(true),
            connect_timeout: options.seconds("loginTimeout", 0)?.or(connect_timeout),
            socket_timeout: options.seconds("socketTimeout", 0)?,
        })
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
