//! Connection URLs, in pgjdbc's syntax and in libpq's. A URL may hold a password, so no error
//! repeats any part of one but its scheme.

use percent_encoding::percent_decode_str;

use super::login::{DEFAULT_HOST, DEFAULT_PORT, Host};
use crate::error::{Error, Result};

pub struct Url {
    pub hosts: Vec<Host>,
    /// The query parameters, with `dbname`, `user` and `password` from the other parts.
    pub parameters: Vec<(String, String)>,
}

impl Url {
    pub fn parse(url: &str) -> Result<Self> {
        let url = url.trim();
        let (jdbc, bare) = url.strip_prefix("jdbc:").map_or((false, url), |bare| (true, bare));
        let (scheme, rest) = bare.split_once(':').unwrap_or_default();
        if !matches!(scheme, "postgresql" | "postgres") {
            return Err(foreign(scheme));
        }
        // pgjdbc decodes as a form does, where a plus is a space.
        let decode = |text: &str| {
            let text = if jdbc { text.replace('+', " ") } else { text.to_owned() };
            let decoded = percent_decode_str(&text).decode_utf8();
            decoded.map(String::from).map_err(|_| malformed("a % escape is not UTF-8"))
        };
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = match path.strip_prefix("//") {
            Some(path) => path.split_once('/').unwrap_or((path, "")),
            None => ("", path.strip_prefix('/').unwrap_or(path)),
        };
        if database.contains(['/', ';', '@']) {
            return Err(malformed("the database's name holds a /, ; or @ that is not % escaped"));
        }
        let (account, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        let parts = [("dbname", database), ("user", user), ("password", password)];
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let parameters = (parts.into_iter().filter(|(_, value)| !value.is_empty()))
            .chain(pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))))
            .map(|(name, value)| Ok((name.to_owned(), decode(value)?)));
        Ok(Self {
            hosts: hosts.split(',').map(host).collect::<Result<_>>()?,
            parameters: parameters.collect::<Result<_>>()?,
        })
    }
}

fn host(text: &str) -> Result<Host> {
    let (name, port) = match text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
        Some((name, port)) => (name, port.parse().ok().filter(|port| *port > 0)),
        None => (text, Some(DEFAULT_PORT)),
    };
    let port = port.ok_or_else(|| malformed("the port is not a number from 1 to 65535"))?;
    let name = name.trim_start_matches('[').trim_end_matches(']');
    Ok(Host { name: if name.is_empty() { DEFAULT_HOST } else { name }.to_lowercase(), port })
}

const SHAPE: &str = "Write it as jdbc:postgresql://host:port/database?name=value.";

fn malformed(reason: &str) -> Error {
    Error::invalid(format!("The option `url` is not valid: {reason}. {SHAPE}"))
}

fn foreign(scheme: &str) -> Error {
    match !scheme.is_empty() && scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+') {
        true => Error::invalid(format!(
            "The option `url` is for {scheme}, and sparkgres connects only to PostgreSQL. {SHAPE}"
        )),
        false => malformed("it does not begin with jdbc:postgresql: or postgresql://"),
    }
}
