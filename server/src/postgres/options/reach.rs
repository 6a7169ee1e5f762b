//! What a set of options would make the server touch, for those who must allow it first.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::named::Named;
use super::{Login, Roots, jdbc_address, postgres_address};
use crate::error::Result;
use crate::postgres::Format;

pub struct Reach {
    pub hosts: Vec<(String, u16)>,
    /// The files that the options name, and Unix sockets.
    pub files: Vec<PathBuf>,
    /// Whether the login brings no secret, so that only who the server is could get it in.
    pub uses_server_identity: bool,
}

pub fn reach(format: Format, options: &BTreeMap<String, String>) -> Result<Reach> {
    let mut options = Named::new(options);
    let address = match format {
        Format::Jdbc => jdbc_address(&mut options)?,
        Format::Postgres => postgres_address(&options)?,
    };
    let login = Login::parse(address, &options)?;
    let uses_server_identity = login.password.is_none() && login.tls.identity.is_none();
    let (mut hosts, mut files) = (Vec::new(), Vec::new());
    for host in login.address.hosts {
        match host.socket_path() {
            Some(path) => files.push(path),
            None => hosts.push((host.name, host.port)),
        }
    }
    if let Roots::File(path) = login.tls.roots {
        files.push(path);
    }
    files.extend(login.tls.identity.into_iter().flat_map(<[_; 2]>::from));
    Ok(Reach { hosts, files, uses_server_identity })
}
