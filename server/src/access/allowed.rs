//! The hosts, folders and buckets that clients may name, on a server that restricts them.

use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use super::{Location, Options};
use crate::error::{Class, Error, Result};
use crate::postgres::{self, Format, Host};

const ANY_BUCKET: [&str; 2] = ["s3://*", "s3a://*"];

/// Names are compared as they are written, so what a name resolves to is never in question.
#[derive(Clone, Debug, PartialEq)]
pub enum HostRule {
    Any,
    Host {
        name: String,
        port: Option<u16>,
    },
    /// The folder of a Unix socket.
    Socket(PathBuf),
}

impl FromStr for HostRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text == "*" {
            return Ok(Self::Any);
        } else if text.starts_with('/') {
            return Ok(Self::Socket(text.into()));
        }
        let has_port = |(name, _): &(&str, &str)| !name.contains(':') || name.ends_with(']');
        let (name, port) = match text.rsplit_once(':').filter(has_port) {
            Some((name, port)) => (name, Some(port.parse().map_err(|_| "the port is not valid")?)),
            None => (text, None),
        };
        let name = name.trim_matches(['[', ']']).to_lowercase();
        if name.is_empty() || name.contains(['*', '/']) {
            return Err("expected a host's whole name or address, a socket's folder, or *");
        }
        Ok(Self::Host { name, port })
    }
}

pub struct Allowed {
    hosts: Vec<HostRule>,
    /// With their links resolved.
    folders: Vec<PathBuf>,
    /// Whole buckets, or folders in them.
    prefixes: Vec<Location>,
    allows_any_bucket: bool,
}

impl Allowed {
    pub fn new(hosts: Vec<HostRule>, folders: &[PathBuf]) -> Result<Self, String> {
        let mut allowed =
            Self { hosts, folders: Vec::new(), prefixes: Vec::new(), allows_any_bucket: false };
        for folder in folders {
            if ANY_BUCKET.iter().any(|any| folder == Path::new(any)) {
                allowed.allows_any_bucket = true;
            } else if let Some(prefix) = Location::of(folder).map_err(|e| e.message().to_owned())? {
                allowed.prefixes.push(prefix);
            } else {
                let failed = |error| format!("cannot allow {}: {error}", folder.display());
                allowed.folders.push(folder.canonicalize().map_err(failed)?);
            }
        }
        Ok(allowed)
    }

    pub(super) fn check_host(&self, host: &str, given: u16) -> Result<()> {
        let allows = |rule: &HostRule| match rule {
            HostRule::Host { name, port } => name == host && port.is_none_or(|port| port == given),
            other => *other == HostRule::Any,
        };
        match self.hosts.iter().any(allows) {
            true => Ok(()),
            false => Err(refusal(format_args!("the host {host}:{given}"), "--allow-host")),
        }
    }

    /// A database's host, or the folder of its socket.
    pub fn check_server(&self, host: &Host) -> Result<()> {
        match host.socket_path() {
            Some(_) => self.check_sockets(Path::new(&host.name)),
            None => self.check_host(&host.name, host.port),
        }
    }

    fn check_sockets(&self, folder: &Path) -> Result<()> {
        match self.hosts.contains(&HostRule::Socket(folder.into())) {
            true => Ok(()),
            false => {
                Err(refusal(format_args!("the sockets in {}", folder.display()), "--allow-host"))
            }
        }
    }

    pub(super) fn check_object(&self, location: &Location) -> Result<()> {
        match self.allows_any_bucket || self.prefixes.iter().any(|prefix| prefix.holds(location)) {
            true => Ok(()),
            false => Err(refusal(format_args!("the path {location}"), "--allow-folder")),
        }
    }

    pub(super) fn check_login(&self, format: Format, options: &Options) -> Result<()> {
        let reach = postgres::reach(format, options)?;
        reach.hosts.iter().try_for_each(|host| self.check_server(host))?;
        reach.files.iter().try_for_each(|file| self.check_path(file))?;
        if reach.uses_server_identity {
            return Err(refusal("a database with no password or key of their own", "--database"));
        }
        Ok(())
    }

    pub(super) fn check_path(&self, path: &Path) -> Result<()> {
        let is_inside = |real: PathBuf| self.folders.iter().any(|folder| real.starts_with(folder));
        match resolved(path).is_some_and(is_inside) {
            true => Ok(()),
            false => Err(refusal(format_args!("the path {}", path.display()), "--allow-folder")),
        }
    }
}

fn refusal(place: impl std::fmt::Display, flag: &str) -> Error {
    let message = format!(
        "This server does not let clients reach {place}. Its operator can allow that with {flag}."
    );
    Error::plain(Class::Spark, message).with_sql_state("42501")
}

/// Where a path leads, through links and `..`, though its end may not exist yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    // A dangling link is there, and has no canonical form.
    let existing = path.ancestors().find(|part| part.symlink_metadata().is_ok())?;
    let rest = path.strip_prefix(existing).ok()?;
    let is_plain = rest.components().all(|part| matches!(part, Component::Normal(_)));
    is_plain.then_some(existing.canonicalize().ok()?.join(rest))
}
