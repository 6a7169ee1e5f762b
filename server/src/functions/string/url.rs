//! The parts of a URL, as `java.net.URI` finds them, and the encoding of forms.

use percent_encoding::percent_decode_str;

use super::cells::text;
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("parse_url try_parse_url", 2..=3, parse_url),
    Function::scalar("url_encode", 1..=1, |call| {
        let encoded = text(call.expect(&[Type::String])?, |row, out| {
            url::form_urlencoded::byte_serialize(row.bytes(0)).try_for_each(|part| out.push(part))
        });
        Ok(encoded?.nullable(true))
    }),
    Function::scalar("url_decode try_url_decode", 1..=1, |call| {
        let tolerant = call.name == "try_url_decode";
        let decoded = text(call.expect(&[Type::String])?, move |row, out| {
            let whole = escapes_are_whole(row.str(0));
            if !whole && !tolerant {
                let message = format!("The URL '{}' has a `%` without two digits.", row.str(0));
                return Err(Error::new(Class::IllegalArgument, "CANNOT_DECODE_URL", message));
            }
            let spaced = row.str(0).replace('+', " ");
            out.push_or_null(whole.then_some(&*percent_decode_str(&spaced).decode_utf8_lossy()))
        });
        Ok(decoded?.nullable(true))
    }),
];

fn escapes_are_whole(text: &str) -> bool {
    let whole = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    text.split('%').skip(1).all(whole)
}

fn parse_url(call: &mut Call) -> Result<Typed> {
    let strict = call.settings.ansi && call.name == "parse_url";
    let part = text(call.expect(&[Type::String])?, move |row, out| {
        let Some(url) = Url::parse(row.str(0)) else {
            if !strict {
                return out.push_or_null(None::<&str>);
            }
            let message =
                format!("The URL '{}' is invalid. Use `try_parse_url` to get NULL.", row.str(0));
            return Err(Error::new(Class::IllegalArgument, "INVALID_URL", message));
        };
        out.push_or_null(match row.str(1) {
            "QUERY" if row.width() == 3 => url.query.and_then(|query| {
                query.split('&').find_map(|pair| pair.strip_prefix(row.str(2))?.strip_prefix('='))
            }),
            _ if row.width() == 3 => None,
            "PROTOCOL" => url.scheme,
            "AUTHORITY" => url.authority,
            "USERINFO" => url.server().and_then(|(user, _)| user),
            "HOST" => url.server().map(|(_, host)| host),
            "FILE" => url.file,
            "PATH" => url.path,
            "QUERY" => url.query,
            "REF" => url.fragment,
            _ => None,
        })
    });
    Ok(part?.nullable(true))
}

#[derive(Default)]
struct Url<'a> {
    scheme: Option<&'a str>,
    authority: Option<&'a str>,
    /// The path and the query together.
    file: Option<&'a str>,
    path: Option<&'a str>,
    query: Option<&'a str>,
    fragment: Option<&'a str>,
}

fn split(text: &str, at: char) -> (&str, Option<&str>) {
    text.split_once(at).map_or((text, None), |(before, after)| (before, Some(after)))
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let illegal = |c: char| c.is_whitespace() || c.is_control() || "\"<>\\^`{|}".contains(c);
        if text.contains(illegal) || !escapes_are_whole(text) || text.matches('#').count() > 1 {
            return None;
        }
        let (mut rest, fragment) = split(text, '#');
        let mut url = Self { fragment, ..Self::default() };
        if let (scheme, Some(after)) = split(rest, ':')
            && !scheme.contains(['/', '?'])
        {
            let valid = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
                && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
            (url.scheme, rest) = (valid && !after.is_empty()).then_some((Some(scheme), after))?;
            if !rest.starts_with('/') {
                return Some(url);
            }
        }
        if let Some(after) = rest.strip_prefix("//") {
            (!after.is_empty() || fragment.is_some()).then_some(())?;
            let (authority, file) = after.split_at(after.find(['/', '?']).unwrap_or(after.len()));
            (url.authority, rest) = ((!authority.is_empty()).then_some(authority), file);
        }
        let (path, query) = split(rest, '?');
        let url = Self { file: Some(rest), path: Some(path), query, ..url };
        let stray = url.authority.is_some_and(|a| a.contains(['[', ']'])) && url.server().is_none();
        (!stray && !path.contains(['[', ']'])).then_some(url)
    }

    /// The user and the host, if the authority names a well-formed host.
    fn server(&self) -> Option<(Option<&'a str>, &'a str)> {
        let (user, address) = match split(self.authority?, '@') {
            (user, Some(address)) => (Some(user), address),
            (address, None) => (None, address),
        };
        let end = address.find(']').map(|at| at + 1).or(address.find(':'));
        let (host, port) = address.split_at(end.unwrap_or(address.len()));
        let label = |label: &str| {
            label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
                && !(label.is_empty() || label.starts_with('-') || label.ends_with('-'))
        };
        let name = host.strip_suffix('.').unwrap_or(host);
        let valid = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) => split(inner, '%').0.parse::<std::net::Ipv6Addr>().is_ok(),
            None if host.parse::<std::net::Ipv4Addr>().is_ok() => true,
            None => {
                let last = name.rsplit_once('.').map(|(_, last)| last);
                name.split('.').all(label)
                    && last.is_none_or(|l| l.starts_with(char::is_alphabetic))
            }
        };
        let digits = |port: &str| port.bytes().all(|byte| byte.is_ascii_digit());
        (valid && (port.is_empty() || port.strip_prefix(':').is_some_and(digits)))
            .then_some((user, host))
    }
}
