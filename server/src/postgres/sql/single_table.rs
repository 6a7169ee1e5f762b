//! A query that gives a row for each row of one relation: `SELECT ... FROM name WHERE ...`, perhaps
//! inside others of that form. More conditions can be put on that relation.
//!
//! This looks only at text that PostgreSQL has accepted. Aggregates and windows are for its plan to
//! show, and the nature of functions for its catalog.

use std::ops::Range;

use itertools::Itertools;

use super::raw::{CLAUSES, tokens, word};
use super::{Derivation, FromItem, RawSql, Select, Sql, Term};

type Token<'a> = (usize, &'a str);

/// What gives the start of the transaction, which differs among a query's connections.
const CLOCKS: &str = "current_date current_time current_timestamp localtime localtimestamp";
/// The same, as the text of a date or time.
const RELATIVE_TIMES: &str = "now today tomorrow yesterday";

#[derive(Debug)]
pub struct SingleTable {
    text: String,
    /// Where the relation is named.
    name: Range<usize>,
    /// The last part of its name, unless it is given an alias.
    implied_alias: Option<String>,
    /// Where the condition on it is. With no WHERE, that is the empty range after it.
    condition: Range<usize>,
}

/// The names in a query that may be those of functions.
#[derive(Default)]
pub struct Names {
    pub called: Vec<String>,
    /// PostgreSQL takes `t.f` for `f(t)` if there is no such column.
    pub qualified: Vec<String>,
}

impl SingleTable {
    pub fn parse(text: &str) -> Option<Self> {
        let all = tokens(text).collect_vec();
        // A name with Unicode escapes could be that of any function.
        if all.iter().any(reads_clock) || text.to_ascii_lowercase().contains("u&\"") {
            return None;
        }
        let mut query = &all[..];
        loop {
            if let Some((inner, [])) = parenthesized(query) {
                query = inner;
                continue;
            }
            let (item, filter) = from_and_where(query)?;
            match parenthesized(item) {
                Some((inner, alias)) => query = is_alias(alias).then_some(inner)?,
                None => return Self::reading(text, item, filter),
            }
        }
    }

    fn reading(text: &str, item: &[Token], filter: &[Token]) -> Option<Self> {
        let dots = item.iter().skip(1).step_by(2).take_while(|token| token.1 == ".").count();
        let (name, alias) = item.split_at_checked(2 * dots + 1)?;
        if !name.iter().step_by(2).all(|token| word(token.1).is_some()) || !is_alias(alias) {
            return None;
        }
        let end = span(item)?.end;
        Some(Self {
            text: text.to_owned(),
            name: span(name)?,
            implied_alias: name.last().filter(|_| alias.is_empty()).map(|it| it.1.to_owned()),
            condition: span(filter).unwrap_or(end..end),
        })
    }

    /// The relation's name, as SQL.
    pub fn relation(&self) -> String {
        tokens(self.text.get(self.name.clone()).unwrap_or_default()).map(|it| it.1).collect()
    }

    pub fn names(&self) -> Names {
        let mut names = Names::default();
        let all = tokens(&self.text).map(|it| it.1);
        for around in ["", ""].into_iter().chain(all).chain([""]).tuple_windows() {
            match around {
                (_, _, name, "(") | (")", ".", name, _) => names.called.extend(word(name)),
                (_, ".", name, _) => names.qualified.extend(word(name)),
                _ => {}
            }
        }
        names
    }

    /// The same query, with the definition of its relation, a view, in the place of the name.
    pub fn expanded(&self, definition: &str) -> Option<Self> {
        let (before, _, after) = self.around(&self.name)?;
        let alias = self.implied_alias.as_ref().map(|name| format!(" AS {name}"));
        let definition = RawSql::new(definition)?;
        Self::parse(&format!("{before}({definition}){}{after}", alias.unwrap_or_default()))
    }

    /// `select`, whose source this query is, on those rows of the relation that meet the conditions.
    pub fn restrict(&self, select: &Select, conditions: &[Sql]) -> Option<Select> {
        let added = conditions.iter().map(Term).join(" AND ");
        let text = match self.around(&self.condition)? {
            _ if conditions.is_empty() => return Some(select.clone()),
            (before, "", after) => format!("{before} WHERE {added}{after}"),
            (before, own, after) => format!("{before} {added} AND ({own}){after}"),
        };
        select.with_source(RawSql::new(&text)?)
    }

