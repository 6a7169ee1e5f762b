//! Queries: WITH, set operations, SELECT blocks, and the ordering and limits that close them.

use itertools::Itertools;
use pb::expression::{ExprType, SortOrder};
use pb::relation::RelType;
use pb::set_operation::SetOpType;
use sparkgres_proto::{self as pb, Expression, Relation};

use super::lexer::{Kind, Token};
use super::nodes::{balance, boxed, members, named_table, relation, slice, star};
use super::parser::{MAX_DEPTH, Parser};
use super::window::sort_key;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

/// Types widen pair by pair from the left, so only a longer run of unions is regrouped.
const LONGEST_UNION_CHAIN: usize = 32;
const AFTER_QUERY: [&str; 12] = [
    ")",
    "|>",
    "UNION",
    "EXCEPT",
    "MINUS",
    "INTERSECT",
    "ORDER",
    "SORT",
    "CLUSTER",
    "DISTRIBUTE",
    "LIMIT",
    "OFFSET",
];

impl Parser<'_> {
    pub fn at_subquery(&self) -> bool {
        self.at("(") && self.is_query(self.position + 1)
    }

    /// Whether the parentheses whose content starts at this index hold a query.
    pub fn is_query(&self, start: usize) -> bool {
        for index in start..start + MAX_DEPTH {
            let (token, next) = (self.token(index), self.token(index + 1));
            if !token.is("(") {
                return opens_query(token, next);
            }
            if !self.token(self.after(index)).is_any(&AFTER_QUERY) {
                break;
            }
        }
        false
    }

    pub fn query(&mut self) -> Result<Relation> {
        let with = self.with_clause()?;
        self.query_under(with)
    }

    pub fn with_clause(&mut self) -> Result<Option<pb::With>> {
        let start = self.position;
        if !self.eat("WITH") {
            return Ok(None);
        }
        let recursive = !self.ahead(1).is_any(&["AS", "("]) && self.eat("RECURSIVE");
        let tables = self.list(|parser| {
            let name = parser.declared_name()?;
            let columns = if parser.at_subquery() { Vec::new() } else { parser.column_names()? };
            let max_levels = parser.clause("MAX RECURSION LEVEL", Self::unsigned)?;
            parser.eat("AS");
            let query = parser.subtree(|parser| parser.enclosed(Self::query))?;
            Ok(pb::with::Table { name, columns, query: Some(query), max_levels })
        })?;
        if let Some(name) = tables.iter().map(|t| t.name.to_lowercase()).duplicates().next() {
            let message = format!("The WITH clause defines `{name}` twice.");
            return Err(self.error(start, "DUPLICATED_CTE_NAMES", &message));
        }
        Ok(Some(pb::With { tables, recursive, body: None }))
    }

    /// The query that a WITH clause, already read, belongs to.
    pub fn query_under(&mut self, with: Option<pb::With>) -> Result<Relation> {
        let outer_select = self.select_start.take();
        let body = self.subtree(|parser| {
            let first = parser.subtree(Self::intersections)?;
            let mut body = parser.rest_of_query(first)?;
            while parser.at_pipe() {
                parser.advance();
                let piped = parser.pipe_step(body)?;
                parser.grow()?;
                body = parser.rest_of_query(piped)?;
            }
            Ok(body)
        })?;
        self.select_start = outer_select;
        Ok(match with {
            Some(with) => relation(RelType::With(Box::new(pb::With { body: boxed(body), ..with }))),
            None => body,
        })
    }

    /// The set operations, ordering and limits that follow a query's first operand.
    fn rest_of_query(&mut self, first: Relation) -> Result<Relation> {
        let body = self.unions(first)?;
        let ordered = self.ordering(body)?;
        if ["SORT BY", "DISTRIBUTE BY", "CLUSTER BY"].iter().any(|phrase| self.at(phrase)) {
            let message = "Of the ordering clauses, only DISTRIBUTE BY and SORT BY combine.";
            let condition = "UNSUPPORTED_FEATURE.COMBINATION_QUERY_RESULT_CLAUSES";
            return Err(self.error(self.position, condition, message));
        }
        self.window_clause()?;
        self.limits(ordered)
    }

    fn unions(&mut self, mut left: Relation) -> Result<Relation> {
        loop {
            if self.eat_any(&["EXCEPT", "MINUS"]) {
                let all = self.keeps_duplicates();
                left = combine(SetOpType::Except, all, left, self.subtree(Self::intersections)?);
                self.grow()?;
            } else if self.eat("INTERSECT") {
                // An operand leaves it over only when all three operators bind equally.
                let all = self.keeps_duplicates();
                left = combine(SetOpType::Intersect, all, left, self.subtree(Self::intersections)?);
                self.grow()?;
            } else if self.eat("UNION") {
                left = self.union_run(left)?;
            } else {
                return Ok(left);
            }
        }
    }

    /// The operands after a `UNION`, for as long as the same kind of union joins them.
    fn union_run(&mut self, first: Relation) -> Result<Relation> {
        let all = self.keeps_duplicates();
        let mut operands = vec![first, self.subtree(Self::intersections)?];
        while self.at("UNION ALL") == all && self.eat("UNION") {
            self.keeps_duplicates();
            operands.push(self.subtree(Self::intersections)?);
        }
        (1..operands.len().min(LONGEST_UNION_CHAIN)).try_for_each(|_| self.grow())?;
        let union = |left, right| combine(SetOpType::Union, all, left, right);
        Ok(match operands.len() > LONGEST_UNION_CHAIN {
            true => balance(operands, &union),
            false => operands.into_iter().reduce(union).unwrap_or_default(),
        })
    }

    fn intersections(&mut self) -> Result<Relation> {
        let mut left = self.query_primary()?;
        while !self.switches.has(Switch::SetOperatorsInOrder) && self.eat("INTERSECT") {
            let all = self.keeps_duplicates();
            left = combine(SetOpType::Intersect, all, left, self.subtree(Self::query_primary)?);
            self.grow()?;
        }
        Ok(left)
    }

    pub fn keeps_duplicates(&mut self) -> bool {
        self.choose(&[("ALL", true), ("DISTINCT", false)]) == Some(true)
    }

    pub fn query_primary(&mut self) -> Result<Relation> {
        if self.at("(") {
            self.enclosed(Self::query)
        } else if self.eat("TABLE") {
            Ok(named_table(&self.table_name()?))
        } else if self.eat("VALUES") {
            let rows = self.inline_table()?;
            self.aliased(rows)
        } else if self.eat("SELECT") {
            self.select(None)
        } else if self.eat("FROM") {
            let from = self.sources()?;
            if self.eat("SELECT") { self.select(Some(from)) } else { Ok(from) }
        } else {
            Err(self.expected("a query"))
        }
    }

    /// What follows `VALUES`.
    pub fn inline_table(&mut self) -> Result<Relation> {
        let row =
            |parser: &mut Self| Ok(pb::inline_table::Row { cells: members(parser.expression()?) });
        Ok(relation(RelType::InlineTable(pb::InlineTable { rows: self.list(row)? })))
    }

    /// What follows `SELECT`. The FROM clause may have come first.
    pub fn select(&mut self, leading_from: Option<Relation>) -> Result<Relation> {
        self.select_start = Some(self.position);
        let distinct = self.quantifier() == Some(true);
        let items = self.list(Self::named_expression)?;
        if !items.iter().all(has_own_name) {
            self.switches.refuse(Switch::NamesFromText, "an expression with no alias")?;
        }
        if self.at("USING") || self.at("FORMAT DELIMITED") {
            return Err(Error::unsupported("SELECT TRANSFORM"));
        }
        let from = match leading_from {
            Some(from) => Some(from),
            None => self.clause("FROM", Self::sources)?,
        };
        if from.is_none() && items.len() > 1 && items.last().is_some_and(is_misread_from) {
            let message = "The SELECT list ends with a comma. Remove the comma ahead of FROM.";
            return Err(Error::analysis("TRAILING_COMMA_IN_SELECT", message));
        }
        let from = self.lateral_views(from)?.map(Box::new);
        let mut select = pb::Select { from, items, distinct, ..Default::default() };
        select.condition = self.clause("WHERE", Self::expression)?;
        select.grouping = self.clause("GROUP BY", Self::grouping)?;
        select.having = self.clause("HAVING", Self::expression)?;
        self.window_clause()?;
        select.qualify = self.clause("QUALIFY", Self::expression)?;
        Ok(relation(RelType::Select(Box::new(select))))
    }

    pub fn ordering(&mut self, mut input: Relation) -> Result<Relation> {
        if let Some(keys) = self.clause("ORDER BY", Self::sort_keys)? {
            return Ok(sorted(input, keys, true));
        }
        if let Some(keys) = self.clause("CLUSTER BY", |parser| parser.list(Self::expression))? {
            let order = keys.iter().map(|key| sort_key(key.clone(), false, false)).collect();
            return Ok(sorted(distributed(input, keys), order, false));
        }
        if let Some(keys) = self.clause("DISTRIBUTE BY", |parser| parser.list(Self::expression))? {
            input = distributed(input, keys);
        }
        Ok(match self.clause("SORT BY", Self::sort_keys)? {
            Some(keys) => sorted(input, keys, false),
            None => input,
        })
    }

    pub fn limits(&mut self, input: Relation) -> Result<Relation> {
        let limit =
            if self.eat("LIMIT ALL") { None } else { self.clause("LIMIT", Self::expression)? };
        Ok(match (limit, self.clause("OFFSET", Self::expression)?) {
            (None, None) => input,
            (limit, offset) => slice(input, limit, offset),
        })
    }
}

