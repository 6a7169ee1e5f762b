//! Choosing among a login's hosts, and finding the chosen server again.

use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::Connection;
use super::errors::{cannot_connect, refused};
use super::socket::Peer;
use crate::error::{Error, Result};
use crate::postgres::options::{Host, Login, Role, Target};

/// One running server. A snapshot means nothing on another, though its name may exist there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub host: Host,
    pub(super) peer: Peer,
    pub identity: Identity,
}

/// One database of one running server, by whatever address it is reached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// When the server started, to the microsecond.
    pub started: String,
    pub(super) database: String,
}

/// Where a connection is wanted.
pub enum Destination<'a> {
    /// The first that will do.
    Hosts(Vec<&'a Host>),
    Exactly(&'a Route),
}

impl<'a> Destination<'a> {
    pub fn new(login: &'a Login, route: Option<&'a Route>) -> Self {
        let mut hosts = login.address.hosts.iter().collect_vec();
        if login.balances_load {
            hosts.shuffle(&mut rand::rng());
        }
        route.map_or(Self::Hosts(hosts), Self::Exactly)
    }

    /// Whether an open connection may stand in for a new one.
    pub fn admits(&self, connection: &Connection) -> bool {
        let Connection { login, route, .. } = connection;
        match self {
            Self::Hosts(hosts) => !login.balances_load || hosts.first() == Some(&&route.host),
            Self::Exactly(wanted) => *wanted == route,
        }
    }
}

impl Connection {
    pub async fn open(login: &Arc<Login>, destination: &Destination<'_>) -> Result<Self> {
        let hosts = match destination {
            Destination::Hosts(hosts) => hosts,
            Destination::Exactly(route) => return Self::reopen(login, route).await,
        };
        let (mut failures, mut second_best) = (Vec::new(), None);
        for host in hosts {
            let attempt = async {
                let mut connection = Self::negotiate(login, host, None).await?;
                Ok((connection.is_on_target().await?, connection))
            };
            let error = match (within_limit(login, attempt).await, login.address.target) {
                (Ok((false, connection)), Target::Prefer(_)) => {
                    match second_best {
                        None => second_best = Some(connection),
                        Some(_) => connection.close().await,
                    }
                    continue;
                }
                (Ok((false, connection)), Target::Only(role)) => {
                    connection.close().await;
                    refused(format_args!("It is not a {role}, which `targetServerType` asks for"))
                }
                (Ok((_, connection)), _) => {
                    if let Some(unused) = second_best {
                        Self::close(unused).await;
                    }
                    return Ok(connection);
                }
                (Err(error), _) => error,
            };
            failures.push(cannot_connect(login, host, error));
        }
        second_best.ok_or_else(|| {
            let message = failures.iter().map(Error::message).join(" ");
            let last = failures.pop().unwrap_or_else(|| Error::internal("A login has no host."));
            last.map_message(|_| message)
        })
    }

    /// Whether the server is of the kind asked for, which a promotion can change.
    pub(super) async fn is_on_target(&mut self) -> Result<bool> {
        let (Target::Prefer(role) | Target::Only(role)) = self.login.address.target else {
            return Ok(true);
        };
        let condition = match role {
            Role::Writable => "NOT pg_catalog.current_setting('transaction_read_only')::bool",
            Role::ReadOnly => "pg_catalog.current_setting('transaction_read_only')::bool",
            Role::Primary => "NOT pg_catalog.pg_is_in_recovery()",
            Role::Standby => "pg_catalog.pg_is_in_recovery()",
        };
        Ok(!self.query(&format!("SELECT WHERE {condition}")).await?.is_empty())
    }

    async fn reopen(login: &Arc<Login>, route: &Route) -> Result<Self> {
        let attempt = async {
            let connection = Self::negotiate(login, &route.host, Some(&route.peer)).await?;
            if connection.route == *route {
                return Ok(connection);
            }
            connection.close().await;
            Err(refused("Another server answers than the one on which the query began"))
        };
        within_limit(login, attempt).await.map_err(|e| cannot_connect(login, &route.host, e))
    }
}

async fn within_limit<T>(login: &Login, attempt: impl Future<Output = Result<T>>) -> Result<T> {
    let limit = login.connect_timeout.unwrap_or(Duration::MAX);
    let outcome = tokio::time::timeout(limit, attempt).await;
    outcome.unwrap_or_else(|_| Err(refused("The attempt timed out (`connectTimeout`)")))
}
