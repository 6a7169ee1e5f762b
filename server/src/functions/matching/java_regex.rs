//! Java's regular expressions. They run in linear time, but for those with lookaround,
//! backreferences, atomic groups or possessive quantifiers, which need a backtracking engine.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use fancy_regex::CompileError;
use itertools::Either;
use parking_lot::RwLock;

use super::rewrite::{Group, rewrite};
use super::simple::Simple;
use crate::error::{Error, Result};

const MOST_BACKTRACKS: usize = 1_000_000;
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

/// The bytes of each group of a match, with the whole match first.
type Spans = Vec<Option<Range<usize>>>;

enum Engine {
    Linear(regex::Regex),
    Backtracking(fancy_regex::Regex),
}

pub struct JavaRegex {
    engine: Engine,
    /// A quicker way to the same matches.
    simple: Option<Simple>,
    groups: Vec<Group>,
    pattern: String,
}

impl JavaRegex {
    pub fn new(pattern: &str, function: &str) -> Result<Self> {
        let refuse = |lacking: Option<&str>| match lacking {
            Some(construct) => Error::unsupported(format_args!("{construct}, as in '{pattern}'")),
            None => {
                let message = format!("The `regexp` in `{function}` is invalid: '{pattern}'.");
                Error::runtime("INVALID_PARAMETER_VALUE.PATTERN", message)
            }
        };
        let rewritten = rewrite(pattern).map_err(refuse)?;
        let engine = if rewritten.backtracks {
            let mut builder = fancy_regex::RegexBuilder::new(&rewritten.pattern);
            Engine::Backtracking(builder.backtrack_limit(MOST_BACKTRACKS).build().map_err(
                |error| {
                    let varies = matches!(
                        error,
                        fancy_regex::Error::CompileError(CompileError::LookBehindNotConst)
                    );
                    refuse(varies.then_some("lookbehind of varying length in regular expressions"))
                },
            )?)
        } else {
            Engine::Linear(regex::Regex::new(&rewritten.pattern).map_err(|_| refuse(None))?)
        };
        let simple = if rewritten.backtracks { None } else { Simple::new(&rewritten.pattern) };
        Ok(Self { engine, simple, groups: rewritten.groups, pattern: pattern.to_owned() })
    }

    /// Whether the pattern occurs anywhere in the text.
    pub fn is_match(&self, text: &str) -> Result<bool> {
        match &self.engine {
            _ if let Some(simple) = &self.simple => Ok(simple.find(text, 0).is_some()),
            Engine::Linear(regex) => Ok(regex.is_match(text)),
            Engine::Backtracking(regex) => regex.is_match(text).map_err(|_| self.gave_up()),
        }
    }

    pub fn group_named(&self, name: &str) -> Option<usize> {
        let mut own = self.groups.iter().filter(|group| matches!(group, Group::Java(_)));
        own.position(|group| group.is_named(name))
    }

    /// The whole of each match, which is quicker to find than its groups.
    pub fn spans(&self, text: &str) -> impl Iterator<Item = Result<Range<usize>>> {
        let (Engine::Linear(regex), None) = (&self.engine, self.ends().next()) else {
            let whole = |spans: Spans| spans.into_iter().next().flatten().unwrap_or_default();
            return Either::Left(self.matches(text).map(move |spans| spans.map(whole)));
        };
        let mut from = Some(0);
        Either::Right(std::iter::from_fn(move || {
            let span = match &self.simple {
                Some(simple) => simple.find(text, from?)?,
                None => regex.find_at(text, from?)?.range(),
            };
            from = next_start(text, span.clone());
            Some(Ok(span))
        }))
    }

    /// What Java's `find` finds in turn.
    pub fn matches(&self, text: &str) -> impl Iterator<Item = Result<Spans>> {
        let (mut from, mut locations) = (Some(0), None);
        std::iter::from_fn(move || {
            let start = from.take()?;
            let spans: Spans = match &self.engine {
                Engine::Linear(regex) => {
                    let found = locations.get_or_insert_with(|| regex.capture_locations());
                    let whole = regex.captures_read_at(found, text, start)?;
                    // `$` has to consume the final line end that Java only looks at.
                    let line_end = self.ends().find_map(|group| found.get(group));
                    let end = line_end.map_or(whole.end(), |(start, _)| start);
                    let own = (0..).zip(&self.groups).filter(|(_, g)| matches!(g, Group::Java(_)));
                    own.map(|(at, _)| found.get(at).map(|(a, b)| a.min(end)..b.min(end))).collect()
                }
                Engine::Backtracking(regex) => match regex.captures_from_pos(text, start) {
                    Ok(found) => found?.iter().map(|group| Some(group?.range())).collect(),
                    Err(_) => return Some(Err(self.gave_up())),
                },
            };
            from = next_start(text, spans.first()?.clone()?);
            Some(Ok(spans))
        })
    }

    /// The engine's numbers for the groups that stand for `$`.
    fn ends(&self) -> impl Iterator<Item = usize> {
        (0..).zip(&self.groups).filter_map(|(at, group)| matches!(group, Group::End).then_some(at))
    }

    fn gave_up(&self) -> Error {
        let message = format!(
            "The regular expression '{}' backtracks too much on one of the values. Simplify its \
             nested repetitions, or write it without lookaround and backreferences.",
            self.pattern
        );
        Error::runtime("INVALID_PARAMETER_VALUE.PATTERN", message)
    }
}

/// Where the search goes on after a match: one character further, if the match is empty.
#[inline]
fn next_start(text: &str, found: Range<usize>) -> Option<usize> {
    match found.is_empty() {
        true => text[found.end..].chars().next().map(|c| found.end + c.len_utf8()),
        false => Some(found.end),
    }
}

#[cfg(test)]
mod tests {
    use super::JavaRegex;

    fn found<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
        let regex = JavaRegex::new(pattern, "rlike").unwrap();
        regex.matches(text).map(|groups| &text[groups.unwrap()[0].clone().unwrap()]).collect()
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
        let error = JavaRegex::new("(?<=ab?)c", "rlike").err().unwrap();
        assert!(error.message().contains("lookbehind"));
    }
}
