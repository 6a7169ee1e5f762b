//! Takes keys and passwords out of text that is about to be shown.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

pub const HIDDEN: &str = "...";
const AES_CALLS: [&str; 2] = ["aes_encrypt(", "aes_decrypt("];
/// The name of an AES call has all of its arguments, which are five or six.
const AES_SEPARATORS: usize = 4;
/// A number this long could be a key.
const LONG_NUMBER: usize = 16;

/// A call of a function that takes a key or a login: Spark's, pgcrypto's or dblink's.
static TAKES_SECRET: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
    Regex::new(r#"(?i-u)aes_(?:en|de)|(?:aes_\w*|crypt(?:_bytea|_iv)?|hmac|dblink\w*)["`]?\s*\("#)
});

/// What leads up to a password, in a URL's parameters, a connection string, SQL, or before a URL's
/// `@`, and then the password.
static PASSWORD: LazyLock<Result<Regex, regex::Error>> = LazyLock::new(|| {
    let assigned = r#"((?i:password|passwd|pwd)[\\"`]*\s*=\s*)(?:E?'(?:[^'\\]|\\.|'')*'|[^\s&]+)"#;
    Regex::new(&format!(r"{assigned}|(://[^\s/:@]*:)\S*(@)"))
});

/// Spark names a column after its expression, so a literal AES key is part of the column's name,
/// and of every message that quotes the name.
pub fn without_keys(text: String) -> String {
    let call =
        |text: &str| AES_CALLS.iter().filter_map(|call| Some(text.find(call)? + call.len())).min();
    if !text.contains("crypt(") {
        return text;
    }
    let (mut shown, mut rest) = (String::new(), text.as_str());
    while let Some(start) = call(rest) {
        shown.extend([&rest[..start], HIDDEN]);
        rest = after_arguments(&rest[start..]);
    }
    shown + rest
}

/// A key is not quoted in a name, and may hold brackets of its own. In doubt, more is hidden.
fn after_arguments(text: &str) -> &str {
    if let Some(rest) = text.strip_prefix(HIDDEN).filter(|rest| rest.starts_with(')')) {
        return rest;
    }
    let (mut depth, mut separators) = (0_usize, 0);
    for (at, character) in text.char_indices() {
        match character {
            '(' => depth += 1,
            ')' if depth == 0 && separators >= AES_SEPARATORS => return &text[at..],
            ')' => depth = depth.saturating_sub(1),
            ',' if depth == 0 && text[at..].starts_with(", ") => separators += 1,
            _ => {}
        }
    }
    ""
}

/// For the log and the status page, which others read than the client that sent the text.
pub fn without_passwords(text: &str) -> Cow<'_, str> {
    match &*PASSWORD {
        Ok(pattern) => pattern.replace_all(text, format!("${{1}}${{2}}{HIDDEN}${{3}}")),
        Err(_) => HIDDEN.into(),
    }
}

/// A key may reach its function by way of an alias, so SQL that calls one is shown with no string.
pub fn sql(statement: &str) -> Cow<'_, str> {
    let is_plain = TAKES_SECRET.as_ref().is_ok_and(|call| !call.is_match(statement));
    let first = if is_plain { None } else { first_literal(statement.as_bytes()) };
    first.map_or(statement.into(), |at| format!("{}{HIDDEN}", &statement[..at]).into())
}

/// Spark's SQL and PostgreSQL's differ in their quotes and escapes, so any sign of one counts.
fn first_literal(text: &[u8]) -> Option<usize> {
    (0..text.len()).find(|at| match &text[*at..] {
        [b'\'' | b'"' | b'`' | b'$', ..] | [b'-', b'-', ..] | [b'/', b'*', ..] => true,
        rest => rest.get(..LONG_NUMBER).is_some_and(|it| it.iter().all(u8::is_ascii_digit)),
    })
}
