//! Connection URLs, in pgjdbc's syntax and in libpq's. A URL may hold a password, so no error
//! repeats any part of one but its scheme.

use percent_encoding::percent_decode_str;

use super::address::{DEFAULT_PORT, Host};
use super::service::Place;
use crate::error::{Error, Result};

/// Parameters whose values are never shown, and may hold any text.
const SECRETS: [&str; 4] = ["password", "sslpassword", "passwordcommand", "password_command"];
/// Parameters that may well set something called a password.
const SETTINGS: [&str; 2] = ["options", "sessioninitstatement"];
const PASSWORD_SIGNS: [&str; 3] = ["password=", "passwd=", "pwd="];
/// How the names begin that must not be lost inside another parameter's value.
const GUARDED: [&str; 7] =
    ["pass", "pwd", "ssl", "require", "channelbinding", "channel_binding", "gssenc"];

pub struct Url {
    pub is_jdbc: bool,
    pub hosts: Vec<Host>,
    names_host: bool,
    names_port: bool,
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
        let parameter = |(name, value): (&str, &str)| {
            let (name, decoded) = (decode(name)?.trim().to_owned(), decode(value)?);
            check_separators(&name.to_lowercase(), value, &decoded).map(|()| (name, decoded))
        };
        let parameters = (parts.into_iter().filter(|(_, value)| !value.is_empty()))
            .chain(pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))))
            .map(parameter);
        let mut url = Self {
            is_jdbc: jdbc,
            hosts: hosts.split(',').map(host).collect::<Result<_>>()?,
            names_host: !hosts.is_empty() && !hosts.starts_with(':'),
            // For pgjdbc, a host with no port has the usual one.
            names_port: hosts
                .split(',')
                .any(|it| split_port(it).is_some() || jdbc && !it.is_empty()),
            parameters: parameters.collect::<Result<_>>()?,
        };
        url.apply_host_parameters()?;
        Ok(url)
    }

    /// Takes from a service what the URL has left open.
    pub fn fall_back_on(&mut self, place: Place) -> Result<()> {
        let names = place.host.filter(|_| !self.names_host);
        self.place(names, place.port.filter(|_| !self.names_port))
    }

    fn place(&mut self, names: Option<String>, ports: Option<String>) -> Result<()> {
        if let Some(names) = names {
            let port = self.hosts.first().map_or(DEFAULT_PORT, |host| host.port);
            self.hosts = names.split(',').map(|name| Host::new(name, port)).collect();
            self.names_host = true;
        }
        if let Some(ports) = ports {
            let ports: Vec<_> = ports.split(',').map(port).collect::<Result<_>>()?;
            if ports.len() != 1 && ports.len() != self.hosts.len() {
                return Err(malformed("the ports do not match the hosts in number"));
            }
            self.hosts.iter_mut().zip(ports.iter().cycle()).for_each(|(h, port)| h.port = *port);
            self.names_port = true;
        }
        Ok(())
    }

    /// libpq's `host` and `port`, and the socket factory with which pgjdbc reaches a Unix socket.
    fn apply_host_parameters(&mut self) -> Result<()> {
        let (names, ports) = (self.take("host"), self.take("port"));
        self.place(names, ports)?;
        if self.parameters.iter().any(|(_, value)| value == UNIX_SOCKET_FACTORY) {
            self.take("socketFactory");
            let path = self.take("socketFactoryArg").unwrap_or_default();
            let parts = path.rsplit_once("/.s.PGSQL.").filter(|_| path.starts_with('/'));
            let (folder, number) = parts
                .ok_or_else(|| malformed("`socketFactoryArg` is not /FOLDER/.s.PGSQL.PORT"))?;
            self.hosts = vec![Host::new(folder, port(number)?)];
            (self.names_host, self.names_port) = (true, true);
        }
        Ok(())
    }

    fn take(&mut self, name: &str) -> Option<String> {
        let named = self.parameters.extract_if(.., |(given, _)| given.eq_ignore_ascii_case(name));
        named.last().map(|(_, value)| value)
    }
}

/// After a wrong separator, a parameter becomes part of the value before it. A password would then
/// be shown wherever that value is, and an `sslmode` would be lost.
fn check_separators(name: &str, written: &str, decoded: &str) -> Result<()> {
    let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
    let is_setting = SETTINGS.contains(&name);
    let separators: &[char] = if is_setting { &['?', ';'] } else { &['?', ';', '&', ',', ' '] };
    let is_parameter = |piece: &str| {
        let inner = piece.split_once('=').map(|(inner, _)| inner.to_lowercase());
        inner.filter(|inner| is_name(inner)).is_some_and(|inner| {
            matches!(name, "dbname" | "user") || GUARDED.iter().any(|it| inner.starts_with(it))
        })
    };
    let has_swallowed = written.split(separators).skip(1).any(is_parameter)
        || !is_setting && holds_password(decoded);
    match is_name(name) && (SECRETS.contains(&name) || !has_swallowed) {
        true => Ok(()),
        false => Err(malformed(
            "parameters must follow one ? and have & between them, and any such sign in a name \
             or value must be % escaped",
        )),
    }
}

fn holds_password(text: &str) -> bool {
    let text = text.to_lowercase().replace(' ', "");
    let has_account = text.split_once("://").is_some_and(|(_, rest)| rest.contains('@'));
    has_account || PASSWORD_SIGNS.iter().any(|sign| text.contains(sign))
}

/// Refuses a part of a login that would carry a password into errors, pages and metrics.
pub fn without_password<'a>(part: &str, text: &'a str) -> Result<&'a str> {
    let message =
        || format!("The {part} is not valid: it seems to hold a password or a whole URL.");
    if holds_password(text) { Err(Error::invalid(message())) } else { Ok(text) }
}

fn split_port(text: &str) -> Option<(&str, &str)> {
    text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'))
}

fn host(text: &str) -> Result<Host> {
    let (name, port) = match split_port(text) {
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
