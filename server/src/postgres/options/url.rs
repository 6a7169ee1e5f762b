//! Connection URLs, in pgjdbc's syntax and in libpq's. A URL may hold a password, so no error
//! repeats any part of one but its scheme.

use percent_encoding::percent_decode_str;

use super::address::{DEFAULT_PORT, Host};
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
        let hosts = hosts.split(',').map(host).collect::<Result<_>>()?;
        let mut url = Self { hosts, parameters: parameters.collect::<Result<_>>()? };
        url.apply_host_parameters()?;
        Ok(url)
    }

    /// libpq's `host` and `port`, and the socket factory with which pgjdbc reaches a Unix socket.
    fn apply_host_parameters(&mut self) -> Result<()> {
        if let Some(names) = self.take("host") {
            let port = self.hosts.first().map_or(DEFAULT_PORT, |host| host.port);
            self.hosts = names.split(',').map(|name| Host::new(name, port)).collect();
        }
        if let Some(ports) = self.take("port") {
            let ports: Vec<_> = ports.split(',').map(port).collect::<Result<_>>()?;
            if ports.len() != 1 && ports.len() != self.hosts.len() {
                return Err(malformed("the ports do not match the hosts in number"));
            }
            self.hosts.iter_mut().zip(ports.iter().cycle()).for_each(|(h, port)| h.port = *port);
        }
        if self.parameters.iter().any(|(_, value)| value == UNIX_SOCKET_FACTORY) {
            self.take("socketFactory");
            let path = self.take("socketFactoryArg").unwrap_or_default();
            let parts = path.rsplit_once("/.s.PGSQL.").filter(|_| path.starts_with('/'));
            let (folder, number) = parts
                .ok_or_else(|| malformed("`socketFactoryArg` is not /FOLDER/.s.PGSQL.PORT"))?;
            self.hosts = vec![Host::new(folder, port(number)?)];
        }
        Ok(())
    }

    fn take(&mut self, name: &str) -> Option<String> {
        let named = self.parameters.extract_if(.., |(given, _)| given.eq_ignore_ascii_case(name));
        named.last().map(|(_, value)| value)
    }
}

fn host(text: &str) -> Result<Host> {
    let (name, port) = match text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
        Some((name, number)) => (name, port(number)?),
        None => (text, DEFAULT_PORT),
    };
    let name = percent_decode_str(name.trim_start_matches('[').trim_end_matches(']'));
    Ok(Host::new(&name.decode_utf8_lossy(), port))
}

fn port(text: &str) -> Result<u16> {
    let port = text.parse().ok().filter(|port| *port > 0);
    port.ok_or_else(|| malformed("the port is not a number from 1 to 65535"))
}

const UNIX_SOCKET_FACTORY: &str = "org.newsclub.net.unix.AFUNIXSocketFactory$FactoryArg";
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
