//! The JSON grammar, with the departures that Spark's options allow and serde does not. A parsed
//! value is a flat list of spans of its text, so parsing allocates nothing for a record.

use std::borrow::Cow;

use crate::batch::room;
use crate::spark::text::find_byte;

/// Spark's limit.
pub const MAX_DEPTH: usize = 1000;
const USUAL_SPANS: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub struct Leniency {
    pub comments: bool,
    pub bare_names: bool,
    pub single_quotes: bool,
    pub leading_zeros: bool,
    /// `NaN` and `Infinity`.
    pub non_numbers: bool,
    pub any_escape: bool,
    pub control_characters: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Boolean,
    Integer,
    Float,
    String,
    Array,
    Object,
}

#[derive(Clone, Copy)]
struct Span {
    kind: Kind,
    /// It is a string that may have a backslash in it.
    escapes: bool,
    start: usize,
    end: usize,
    /// How many spans the value takes, with all that is nested in it.
    size: usize,
}

/// Room for one parsed value, to be used again for the next.
#[derive(Default)]
pub struct Document(Vec<Span>);

type Parsed<T> = Result<T, &'static str>;

impl Document {
    /// Parses the first value of a text, if it has one, and returns what follows it too.
    pub fn parse<'d, 't: 'd>(
        &'d mut self,
        text: &'t str,
        leniency: Leniency,
    ) -> Parsed<Option<(Node<'d>, &'t str)>> {
        self.0.clear();
        self.0.reserve(USUAL_SPANS);
        let mut parser = Parser { bytes: text.as_bytes(), at: 0, spans: &mut self.0, leniency };
        if parser.peek()?.is_none() {
            return Ok(None);
        }
        parser.value(0)?;
        let rest = &text[parser.at..];
        Ok(Some((Node { text, spans: &self.0 }, rest)))
    }
}

#[derive(Clone, Copy)]
pub struct Node<'a> {
    text: &'a str,
    /// Its own span, and then those of what is nested in it.
    spans: &'a [Span],
}

impl<'a> Node<'a> {
    #[inline]
    pub fn kind(self) -> Kind {
        self.spans[0].kind
    }

    /// The value as it is written.
    #[inline]
    pub fn raw(self) -> &'a str {
        &self.text[self.spans[0].start..self.spans[0].end]
    }

    /// What a string says.
    #[inline]
    pub fn string(self) -> Cow<'a, str> {
        let raw = self.raw();
        let is_quoted = matches!(raw.as_bytes(), [b'"' | b'\'', ..]);
        let inner = if is_quoted { &raw[1..raw.len() - 1] } else { raw };
        if self.spans[0].escapes { unescape(inner).into() } else { inner.into() }
    }

    /// The value of a number, or of a string that names one that is not finite.
    pub fn float<F: std::str::FromStr>(self) -> Option<F> {
        match self.kind() {
            Kind::String => Some(self.string()).filter(|text| is_non_number(text))?.parse().ok(),
            _ => self.raw().parse().ok(),
        }
    }

    pub fn items(self) -> impl Iterator<Item = Node<'a>> {
        let mut rest = &self.spans[1..];
        std::iter::from_fn(move || {
            let spans = rest.split_off(..rest.first()?.size)?;
            Some(Node { text: self.text, spans })
        })
    }

    pub fn members(self) -> impl Iterator<Item = (Cow<'a, str>, Node<'a>)> {
        let mut items = self.items();
        std::iter::from_fn(move || Some((items.next()?.string(), items.next()?)))
    }
}

fn is_non_number(word: &str) -> bool {
    matches!(word, "NaN" | "Infinity" | "+Infinity" | "-Infinity" | "+INF" | "-INF")
}

fn unescape(mut rest: &str) -> String {
    let mut text = String::with_capacity(rest.len());
    while let Some((plain, escaped)) = rest.split_once('\\') {
        text.push_str(plain);
        if escaped.starts_with('u') {
            rest = &rest[plain.len()..];
            let units = std::iter::from_fn(|| {
                let (digits, after) = rest.strip_prefix("\\u")?.split_at_checked(4)?;
                rest = after;
                u16::from_str_radix(digits, 16).ok()
            });
            text.extend(char::decode_utf16(units).map(|unit| unit.unwrap_or('?')));
            continue;
        }
        let mut characters = escaped.chars();
        text.extend(characters.next().map(|letter| match letter {
            'b' => '\x08',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            other => other,
        }));
        rest = characters.as_str();
    }
    text + rest
}

struct Parser<'a> {
    bytes: &'a [u8],
    at: usize,
    spans: &'a mut Vec<Span>,
    leniency: Leniency,
}

