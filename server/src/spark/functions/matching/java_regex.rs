//! Java's regular expressions on Rust's engine. The syntax is rewritten so that each construct
//! keeps Java's meaning; one that the engine lacks is refused by name.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use itertools::Either;
use parking_lot::RwLock;
use regex::Regex;

use crate::error::{Error, Result};

const LINE_ENDS: &str = r"\n\r\x{85}\x{2028}\x{2029}";
/// Names the groups that stand for `$`. No group of Java's can have an underscore in its name.
const END_GROUP: &str = "end_";
const MOST_CACHED: usize = 64;

/// The patterns that one use of a function has met, each compiled once.
pub struct Patterns {
    function: String,
    compiled: RwLock<HashMap<String, Arc<JavaRegex>>>,
}

impl Patterns {
    pub fn new(function: &str) -> Self {
        Self { function: function.to_owned(), compiled: RwLock::default() }
    }

    pub fn get(&self, pattern: &str) -> Result<Arc<JavaRegex>> {
        if let Some(regex) = self.compiled.read().get(pattern) {
            return Ok(regex.clone());
        }
        let regex = Arc::new(JavaRegex::new(pattern, &self.function)?);
        let mut compiled = self.compiled.write();
        if compiled.len() == MOST_CACHED {
            compiled.clear();
        }
        compiled.insert(pattern.to_owned(), regex.clone());
        Ok(regex)
    }
}

pub struct JavaRegex {
    regex: Regex,
    /// The engine's numbers for Java's groups, and for those that stand for `$`.
    groups: Vec<usize>,
    ends: Vec<usize>,
}

impl JavaRegex {
    pub fn new(pattern: &str, function: &str) -> Result<Self> {
        let invalid = || {
            let message = format!("The `regexp` in `{function}` is invalid: '{pattern}'.");
            Error::runtime("INVALID_PARAMETER_VALUE.PATTERN", message)
        };
        let mut rewriter = Rewriter { rest: pattern, ..Rewriter::default() };
        let regex = match (rewriter.rewrite(), rewriter.lacking) {
            (Some(()), _) => Regex::new(&rewriter.output).map_err(|_| invalid())?,
            (None, Some(construct)) => {
                return Err(Error::unsupported(format_args!("{construct}, as in '{pattern}'")));
            }
            (None, None) => return Err(invalid()),
        };
        let names: Vec<_> = regex.capture_names().collect();
        let is_end = |at: &usize| names[*at].is_some_and(|name| name.starts_with(END_GROUP));
        let (ends, groups) = (0..names.len()).partition(is_end);
        Ok(Self { regex, groups, ends })
    }

    /// Whether the pattern occurs anywhere in the text.
    pub fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(text)
    }

    pub fn group_named(&self, name: &str) -> Option<usize> {
        let own = self.regex.capture_names().position(|own| own == Some(name))?;
        self.groups.iter().position(|group| *group == own)
    }

    /// The whole of each match, which is quicker to find than its groups.
    pub fn spans(&self, text: &str) -> impl Iterator<Item = Range<usize>> {
        if !self.ends.is_empty() {
            return Either::Left(
                self.matches(text).filter_map(|groups| groups.into_iter().next()?),
            );
        }
        let mut from = Some(0);
        Either::Right(std::iter::from_fn(move || {
            let span = self.regex.find_at(text, from?)?.range();
            from = next_start(text, span.clone());
            Some(span)
        }))
    }

    /// What Java's `find` finds in turn: the bytes of each group, with the whole match first.
    pub fn matches(&self, text: &str) -> impl Iterator<Item = Vec<Option<Range<usize>>>> {
        let (mut found, mut from) = (self.regex.capture_locations(), Some(0));
        std::iter::from_fn(move || {
            let whole = self.regex.captures_read_at(&mut found, text, from?)?;
            // `$` has to consume the final line end that Java only looks at.
            let line_end = self.ends.iter().find_map(|group| found.get(*group));
            let end = line_end.map_or(whole.end(), |(start, _)| start);
            from = next_start(text, whole.start()..end);
            let span = |group: &usize| found.get(*group).map(|(a, b)| a.min(end)..b.min(end));
            Some(self.groups.iter().map(span).collect())
        })
    }
}

/// Where the search goes on after a match: one character further, if the match is empty.
fn next_start(text: &str, found: Range<usize>) -> Option<usize> {
    match found.is_empty() {
        true => text[found.end..].chars().next().map(|c| found.end + c.len_utf8()),
        false => Some(found.end),
    }
}

#[derive(Default)]
struct Rewriter<'a> {
    rest: &'a str,
    output: String,
    /// The letters of the flags in force, and those to restore as each open group closes.
    flags: String,
    outer_flags: Vec<String>,
    class_depth: usize,
    lacking: Option<&'static str>,
}

