//! The SELECT statement.

use std::fmt;

use itertools::Itertools;

use super::{Ident, RawSql, Sql, Term};

#[derive(Clone, Debug)]
pub enum FromItem {
    /// A schema and a table in it.
    Table(Ident, Ident),
    /// Whatever may follow FROM, as the user wrote it.
    Raw(RawSql),
    /// A query that the user wrote.
    Query(RawSql),
    Select(Box<Select>),
}

#[derive(Clone, Debug)]
pub struct Select {
    /// What goes before SELECT: the user's WITH clause.
    pub prefix: Option<RawSql>,
    pub columns: Vec<Sql>,
    pub from: FromItem,
    /// The conditions that a row must all meet.
    pub filters: Vec<Sql>,
    pub limit: Option<i64>,
}

impl Select {
    /// Every row and column.
    pub fn all(prefix: Option<RawSql>, from: FromItem) -> Self {
        Self { prefix, columns: vec![Sql::Star], from, filters: Vec::new(), limit: None }
    }

    /// Other columns, computed from the rows of this statement.
    pub fn wrapped(mut self, columns: Vec<Sql>) -> Self {
        let prefix = self.prefix.take();
        Self { columns, ..Self::all(prefix, FromItem::Select(Box::new(self))) }
    }

    /// The number of rows of this statement.
    pub fn counted(self) -> Self {
        let columns = vec![Sql::Call("count", vec![Sql::Star])];
        if self.limit.is_some() { self.wrapped(columns) } else { Self { columns, ..self } }
    }

    /// The name of the one relation that is read, where the text shows that there is one.
    pub fn relation_name(&self) -> Option<String> {
        let named = match &self.from {
            FromItem::Table(..) => true,
            FromItem::Raw(text) => self.prefix.is_none() && text.is_table_name(),
            FromItem::Query(_) | FromItem::Select(_) => false,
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
        }
    }
}

impl fmt::Display for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(prefix) = &self.prefix {
            write!(f, "{prefix} ")?;
        }
        write!(f, "SELECT {} FROM {}", self.columns.iter().format(", "), self.from)?;
        if !self.filters.is_empty() {
            write!(f, " WHERE {}", self.filters.iter().map(Term).format(" AND "))?;
        }
        self.limit.map_or(Ok(()), |limit| write!(f, " LIMIT {limit}"))
    }
}
