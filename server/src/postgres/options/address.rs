//! Which database to reach: its hosts, and which of them will do.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::named::Named;
use super::url::without_password;
use crate::error::{Error, Result};

const DEFAULT_HOST: &str = "localhost";
pub const DEFAULT_PORT: u16 = 5432;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

/// A kind of server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    Writable,
    ReadOnly,
    Primary,
    Standby,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Target {
    Any,
    Prefer(Role),
    Only(Role),
}

/// A database: the unit of the cap on connections and of a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub hosts: Vec<Host>,
    pub database: String,
    pub target: Target,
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

    /// A name is shown in errors and metrics, so one that may be a login's text goes no further.
    fn check(&self) -> Result<()> {
        let name = without_password("host", &self.name)?;
        let is_ipv6 = |(address, _zone): (&str, &str)| address.parse::<Ipv6Addr>().is_ok();
        let is_valid = name.starts_with('/')
            || name.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | '-' | '_'))
            || is_ipv6(name.split_once('%').unwrap_or((name, "")));
        let message = "The host is not a name, an IP address or a socket's folder.";
        is_valid.then_some(()).ok_or_else(|| Error::invalid(message))
    }
}

impl Address {
    pub(super) fn new(hosts: Vec<Host>, database: &str, options: &Named) -> Result<Self> {
        use Role::*;
        use Target::*;
        hosts.iter().try_for_each(Host::check)?;
        let database = without_password("database", database)?;
        let pgjdbc = [
            ("any", Any),
            ("primary", Only(Writable)),
            ("master", Only(Writable)),
            ("secondary", Only(ReadOnly)),
            ("slave", Only(ReadOnly)),
            ("preferPrimary", Prefer(Writable)),
            ("preferSecondary", Prefer(ReadOnly)),
            ("preferSlave", Prefer(ReadOnly)),
        ];
        let libpq = [
            ("any", Any),
            ("read-write", Only(Writable)),
            ("read-only", Only(ReadOnly)),
            ("primary", Only(Primary)),
            ("standby", Only(Standby)),
            ("prefer-standby", Prefer(Standby)),
        ];
        let target = options.choice("targetServerType", &pgjdbc)?;
        let target = target.or(options.choice("target_session_attrs", &libpq)?).unwrap_or(Any);
        Ok(Self { hosts, database: database.to_owned(), target })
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

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Writable => "writable primary",
            Self::ReadOnly => "read-only secondary",
            Self::Primary => "primary",
            Self::Standby => "standby",
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hosts.iter().format(","), self.database)?;
        match self.target {
            Target::Any => Ok(()),
            Target::Prefer(role) => write!(f, " (preferably a {role})"),
            Target::Only(role) => write!(f, " (a {role})"),
        }
    }
}
