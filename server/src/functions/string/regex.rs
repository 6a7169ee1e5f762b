//! The functions that find, replace and split at the matches of a regular expression.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::cells::{Output, count, lists, text};
use super::slice::Unit;
use crate::error::{Error, Result};
use crate::functions::matching::java_regex::{JavaRegex, Patterns};
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("regexp_extract", 2..=3, |call| {
        let pattern = Pattern::new(call.default(2, 1, Type::Int)?)?;
        text(call, move |row, out| {
            let regex = pattern.get(row.str(1))?;
            out.push(groups(&regex, row.str(0), row.int(2)).next().unwrap_or(Ok(""))?)
        })
    }),
    Function::scalar("regexp_extract_all", 2..=3, |call| {
        let pattern = Pattern::new(call.default(2, 1, Type::Int)?)?;
        lists(call, true, move |row, add| {
            let regex = pattern.get(row.str(1))?;
            groups(&regex, row.str(0), row.int(2)).try_for_each(|group| add(group?))
        })
    }),
    Function::scalar("regexp_substr", 2..=2, |call| {
        let pattern = Pattern::new(call)?;
        let found = text(call, move |row, out| {
            let span = pattern.get(row.str(1))?.spans(row.str(0)).next().transpose()?;
            out.push_or_null(span.filter(|span| !span.is_empty()).map(|span| &row.str(0)[span]))
        });
        Ok(found?.nullable(true))
    }),
    Function::scalar("regexp_count", 2..=2, |call| {
        let pattern = Pattern::new(call)?;
        count(call, call.name, move |row| {
            pattern.get(row.str(1))?.spans(row.str(0)).process_results(|spans| spans.count())
        })
    }),
    Function::scalar("regexp_instr", 2..=3, |call| {
        let pattern = Pattern::new(call.default(2, 0, Type::Int)?)?;
        count(call, call.name, move |row| {
            let span = pattern.get(row.str(1))?.spans(row.str(0)).next().transpose()?;
            Ok(span.map_or(0, |span| row.str(0)[..span.start].encode_utf16().count() + 1))
        })
    }),
    Function::scalar("regexp_replace", 3..=4, replace),
    Function::scalar("split", 2..=3, split),
];

/// The second argument, compiled. A literal one is at hand without a look-up for each row.
struct Pattern {
    literal: Option<Arc<JavaRegex>>,
    others: Patterns,
}

impl Pattern {
    fn new(call: &mut Call) -> Result<Self> {
        let third = if call.name == "regexp_replace" { Type::String } else { Type::Int };
        call.expect(&[Type::String, Type::String, third, Type::Int])?;
        let others = Patterns::new(call.name);
        // A bad pattern is an error only once a row needs it.
        let literal = match call.arg(1)?.expr {
            Expr::Literal(text, _) => text.try_as_str().flatten().and_then(|t| others.get(t).ok()),
            _ => None,
        };
        Ok(Self { literal, others })
    }

    fn get(&self, pattern: &str) -> Result<Cow<'_, Arc<JavaRegex>>> {
        Ok(match &self.literal {
            Some(regex) => Cow::Borrowed(regex),
            None => Cow::Owned(self.others.get(pattern)?),
        })
    }
}

/// One group of each match. A group that took no part in a match is empty.
fn groups<'a>(
    regex: &JavaRegex,
    value: &'a str,
    index: i64,
) -> impl Iterator<Item = Result<&'a str>> {
    regex.matches(value).map(move |groups| {
        let groups = groups?;
        let group = usize::try_from(index).ok().and_then(|index| groups.get(index));
        let group = group.ok_or_else(|| {
            let most = groups.len() - 1;
            let message = format!("The group index must be between 0 and {most}, but is {index}.");
            Error::runtime("INVALID_PARAMETER_VALUE.REGEX_GROUP_INDEX", message)
        })?;
        Ok(group.clone().map_or("", |span| &value[span]))
    })
}

fn replace(call: &mut Call) -> Result<Typed> {
    let pattern = Pattern::new(call.default(3, 1, Type::Int)?)?;
    if call.constant(3)?.int().is_ok_and(|position| position < 1) {
        let detail = "The position must be positive.";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    }
    text(call, move |row, out| {
        let (regex, replacement) = (pattern.get(row.str(1))?, row.str(2));
        let start = Unit::Character.offset(row.bytes(0), row.int(3) - 1);
        let (before, value) = row.str(0).split_at(start);
        out.push(before)?;
        if value.is_empty() && row.int(3) > 1 {
            return Ok(());
        }
        let mut done = 0;
        let mut keep_until = |span: &Range<usize>, out: &mut Output| {
            out.push(&value[std::mem::replace(&mut done, span.end)..span.start])
        };
        if replacement.contains(['$', '\\']) {
            for groups in regex.matches(value) {
                let groups = groups?;
                groups.iter().flatten().take(1).try_for_each(|whole| keep_until(whole, out))?;
                expand(replacement, &regex, value, &groups, out)?;
            }
        } else {
            for span in regex.spans(value) {
                keep_until(&span?, out)?;
                out.push(replacement)?;
            }
        }
        out.push(&value[done..])
    })
}

/// Writes a replacement as Java reads it: `$1` and `${name}` are groups, and a backslash escapes.
fn expand(
    replacement: &str,
    regex: &JavaRegex,
    value: &str,
    groups: &[Option<Range<usize>>],
    out: &mut Output,
) -> Result<()> {
    let invalid = || {
        let message = format!(
            "The replacement '{replacement}' ends in a backslash, or has a `$` that names no \
             group. Write `\\$` for a dollar sign."
        );
        Error::runtime("INVALID_REGEXP_REPLACE", message)
    };
    let mut chars = replacement.chars().peekable();
    while let Some(c) = chars.next() {
        let index = match (c, chars.next_if(|_| matches!(c, '$' | '\\'))) {
            ('$', Some('{')) => {
                let name: String = chars.peeking_take_while(|c| *c != '}').collect();
                chars.next().and_then(|_| regex.group_named(&name))
            }
            // A further digit belongs to the number only if there is such a group.
            ('$', Some(digit)) => digit.to_digit(10).map(|digit| {
                let mut index = digit as usize;
                while let Some(longer) = (chars.peek().and_then(|c| c.to_digit(10)))
                    .map(|digit| index * 10 + digit as usize)
                    .filter(|longer| *longer < groups.len())
                {
                    index = longer;
                    chars.next();
                }
                index
            }),
            ('$' | '\\', None) => None,
            (_, escaped) => {
                out.push_char(escaped.unwrap_or(c))?;
                continue;
            }
        };
        let group = index.and_then(|index| groups.get(index)).ok_or_else(invalid)?;
        out.push(group.clone().map_or("", |span| &value[span]))?;
    }
    Ok(())
}

fn split(call: &mut Call) -> Result<Typed> {
    let pattern = Pattern::new(call.default(2, -1, Type::Int)?)?;
    lists(call, false, move |row, add| {
        let (value, regex, mut done) = (row.str(0), pattern.get(row.str(1))?, 0);
        let cuts = usize::try_from(row.int(2) - 1).unwrap_or(usize::MAX);
        // An empty match cuts nothing off the start, and an empty pattern nothing off the end.
        let cutting = |span: &Range<usize>| {
            span.end > 0 && (span.start < value.len() || !row.str(1).is_empty())
        };
        for span in regex.spans(value).filter_ok(cutting).take(cuts) {
            let span = span?;
            add(&value[done..span.start])?;
            done = span.end;
        }
        add(&value[done..])
    })
}