impl<'a> Rewriter<'a> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let c = chars.next();
        self.rest = chars.as_str();
        c
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: &str) -> Option<&'a str> {
        let before;
        (before, self.rest) = self.rest.split_once(end)?;
        Some(before)
    }

    fn lack(&mut self, construct: &'static str) -> Option<()> {
        self.lacking = Some(construct);
        None
    }

    fn rewrite(&mut self) -> Option<()> {
        while let Some(c) = self.next() {
            match c {
                '\\' => self.escape()?,
                '#' if self.flags.contains('x') => {
                    self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
                }
                _ if self.flags.contains('x') && c.is_ascii_whitespace() => {}
                '[' => self.open_class(),
                _ if self.class_depth > 0 => self.in_class(c),
                '(' => self.open_group()?,
                ')' => {
                    self.flags = self.outer_flags.pop()?;
                    self.output.push(c);
                }
                '.' if self.flags.contains('s') => self.output += "(?s:.)",
                '.' if self.flags.contains('d') => self.output.push(c),
                '.' => self.output += &format!("[^{LINE_ENDS}]"),
                '^' | '$' if self.flags.contains('m') => self.output += &format!("(?Rm:{c})"),
                '$' => self.end_of_input(),
                '*' | '+' | '?' | '{' => self.quantifier(c)?,
                '^' | '|' => self.output.push(c),
                _ => self.literal(c),
            }
        }
        Some(())
    }

    fn quantifier(&mut self, c: char) -> Option<()> {
        self.output.push(c);
        if c == '{' {
            let bounds = self.until("}")?;
            self.output += &format!("{bounds}}}");
        }
        match self.rest.chars().next() {
            Some('+') => self.lack("possessive quantifiers in regular expressions"),
            Some('*') => None,
            _ => Some(()),
        }
    }

    fn end_of_input(&mut self) {
        let name = format!("{END_GROUP}{}", self.output.len());
        self.output += &format!(r"(?:(?<{name}>\r\n|[{LINE_ENDS}])?\z)");
    }

    /// Java ignores the case of ASCII letters only, unless a flag asks for more.
    fn literal(&mut self, c: char) {
        let code = format!(r"\x{{{:X}}}", u32::from(c));
        match c.is_ascii() || self.class_depth > 0 || self.flags.contains(['u', 'U']) {
            true => self.output += &code,
            false => self.output += &format!("(?-i:{code})"),
        }
    }

    fn open_class(&mut self) {
        self.class_depth += 1;
        let opening = if self.eat("^") { "[^" } else { "[" };
        self.output += opening;
        if self.eat("]") {
            self.literal(']');
        }
    }

    fn in_class(&mut self, c: char) {
        match c {
            ']' => {
                self.class_depth -= 1;
                self.output.push(c);
            }
            '&' if self.eat("&") => self.output += "&&",
            // A hyphen makes a range only after a single character that is not itself a range's end.
            '-' if self.ends_in_lone_character() && !self.rest.starts_with([']', '[']) => {
                self.output.push(c);
            }
            _ => self.literal(c),
        }
    }

    fn ends_in_lone_character(&self) -> bool {
        self.output.rsplit_once(r"\x{").is_some_and(|(before, code)| {
            !before.ends_with('-') && code.find('}') == code.len().checked_sub(1)
        })
    }

    fn open_group(&mut self) -> Option<()> {
        self.outer_flags.push(self.flags.clone());
        if !self.eat("?") {
            self.output.push('(');
        } else if ["=", "!", "<=", "<!"].iter().any(|start| self.rest.starts_with(start)) {
            self.lack("lookahead and lookbehind in regular expressions")?;
        } else if self.eat(">") {
            self.lack("atomic groups in regular expressions")?;
        } else if self.eat("<") {
            let name = self.until(">").filter(|name| !name.contains('_'))?;
            self.output += &format!("(?<{name}>");
        } else {
            self.set_flags()?;
        }
        Some(())
    }

    /// `(?flags)` or `(?flags:`. The engine is told only of `i`; the rest are applied here.
    fn set_flags(&mut self) -> Option<()> {
        let mut on = true;
        let last = loop {
            match self.next()? {
                c @ (':' | ')') => break c,
                '-' => on = false,
                c if !"idmsuxU".contains(c) => return None,
                c if on => self.flags.push(c),
                c => self.flags.retain(|flag| flag != c),
            }
        };
        if last == ')' {
            self.outer_flags.pop();
        }
        self.output += &format!("(?{}i{last}", if self.flags.contains('i') { "" } else { "-" });
        Some(())
    }

    fn escape(&mut self) -> Option<()> {
        let c = self.next()?;
        let class = match c.to_ascii_lowercase() {
            'd' | 'w' | 's' if self.flags.contains('U') => format!(r"\{}", c.to_ascii_lowercase()),
            'd' => "0-9".to_owned(),
            'w' => "0-9A-Za-z_".to_owned(),
            's' => r" \t-\r".to_owned(),
            'h' => r"\t\x{180E}\p{Zs}".to_owned(),
            'v' => format!(r"\x0B\f{LINE_ENDS}"),
            'p' => self.property()?,
            _ => return self.other_escape(c),
        };
        self.output += &format!("[{}{class}]", if c.is_ascii_uppercase() { "^" } else { "" });
        Some(())
    }

    fn property(&mut self) -> Option<String> {
        const POSIX: &str =
            "Lower Upper ASCII Alpha Digit Alnum Punct Graph Print Blank Cntrl XDigit Space";
        let name = if self.eat("{") { self.until("}")?.to_owned() } else { self.next()?.into() };
        if name.starts_with("In") || name.starts_with("java") {
            self.lack("Unicode blocks and java properties in regular expressions")?;
        }
        Some(match POSIX.split(' ').any(|posix| posix == name) {
            true => format!("[:{}:]", name.to_lowercase()),
            false => format!(r"\p{{{}}}", name.strip_prefix("Is").unwrap_or(&name)),
        })
    }

    fn other_escape(&mut self, c: char) -> Option<()> {
        let code = match c {
            't' => 9,
            'n' => 10,
            'f' => 12,
            'r' => 13,
            'a' => 7,
            'e' => 27,
            'c' => u32::from(self.next()?) ^ 64,
            '0' => {
                self.number(8, if self.rest.starts_with(['0', '1', '2', '3']) { 3 } else { 2 })?
            }
            'x' if self.eat("{") => u32::from_str_radix(self.until("}")?, 16).ok()?,
            'x' => self.number(16, 2)?,
            'u' => self.utf16()?,
            _ if c.is_ascii_alphanumeric() => return self.construct(c),
            _ => c.into(),
        };
        self.literal(char::from_u32(code)?);
        Some(())
    }

    fn construct(&mut self, c: char) -> Option<()> {
        match c {
            'A' | 'z' | 'b' | 'B' => self.output.extend(['\\', c]),
            'Z' => self.end_of_input(),
            'R' => self.output += &format!(r"(?:\r\n|[\x0B\f{LINE_ENDS}])"),
            'Q' => {
                let quoted = self.until(r"\E").unwrap_or_else(|| std::mem::take(&mut self.rest));
                quoted.chars().for_each(|c| self.literal(c));
            }
            '1'..='9' | 'k' => self.lack("backreferences in regular expressions")?,
            'G' | 'X' | 'N' => self.lack(r"\G, \X and \N in regular expressions")?,
            _ => return None,
        }
        Some(())
    }

    fn number(&mut self, radix: u32, most: usize) -> Option<u32> {
        let digits;
        let count = self.rest.chars().take(most).take_while(|c| c.is_digit(radix)).count();
        (digits, self.rest) = self.rest.split_at(count);
        u32::from_str_radix(digits, radix).ok()
    }

    fn utf16(&mut self) -> Option<u32> {
        let first = self.number(16, 4)?;
        if !(0xD800..0xE000).contains(&first) {
            return Some(first);
        }
        let second = if self.eat(r"\u") { self.number(16, 4)? } else { 0 };
        match char::decode_utf16([first as u16, second as u16]).next()? {
            Ok(c) => Some(c.into()),
            Err(_) => self.lack("lone surrogates in regular expressions").map(|()| first),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::JavaRegex;

    fn found<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
        let regex = JavaRegex::new(pattern, "rlike").unwrap();
        regex.matches(text).map(|groups| &text[groups[0].clone().unwrap()]).collect()
    }

    #[test]
    fn finds_what_java_finds() {
        assert_eq!(found(r"\w+$", "one\ntwo\n"), ["two"]);
        assert_eq!(found("a*", "baa"), ["", "aa", ""]);
        assert_eq!(found(r"\d", "1\u{663}"), ["1"]);
        assert_eq!(found(r"[\w-.]+|\Q+*\E", "a-b.c +*"), ["a-b.c", "+*"]);
        assert_eq!(found("[a-c-e&&[^b]]", "abd-e"), ["a", "-", "e"]);
    }

    #[test]
    fn names_what_the_engine_lacks() {
        let error = JavaRegex::new("a(?=b)", "rlike").err().unwrap();
        assert!(error.message().contains("lookahead"));
    }
}
