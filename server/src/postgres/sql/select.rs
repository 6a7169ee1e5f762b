//! The SELECT statement.

use std::fmt;

use itertools::Itertools;

use super::{Ident, RawSql, Sql, Term};

/// The name of an item of FROM, unique in its statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alias(pub usize);

impl Alias {
    /// The column at this position of a [`FromItem::Derived`].
    pub fn column(self, position: usize) -> Sql {
        Sql::Field(self, derived_name(position))
    }
}

fn derived_name(position: usize) -> Ident {
    Ident::new(&format!("c{}", position + 1))
}

#[derive(Clone, Debug, PartialEq)]
pub enum FromItem {
    /// A schema and a table in it.
    Table(Ident, Ident),
    /// Whatever may follow FROM, as the user wrote it.
    Raw(RawSql),
    /// A query that the user wrote.
    Query(RawSql),
    Select(Box<Select>),
    /// A relation's name, under another.
    Aliased(Box<FromItem>, Alias),
    /// A percentage of a table's rows, chosen by a seed.
    Sampled(Box<FromItem>, f64, i64),
    /// All the rows of one or more statements.
    Derived {
        selects: Vec<Select>,
        alias: Alias,
        how: Derivation,
    },
    Join(Box<Join>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Derivation {
    Plain,
    /// It may use the items before it.
    Lateral,
    /// It is computed once, apart from the rest of the statement.
    Materialized,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub left: FromItem,
    pub keyword: &'static str,
    pub right: FromItem,
    pub on: Vec<Sql>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub sql: Sql,
    pub descending: bool,
    /// `None` for PostgreSQL's own place, which is the one that its indexes have.
    pub nulls_first: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    /// What goes before SELECT: the user's WITH clause.
    pub prefix: Option<RawSql>,
    pub columns: Vec<Sql>,
    pub from: FromItem,
    /// The conditions that a row must all meet.
    pub filters: Vec<Sql>,
    pub group_by: Vec<Sql>,
    pub having: Vec<Sql>,
    pub order_by: Vec<SortKey>,
    pub limit: Option<i64>,
    pub offset: Option<i64>,
}

impl Select {
    /// Every row and column.
    pub fn all(prefix: Option<RawSql>, from: FromItem) -> Self {
        let (filters, group_by, having, order_by, limit, offset) = Default::default();
        let columns = vec![Sql::Star];
        Self { prefix, columns, from, filters, group_by, having, order_by, limit, offset }
    }

    /// Other columns, computed from the rows of this statement.
    pub fn wrapped(mut self, columns: Vec<Sql>) -> Self {
        let prefix = self.prefix.take();
        Self { columns, ..Self::all(prefix, FromItem::Select(Box::new(self))) }
    }

    /// Whether it keeps only some of its rows, by their place.
    pub fn is_sliced(&self) -> bool {
        self.limit.is_some() || self.offset.is_some()
    }

    /// The number of rows of this statement.
    pub fn counted(self) -> Self {
        let columns = vec![Sql::Call("count", vec![Sql::Star])];
        let nests = self.is_sliced() || !self.group_by.is_empty();
        if nests { self.wrapped(columns) } else { Self { columns, ..self } }
    }

    /// The name of the one relation that is read, where the text shows that there is one.
    pub fn relation_name(&self) -> Option<String> {
        let named = match &self.from {
            FromItem::Table(..) => true,
            FromItem::Raw(text) => self.prefix.is_none() && text.is_table_name(),
            _ => false,
        };
        named.then(|| self.from.to_string())
    }
}

impl fmt::Display for FromItem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(schema, table) => write!(f, "{schema}.{table}"),
            Self::Raw(text) if text.is_bare_subquery() => write!(f, "{text} AS source"),
            Self::Raw(text) => text.fmt(f),
            Self::Query(text) => write!(f, "({text}) AS source"),
            Self::Select(select) => write!(f, "({select}) AS source"),
            Self::Aliased(name, alias) => write!(f, "{name} AS {alias}"),
            Self::Sampled(table, percent, seed) => {
                write!(f, "{table} TABLESAMPLE BERNOULLI ({percent}) REPEATABLE ({seed})")
            }
            Self::Derived { selects, alias, how } => {
                let (before, after) = match how {
                    Derivation::Plain => ("", ""),
                    Derivation::Lateral => ("LATERAL ", ""),
                    Derivation::Materialized => ("(WITH once AS MATERIALIZED ", " TABLE once)"),
                };
                match &selects[..] {
                    [only] => write!(f, "{before}({only})")?,
                    all => write!(f, "{before}(({}))", all.iter().format(") UNION ALL ("))?,
                }
                write!(f, "{after} AS {alias}")?;
                match selects.first().map_or(&[][..], |select| &select.columns) {
                    [] | [Sql::Star] => Ok(()),
                    all => write!(f, "({})", (0..all.len()).map(derived_name).format(", ")),
                }
            }
            Self::Join(join) => {
                let Join { left, keyword, right, on } = &**join;
                match right {
                    Self::Join(_) => write!(f, "{left} {keyword} ({right})")?,
                    _ => write!(f, "{left} {keyword} {right}")?,
                }
                match on.is_empty() {
                    true => f.write_str(" ON TRUE"),
                    false => clause(f, "ON", on.iter().map(Term), " AND "),
                }
            }
        }
    }
}

impl fmt::Display for Alias {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "t{}", self.0)
    }
}

impl fmt::Display for SortKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nulls = match self.nulls_first.filter(|first| *first != self.descending) {
            Some(true) => " NULLS FIRST",
            Some(false) => " NULLS LAST",
            None => "",
        };
        write!(f, "{}{}{nulls}", self.sql, if self.descending { " DESC" } else { "" })
    }
}

/// Writes nothing if there are no items.
fn clause(
    f: &mut fmt::Formatter<'_>,
    keyword: &str,
    items: impl ExactSizeIterator<Item: fmt::Display>,
    separator: &str,
) -> fmt::Result {
    if items.len() == 0 { Ok(()) } else { write!(f, " {keyword} {}", items.format(separator)) }
}

impl fmt::Display for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(prefix) = &self.prefix {
            write!(f, "{prefix} ")?;
        }
        let space = if self.columns.is_empty() { "" } else { " " };
        write!(f, "SELECT{space}{} FROM {}", self.columns.iter().format(", "), self.from)?;
        clause(f, "WHERE", self.filters.iter().map(Term), " AND ")?;
        clause(f, "GROUP BY", self.group_by.iter(), ", ")?;
        clause(f, "HAVING", self.having.iter().map(Term), " AND ")?;
        clause(f, "ORDER BY", self.order_by.iter(), ", ")?;
        clause(f, "LIMIT", self.limit.iter(), "")?;
        clause(f, "OFFSET", self.offset.iter(), "")
    }
}
