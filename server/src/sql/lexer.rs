//! Cuts SQL text into tokens. Nothing here fails: `SET` takes any text, so what is wrong with a
//! stray character or an open quote is for the parser to say.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or a bare name.
    Word,
    /// A name in backticks.
    Quoted,
    /// A string, with its quotes and any `r` prefix.
    Text,
    /// A number, with any type suffix.
    Number,
    Symbol,
    /// A `/*` that nothing closes.
    OpenComment,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// The byte offset in the source.
    pub start: usize,
}

impl Token<'_> {
    /// Whether this is the given keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, Kind::Word | Kind::Symbol) && self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Quoted)
    }

    /// Whether nothing can go on here, which makes the keyword before it a plain name.
    pub fn ends_item(&self) -> bool {
        self.kind == Kind::End || self.is_any(&[",", ")", "]", ";"])
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }
}

/// `>>` and `>>>` stay single characters, because they also close nested types.
const LONG_SYMBOLS: [&str; 14] =
    ["<=>", "<<", "<=", "<>", ">=", "==", "=>", "!=", "!>", "!<", "||", "|>", "->", "::"];

pub fn tokenize(source: &str) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut rest = source;
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let Some(first) = rest.chars().next() else { return tokens };
        if let Some(length) = comment(rest) {
            rest = &rest[length..];
            continue;
        }
        let (kind, length) = token(rest, first);
        tokens.push(Token { kind, text: &rest[..length], start: source.len() - rest.len() });
        rest = &rest[length..];
    }
}

fn token(text: &str, first: char) -> (Kind, usize) {
    let delimited = match text.as_bytes() {
        [b'/', b'*', ..] => return (Kind::OpenComment, text.len()),
        [b'`', ..] => quoted(text).map(|length| (Kind::Quoted, length)),
        [b'\'' | b'"', ..] => quoted(text).map(|length| (Kind::Text, length)),
        [b'r' | b'R', quote @ (b'\'' | b'"'), ..] => {
            text[2..].find(char::from(*quote)).map(|inner| (Kind::Text, inner + 3))
        }
        _ => number(text).map(|length| (Kind::Number, length)),
    };
    delimited.unwrap_or_else(|| match word(text) {
        0 => {
            let long = LONG_SYMBOLS.iter().find(|symbol| text.starts_with(**symbol));
            (Kind::Symbol, long.map_or(first.len_utf8(), |symbol| symbol.len()))
        }
        length => (Kind::Word, length),
    })
}

/// The length of the comment that opens `text`. Block comments nest, and hints count as comments.
fn comment(text: &str) -> Option<usize> {
    if text.starts_with("--") {
        return Some(text.find(['\n', '\r']).unwrap_or(text.len()));
    }
    let mut rest = text.strip_prefix("/*")?.as_bytes();
    let mut depth = 1;
    while depth > 0 {
        (depth, rest) = match rest {
            [b'*', b'/', after @ ..] => (depth - 1, after),
            [b'/', b'*', after @ ..] => (depth + 1, after),
            [_, after @ ..] => (depth, after),
            [] => return None,
        };
    }
    Some(text.len() - rest.len())
}

fn quoted(text: &str) -> Option<usize> {
    let (&quote, mut rest) = text.as_bytes().split_first()?;
    loop {
        rest = match rest {
            [b'\\', _, after @ ..] if quote != b'`' => after,
            [a, b, after @ ..] if *a == quote && *b == quote => after,
            [a, after @ ..] if *a == quote => return Some(text.len() - after.len()),
            [_, after @ ..] => after,
            [] => return None,
        };
    }
}

fn word(text: &str) -> usize {
    text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
}

/// A name may start with digits, so `1a` is no number.
fn number(text: &str) -> Option<usize> {
    let skip_digits = |text| str::trim_start_matches(text, |c: char| c.is_ascii_digit());
    if !text.strip_prefix('.').unwrap_or(text).starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let after_integer = skip_digits(text);
    let mut rest = after_integer.strip_prefix('.').map_or(after_integer, skip_digits);
    if let Some(exponent) = rest.strip_prefix(['e', 'E']) {
        let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        if digits.starts_with(|c: char| c.is_ascii_digit()) {
            rest = skip_digits(digits);
        }
    }
    let suffix = rest[..word(rest)].to_ascii_uppercase();
    let fits = match suffix.as_str() {
        "" | "F" | "D" | "BD" => true,
        "Y" | "S" | "L" => rest.len() == after_integer.len(),
        _ => false,
    };
    fits.then(|| text.len() - rest.len() + suffix.len())
}