impl Parser<'_> {
    fn rest(&self) -> &[u8] {
        self.bytes.get(self.at..).unwrap_or_default()
    }

    #[inline]
    fn skip_while(&mut self, test: impl Fn(u8) -> bool) -> usize {
        let count = self.rest().iter().take_while(|byte| test(**byte)).count();
        self.at += count;
        count
    }

    fn take(&mut self, test: impl Fn(u8) -> bool) -> bool {
        let found = self.rest().first().is_some_and(|byte| test(*byte));
        self.at += usize::from(found);
        found
    }

    /// The next byte that is not white space or part of a comment.
    #[inline]
    fn peek(&mut self) -> Parsed<Option<u8>> {
        match self.bytes.get(self.at) {
            Some(&byte) if byte > b' ' && byte != b'/' => Ok(Some(byte)),
            _ => self.skip_spaces(),
        }
    }

    fn skip_spaces(&mut self) -> Parsed<Option<u8>> {
        loop {
            match self.rest() {
                [b' ' | b'\t' | b'\n' | b'\r', ..] => self.at += 1,
                [b'/', b'/', ..] if self.leniency.comments => {
                    self.skip_while(|byte| byte != b'\n' && byte != b'\r');
                }
                [b'/', b'*', comment @ ..] if self.leniency.comments => {
                    let length = memchr::memmem::find(comment, b"*/");
                    self.at += length.ok_or("a comment is not closed")? + 4;
                }
                rest => return Ok(rest.first().copied()),
            }
        }
    }

    #[inline]
    fn punctuation(&mut self, mark: u8) -> Parsed<bool> {
        let found = self.peek()? == Some(mark);
        self.at += usize::from(found);
        Ok(found)
    }

    fn value(&mut self, depth: usize) -> Parsed<()> {
        let first = self.peek()?.ok_or("the text ends where a value should be")?;
        if self.is_quote(first) {
            return self.string(first);
        }
        let (index, start, escapes) = (self.spans.len(), self.at, false);
        self.spans.push(Span { kind: Kind::Null, escapes, start, end: start, size: 1 });
        let kind = match first {
            b'[' => self.container(Kind::Array, b']', depth)?,
            b'{' => self.container(Kind::Object, b'}', depth)?,
            _ if matches!(self.rest(), [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..]) => {
                self.number(depth)?
            }
            _ => self.word()?,
        };
        self.spans[index] =
            Span { kind, escapes, start, end: self.at, size: self.spans.len() - index };
        Ok(())
    }

    #[recursive::recursive]
    fn container(&mut self, kind: Kind, close: u8, depth: usize) -> Parsed<Kind> {
        if depth >= MAX_DEPTH {
            return Err("values are nested more than 1000 deep");
        }
        self.at += 1;
        let mut open = !self.punctuation(close)?;
        while open {
            if kind == Kind::Object {
                self.name()?;
            }
            self.value(depth + 1)?;
            // The refusal itself reaches whoever gave the room.
            room::check(self.spans.len() * size_of::<Span>() / 2).map_err(|_| "it is too large")?;
            open = self.punctuation(b',')?;
            if !open && !self.punctuation(close)? {
                return Err("a comma or a closing bracket is missing");
            }
        }
        Ok(kind)
    }

    #[inline]
    fn name(&mut self) -> Parsed<()> {
        let (first, start) = (self.peek()?.unwrap_or_default(), self.at);
        let bare =
            |byte: u8| byte.is_ascii_alphanumeric() || byte > 127 || b"_$@#*+-".contains(&byte);
        if self.is_quote(first) {
            self.string(first)?;
        } else if self.leniency.bare_names && self.skip_while(bare) > 0 {
            self.add_string(start, false);
        } else {
            return Err("a field name in quotes is missing");
        }
        self.punctuation(b':')?.then_some(()).ok_or("a colon is missing after a field name")
    }

    fn is_quote(&self, byte: u8) -> bool {
        byte == b'"' || byte == b'\'' && self.leniency.single_quotes
    }

    #[inline]
    fn add_string(&mut self, start: usize, escapes: bool) {
        self.spans.push(Span { kind: Kind::String, escapes, start, end: self.at, size: 1 });
    }

    fn string(&mut self, quote: u8) -> Parsed<()> {
        let (start, mut escapes) = (self.at, false);
        self.at += 1;
        loop {
            self.at += find_byte(self.rest(), [quote, b'\\'], b' ').unwrap_or(self.rest().len());
            self.at += match self.rest() {
                [byte, ..] if *byte == quote => break,
                [] | [b'\\'] => return Err("a string is not closed"),
                [b'\\', b'u', rest @ ..] => {
                    let digits =
                        rest.get(..4).filter(|four| four.iter().all(u8::is_ascii_hexdigit));
                    digits.ok_or("\\u is not followed by four hexadecimal digits")?.len() + 2
                }
                [b'\\', next, ..] if b"\\/bfnrt".contains(next) || self.is_quote(*next) => 2,
                [b'\\', ..] if self.leniency.any_escape => 2,
                [b'\\', ..] => return Err("a backslash begins an unknown escape"),
                _ if self.leniency.control_characters => 1,
                _ => return Err("a string holds a control character that is not escaped"),
            };
            escapes = true;
        }
        self.at += 1;
        self.add_string(start, escapes);
        Ok(())
    }

    fn number(&mut self, depth: usize) -> Parsed<Kind> {
        let digits = |parser: &mut Self| parser.skip_while(|byte| byte.is_ascii_digit()) > 0;
        self.take(|byte| byte == b'-');
        if matches!(self.rest(), [b'0', b'0'..=b'9', ..]) && !self.leniency.leading_zeros {
            return Err("a number has a leading zero");
        }
        let (mut valid, mut kind) = (digits(self), Kind::Integer);
        if self.take(|byte| byte == b'.') {
            (valid, kind) = (digits(self), Kind::Float);
        }
        if self.take(|byte| byte == b'e' || byte == b'E') {
            self.take(|byte| byte == b'+' || byte == b'-');
            (valid, kind) = (valid && digits(self), Kind::Float);
        }
        let ends = depth > 0 || self.rest().first().is_none_or(u8::is_ascii_whitespace);
        (valid && ends).then_some(kind).ok_or("a number is incomplete")
    }

    fn word(&mut self) -> Parsed<Kind> {
        let start = self.at;
        self.skip_while(|byte| byte.is_ascii_alphanumeric() || byte == b'+' || byte == b'-');
        match str::from_utf8(&self.bytes[start..self.at]).unwrap_or_default() {
            "null" => Ok(Kind::Null),
            "true" | "false" => Ok(Kind::Boolean),
            word if self.leniency.non_numbers && is_non_number(word) => Ok(Kind::Float),
            _ => Err("the text is not a JSON value"),
        }
    }
}