/// Tells the first word of a query from a column of the same name.
fn opens_query(word: Token, next: Token) -> bool {
    if next.is_any(&["IS", "IN", "AS", "AND", "OR", "LIKE", "BETWEEN"]) {
        false
    } else if word.is("SELECT") {
        next.kind != Kind::Symbol || next.is_any(&["*", "(", "-", "+", "~", "!", ":", "?"])
    } else if word.is("VALUES") {
        next.is("(") || matches!(next.kind, Kind::Number | Kind::Text)
    } else {
        word.is_any(&["WITH", "TABLE", "FROM"]) && next.is_name() && !next.is("NOT")
    }
}

fn has_own_name(item: &Expression) -> bool {
    use ExprType::*;
    matches!(
        item.expr_type,
        Some(
            Alias(_)
                | UnresolvedAttribute(_)
                | UnresolvedStar(_)
                | StarExcept(_)
                | UnresolvedRegex(_)
        )
    )
}

/// After a stray comma, `FROM t` reads as a column named `from` with an alias.
fn is_misread_from(item: &Expression) -> bool {
    let Some(ExprType::Alias(alias)) = &item.expr_type else { return false };
    let column = alias.expr.as_ref().and_then(|child| child.expr_type.as_ref());
    matches!(column, Some(ExprType::UnresolvedAttribute(column))
        if column.unparsed_identifier.eq_ignore_ascii_case("from"))
}

pub fn combine(kind: SetOpType, all: bool, left: Relation, right: Relation) -> Relation {
    relation(RelType::SetOp(Box::new(pb::SetOperation {
        left_input: boxed(left),
        right_input: boxed(right),
        set_op_type: kind.into(),
        is_all: Some(all),
        ..Default::default()
    })))
}

/// The keys join a SELECT block if they can, where they also see the columns that it leaves out.
fn sorted(input: Relation, order: Vec<SortOrder>, is_global_order: bool) -> Relation {
    let select = match input.rel_type {
        Some(RelType::Select(select)) if select.order.is_empty() => *select,
        rel_type => pb::Select {
            from: boxed(Relation { common: None, rel_type }),
            items: vec![star(&[], &[])],
            ..Default::default()
        },
    };
    relation(RelType::Select(Box::new(pb::Select { order, is_global_order, ..select })))
}

fn distributed(input: Relation, partition_exprs: Vec<Expression>) -> Relation {
    let repartition =
        pb::RepartitionByExpression { input: boxed(input), partition_exprs, num_partitions: None };
    relation(RelType::RepartitionByExpression(Box::new(repartition)))
}
