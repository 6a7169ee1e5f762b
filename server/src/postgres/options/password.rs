//! A login's password: given outright, or stored somewhere and asked for by each new connection.
//!
//! A worker is sent the answer and never the source, so no message can make it read a file for a
//! password or run a command.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::address::Host;
use super::named::{Named, Trust};
use super::password_source::{Account, Source};
use super::{Login, passfile};
use crate::error::{Error, Result};

pub(super) const NO_PASSWORD: &str = "The server asks for a password: give the option `password`";
/// For a login with no `connectTimeout`.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn new(text: &str) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

/// Only a worker is sent a login.
impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.expose().serialize(to)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from).map(|text| Self(text.into()))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Password {
    Absent,
    Given(Secret),
    Stored(#[serde(with = "crate::serialization::shared")] Arc<Stored>),
}

/// All the logins that have one source and account share one of these. They stay equal when the
/// password changes, so connections that are open remain in use.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    id: u64,
    is_passfile: bool,
    /// A worker has none.
    #[serde(skip)]
    source: Option<(Source, Account)>,
    latest: Mutex<Vec<(Host, Secret)>>,
    /// When the source last answered for each host. Held while it is asked.
    #[serde(skip)]
    answered: tokio::sync::Mutex<BTreeMap<Host, Instant>>,
}

impl Password {
    pub(super) fn parse(options: &Named, user: &str, database: &str) -> Result<Self> {
        let either = |name, other| options.text(name).or_else(|| options.text(other));
        let file = either("passwordFile", "password_file").map(|path| Source::File(path.into()));
        let command = either("passwordCommand", "password_command");
        let command = command.map(|text| Source::Command(Secret::new(text)));
        let given = options.get("password");
        let source = match (file, command, given.filter(|text| !text.is_empty())) {
            (None, None, None) if options.trust != Trust::Guest => {
                Source::Passfile(passfile::path(options))
            }
            (None, None, _) => {
                return Ok(given.map_or(Self::Absent, |text| Self::Given(Secret::new(text))));
            }
            _ if options.trust != Trust::Operator => {
                return Err(Error::invalid(
                    "Only a named database may have `passwordFile` or `passwordCommand`. The \
                     server's operator defines one with --database-file.",
                ));
            }
            (Some(source), None, None) | (None, Some(source), None) => source,
            _ => {
                let message = "Give only one of `password`, `passwordFile` and `passwordCommand`.";
                return Err(Error::invalid(message));
            }
        };
        let account = Account { user: user.into(), database: database.into() };
        Ok(Self::Stored(Stored::shared(source, account)))
    }

    /// Whether the login states one, or where to get one. A `.pgpass` is only a place to look.
    pub fn is_stated(&self) -> bool {
        match self {
            Self::Absent => false,
            Self::Given(_) => true,
            Self::Stored(stored) => !stored.is_passfile,
        }
    }
}

impl Login {
    /// The password for a new connection, or why there is none.
    pub async fn current_password(&self, host: &Host) -> Result<Secret, String> {
        let stored = match &self.password {
            Password::Absent => return Err(NO_PASSWORD.into()),
            Password::Given(secret) => return Ok(secret.clone()),
            Password::Stored(stored) => stored,
        };
        // It ends before the whole attempt does, so that the error names what was slow.
        let limit = self.connect_timeout.map_or(LONGEST_WAIT, |limit| limit.mul_f32(0.9));
        let late = "The password's file or command gave no answer in time (`connectTimeout`)";
        tokio::time::timeout(limit, stored.ask(host)).await.unwrap_or_else(|_| Err(late.into()))
    }

    /// Brings up to date the passwords that this login carries to a worker.
    pub async fn renew_password(&self) {
        for host in &self.address.hosts {
            match self.current_password(host).await {
                Err(cause) if self.password.is_stated() => {
                    tracing::warn!(%host, cause, "workers get no new password");
                }
                _ => {}
            }
        }
    }
}

impl Stored {
    fn shared(source: Source, account: Account) -> Arc<Self> {
        static IN_USE: Mutex<Vec<Weak<Stored>>> = Mutex::new(Vec::new());
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let is_passfile = matches!(source, Source::Passfile(_));
        let (source, mut in_use) = (Some((source, account)), lock(&IN_USE));
        in_use.retain(|stored| stored.strong_count() > 0);
        let known = in_use.iter().filter_map(Weak::upgrade).find(|it| it.source == source);
        known.unwrap_or_else(|| {
            let (id, (latest, answered)) =
                (NEXT_ID.fetch_add(1, Ordering::Relaxed), Default::default());
            let stored = Arc::new(Self { id, is_passfile, source, latest, answered });
            in_use.push(Arc::downgrade(&stored));
            stored
        })
    }

    /// Connections that open at the same time share one answer, since a command may be slow.
    async fn ask(&self, host: &Host) -> Result<Secret, String> {
        if let Some((source, account)) = &self.source {
            let arrived = Instant::now();
            let mut answered = self.answered.lock().await;
            if answered.get(host).is_none_or(|at| *at <= arrived) {
                let secret = source.read(account, host).await?;
                answered.insert(host.clone(), Instant::now());
                let mut latest = lock(&self.latest);
                latest.retain(|(other, _)| other != host);
                latest.push((host.clone(), secret));
            }
        }
        let latest = lock(&self.latest);
        let found = latest.iter().find(|(other, _)| other == host);
        found.map(|(_, secret)| secret.clone()).ok_or_else(|| NO_PASSWORD.into())
    }
}

/// Serde knows only the standard library's mutex.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl PartialEq for Stored {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl fmt::Debug for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Stored({})", self.id)
    }
}