    fn around(&self, part: &Range<usize>) -> Option<(&str, &str, &str)> {
        let text = &self.text;
        Some((text.get(..part.start)?, text.get(part.clone())?, text.get(part.end..)?))
    }
}

impl Select {
    /// Whether it reads one source, with no grouping, window, order or limit.
    pub fn reads_row_by_row(&self) -> bool {
        let is_plain = self.group_by.is_empty()
            && self.having.is_empty()
            && !self.columns.iter().any(|column| matches!(column, Sql::Over(..)))
            && self.order_by.is_empty()
            && !self.is_sliced();
        is_plain
            && match &self.from {
                FromItem::Table(..)
                | FromItem::Raw(_)
                | FromItem::Query(_)
                | FromItem::Aliased(..) => true,
                FromItem::Derived { selects, how: Derivation::Plain, .. } => {
                    matches!(&selects[..], [only] if only.reads_row_by_row())
                }
                _ => false,
            }
    }

    fn with_source(&self, query: RawSql) -> Option<Self> {
        let derived = |select, alias| FromItem::Derived {
            selects: vec![select],
            alias,
            how: Derivation::Plain,
        };
        let from = match &self.from {
            _ if !self.reads_row_by_row() => return None,
            FromItem::Aliased(_, alias) => derived(Self::all(None, FromItem::Query(query)), *alias),
            FromItem::Derived { selects, alias, .. } => {
                derived(selects.first()?.with_source(query)?, *alias)
            }
            _ => FromItem::Query(query),
        };
        Some(Self { from, ..self.clone() })
    }
}

fn is_among(text: &str, words: &str) -> bool {
    words.split(' ').any(|word| text.eq_ignore_ascii_case(word))
}

fn reads_clock((_, token): &Token) -> bool {
    let mut parts = token.split(|c: char| !c.is_ascii_alphabetic());
    is_among(token, CLOCKS)
        || token.ends_with(['\'', '$']) && parts.any(|it| is_among(it, RELATIVE_TIMES))
}

fn span(tokens: &[Token]) -> Option<Range<usize>> {
    let (first, last) = (tokens.first()?, tokens.last()?);
    Some(first.0..last.0 + last.1.len())
}

/// The positions of the tokens after which no parenthesis is open.
fn outermost(tokens: &[Token]) -> Vec<usize> {
    let mut depth = 0;
    let is_outside = |(_, token): &Token| {
        depth += isize::from(*token == "(") - isize::from(*token == ")");
        depth == 0
    };
    tokens.iter().positions(is_outside).collect()
}

type Halves<'a> = (&'a [Token<'a>], &'a [Token<'a>]);

/// What is in the parentheses that the tokens begin with, and what follows them.
fn parenthesized<'a>(tokens: &'a [Token<'a>]) -> Option<Halves<'a>> {
    tokens.first().filter(|token| token.1 == "(")?;
    let end = *outermost(tokens).first()?;
    Some((tokens.get(1..end)?, tokens.get(end + 1..)?))
}

/// What follows FROM and what follows WHERE, if the query has no other clause, and no subquery
/// outside its FROM.
fn from_and_where<'a>(query: &'a [Token<'a>]) -> Option<Halves<'a>> {
    let is = |at: usize, words| query.get(at).is_some_and(|token| is_among(token.1, words));
    if !is(0, "select") || is(1, "distinct") {
        return None;
    }
    let outer = outermost(query);
    let from = *outer.iter().find(|at| is(**at, "from") && !is(**at - 1, "distinct as ."))?;
    let end = match outer.iter().filter(|at| is(**at, CLAUSES)).at_most_one().ok()? {
        Some(at) => is(*at, "where").then_some(*at)?,
        None => query.len(),
    };
    if (1..from).chain(end..query.len()).any(|at| is(at, "select table values")) {
        return None;
    }
    Some((query.get(from + 1..end)?, query.get(end + 1..).unwrap_or_default()))
}

/// Whether this is nothing, or a name with perhaps those of columns.
fn is_alias(tokens: &[Token]) -> bool {
    let named = match tokens {
        [first, rest @ ..] if is_among(first.1, "as") => rest,
        all => all,
    };
    named.split_first().is_none_or(|(name, columns)| {
        word(name.1).is_some()
            && (columns.is_empty() || matches!(parenthesized(columns), Some((_, []))))
    })
}
