//! A limit on the servers that this whole process connects to. A worker has one, because logins
//! reach it inside plans and snapshots, and only here do they all pass.

use std::sync::OnceLock;

use tokio::net::lookup_host;

use super::errors::refused;
use super::socket::Peer;
use crate::error::Result;
use crate::postgres::options::Host;

type Rule = Box<dyn Fn(&Host) -> Result<()> + Send + Sync>;

static RULE: OnceLock<Rule> = OnceLock::new();

/// From now on, connects only to the hosts for which `rule` gives no error.
pub fn permit_only(rule: impl Fn(&Host) -> Result<()> + Send + Sync + 'static) {
    RULE.get_or_init(|| Box::new(rule));
}

/// A snapshot names the very address of its server, which must be one of the host's.
pub async fn check(host: &Host, peer: Option<&Peer>) -> Result<()> {
    let Some(rule) = RULE.get() else { return Ok(()) };
    rule(host)?;
    let is_of_host = match (peer, host.socket_path()) {
        (None, _) => true,
        (Some(Peer::Unix(path)), own) => own.as_ref() == Some(path),
        (Some(Peer::Tcp(_)), Some(_)) => false,
        (Some(Peer::Tcp(address)), None) => {
            rule(&Host::new(&address.ip().to_string(), address.port())).is_ok()
                || (lookup_host((host.name.as_str(), host.port)).await.map_err(refused)?)
                    .any(|own| own == *address)
        }
    };
    match is_of_host {
        true => Ok(()),
        false => Err(refused("The address to connect to is not one of that host's (--allow-host)")),
    }
}
