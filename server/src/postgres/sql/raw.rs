//! SQL that the user wrote, trimmed so that it can stand inside a larger statement.

use std::fmt;

/// The reserved words that end a FROM clause.
pub(super) const CLAUSES: &str =
    "where group having window order limit offset fetch for union intersect except";

#[derive(Clone, Debug, PartialEq)]
pub struct RawSql(String);

impl RawSql {
    /// Drops the comments and semicolons around the text. `None` if nothing else is there.
    pub fn new(text: &str) -> Option<Self> {
        let mut tokens = tokens(text);
        let first = tokens.next()?;
        let last = tokens.last().unwrap_or(first);
        text.get(first.0..last.0 + last.1.len()).map(|text| Self(text.to_owned()))
    }

    /// Whether this is a name, perhaps qualified, and nothing more.
    pub fn is_table_name(&self) -> bool {
        let is_name =
            |token: &str| token.starts_with(|c: char| c.is_alphabetic() || "_\"".contains(c));
        let fits = |(index, (_, token))| if index % 2 == 0 { is_name(token) } else { token == "." };
        let mut unquoted = self.0.split('"').step_by(2);
        let commented = unquoted.any(|text| text.contains("--") || text.contains("/*"));
        !commented && tokens(&self.0).enumerate().all(fits)
    }

    /// Its keywords and names, as PostgreSQL folds them.
    pub fn words(&self) -> Vec<String> {
        tokens(&self.0).filter_map(|(_, token)| word(token)).collect()
    }

    /// The query for what follows FROM, if that goes on into clauses that ours could not follow.
    pub fn with_clauses_as_query(&self) -> Option<Self> {
        let (mut depth, mut previous) = (0, ["", ""]);
        let has_clause = tokens(&self.0).any(|(_, token)| {
            depth += isize::from(token == "(") - isize::from(token == ")");
            // After a dot that ends no number, a reserved word is a name.
            let is_name =
                previous[1] == "." && !previous[0].starts_with(|c: char| c.is_ascii_digit());
            previous = [previous[1], token];
            depth == 0
                && !is_name
                && CLAUSES.split(' ').any(|word| token.eq_ignore_ascii_case(word))
        });
        has_clause.then(|| Self(format!("SELECT * FROM {self}")))
    }

    /// Whether this is one query in parentheses, which needs an alias before PostgreSQL 16.
    pub fn is_bare_subquery(&self) -> bool {
        let depths = tokens(&self.0).scan(0, |depth, (_, token)| {
            *depth += isize::from(token == "(") - isize::from(token == ")");
            Some(*depth)
        });
        let starts_query = |(_, word): (_, &str)| {
            ["select", "with", "values", "table"]
                .iter()
                .any(|start| word.eq_ignore_ascii_case(start))
        };
        self.0.starts_with('(')
            && depths.filter(|depth| *depth == 0).count() == 1
            && tokens(&self.0).find(|(_, token)| *token != "(").is_some_and(starts_query)
    }
}

/// A keyword or name, as PostgreSQL folds it.
pub(super) fn word(token: &str) -> Option<String> {
    match token.strip_prefix('"') {
        Some(quoted) => Some(quoted.strip_suffix('"')?.replace("\"\"", "\"")),
        None if token.contains('\'') => None,
        None => token
            .starts_with(|c: char| c.is_ascii_alphabetic() || c == '_' || !c.is_ascii())
            .then(|| token.to_ascii_lowercase()),
    }
}

/// The tokens with their offsets, less space, comments and semicolons.
pub(super) fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let start = at;
            let rest = text.as_bytes().get(at..).filter(|rest| !rest.is_empty())?;
            let (length, significant) = token(rest);
            at += length;
            if significant {
                return Some((start, text.get(start..at)?));
            }
        }
    })
}

/// The length of the token that starts `text`, and whether it means anything at a statement's end.
pub(super) fn token(text: &[u8]) -> (usize, bool) {
    let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii();
    match text {
        [b'-', b'-', ..] => {
            (text.iter().take_while(|b| !matches!(b, b'\n' | b'\r')).count(), false)
        }
        [b'/', b'*', ..] => block_comment(text).map_or((text.len(), true), |end| (end, false)),
        [b'e' | b'E', b'\'', rest @ ..] => (2 + quoted(rest, b'\'', true), true),
        [quote @ (b'\'' | b'"'), rest @ ..] => (1 + quoted(rest, *quote, false), true),
        [b'$', rest @ ..] => {
            let tag = rest.iter().take_while(|byte| in_word(byte)).count() + 2;
            match text.split_at_checked(tag).filter(|(tag, _)| tag.ends_with(b"$")) {
                Some((tag, body)) => {
                    let end = body.windows(tag.len()).position(|window| window == tag);
                    (end.map_or(text.len(), |end| end + 2 * tag.len()), true)
                }
                None => (1, true),
            }
        }
        [first, ..] if in_word(first) => {
            (text.iter().take_while(|byte| in_word(byte) || **byte == b'$').count(), true)
        }
        [first, ..] => (1, !first.is_ascii_whitespace() && *first != b';'),
        [] => (0, false),
    }
}

/// The length of `text` up to and including its closing quote.
fn quoted(text: &[u8], quote: u8, escapes: bool) -> usize {
    let mut at = 0;
    while let Some(&byte) = text.get(at) {
        match (byte == quote, text.get(at + 1) == Some(&quote)) {
            (true, false) => return at + 1,
            (true, true) => at += 2,
            (false, _) => at += if escapes && byte == b'\\' { 2 } else { 1 },
        }
    }
    text.len()
}

/// Block comments nest.
fn block_comment(text: &[u8]) -> Option<usize> {
    let (mut depth, mut at) = (0, 0);
    loop {
        match text.get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return Some(at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}

impl fmt::Display for RawSql {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
