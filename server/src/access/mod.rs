//! Who gets in, and what they may reach.
//!
//! A client proves itself with the [`Token`]. Every option map passes [`Access::options`] before it
//! reaches `postgres`, and every path passes [`Access::path`] or [`Access::object`]. So the
//! operator's [`named`] logins and [`allowed`] places are enforced here alone.

mod allowed;
mod location;
mod named;
mod token;

use std::collections::BTreeMap;
use std::path::Path;

pub use self::allowed::{Allowed, HostRule};
pub use self::location::Location;
pub use self::named::{CONNECTION, NamedDatabases};
pub use self::token::Token;
use crate::error::Result;
use crate::postgres::{Format, Trust};

pub type Options = BTreeMap<String, String>;

pub struct Access {
    pub named: NamedDatabases,
    /// With none, clients reach whatever the server's own user can.
    pub allowed: Option<Allowed>,
    /// Whether the cloud may be asked for the S3 credentials of the server's machine or pod.
    pub uses_instance_role: bool,
}

impl Access {
    /// The options to connect with, given those of a client.
    pub fn options(&self, format: Format, given: &Options) -> Result<Options> {
        if let Some(options) = self.named.expand(given)? {
            return Ok(options);
        }
        let Some(allowed) = &self.allowed else { return Ok(Trust::Local.mark(given.clone())) };
        let options = Trust::Guest.mark(given.clone());
        allowed.check_login(format, &options).map(|()| options)
    }

    /// Refuses a file or folder that is out of a client's reach. It need not exist.
    pub fn path(&self, path: &Path) -> Result<()> {
        self.allowed.as_ref().map_or(Ok(()), |allowed| allowed.check_path(path))
    }

    /// The same, in a bucket.
    pub fn object(&self, location: &Location) -> Result<()> {
        self.allowed.as_ref().map_or(Ok(()), |allowed| allowed.check_object(location))
    }

    /// Refuses an S3 endpoint that a client has chosen.
    pub fn endpoint(&self, host: &str, port: u16) -> Result<()> {
        self.allowed.as_ref().map_or(Ok(()), |allowed| allowed.check_host(host, port))
    }
}
