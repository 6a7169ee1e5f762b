//! The pipe syntax, in which each `|>` applies one operator to the query before it.

use pb::pipe_step::Operator;
use pb::relation::RelType;
use pb::set_operation::SetOpType;
use sparkgres_proto::{self as pb, Expression, Relation};

use super::lexer::Kind;
use super::nodes::{alias, boxed, relation, star};
use super::parser::Parser;
use super::query::combine;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

const OPERATORS: &str = "AGGREGATE ANTI AS CLUSTER CROSS DISTRIBUTE DROP EXCEPT EXTEND FULL INNER \
                         INTERSECT JOIN LEFT LIMIT MINUS NATURAL OFFSET ORDER PIVOT RIGHT SELECT \
                         SEMI SET SORT TABLESAMPLE UNION UNPIVOT WHERE";
const SET_OPERATORS: [(&str, SetOpType); 4] = [
    ("UNION", SetOpType::Union),
    ("EXCEPT", SetOpType::Except),
    ("MINUS", SetOpType::Except),
    ("INTERSECT", SetOpType::Intersect),
];

impl Parser<'_> {
    /// A lone `|` is a pipe too, unless what follows reads as the operand of a bitwise OR.
    pub fn at_pipe(&self) -> bool {
        if !self.at("|") || self.switches.has(Switch::NoShortPipes) {
            return self.at("|>");
        }
        let (word, next) = (self.ahead(1), self.ahead(2));
        let is_operand = match next.kind {
            Kind::Symbol if next.is("(") => word.is_any(&["LEFT", "RIGHT", "AGGREGATE"]),
            Kind::Symbol => !word.is_any(&["SELECT", "EXTEND", "WHERE"]),
            _ => next.ends_item() || next.is_any(&["FROM", "AS", "AND", "OR", "IS", "IN"]),
        };
        !is_operand && OPERATORS.split(' ').any(|operator| word.is(operator))
    }

    /// What follows `|>`.
    pub fn pipe_step(&mut self, input: Relation) -> Result<Relation> {
        self.select_start = Some(self.position + 1);
        if self.eat("SELECT") {
            self.select(Some(input))
        } else if self.eat("EXTEND") {
            let items = self.list(Self::named_expression)?;
            Ok(step(Operator::Extend, input, items, Vec::new()))
        } else if self.eat("SET") {
            self.assignments(input)
        } else if self.eat("DROP") {
            let names = self.list(|parser| Ok(vec![parser.name()?]))?;
            Ok(all_but(input, &names))
        } else if self.at("AS") {
            self.aliased(input)
        } else if self.eat("WHERE") {
            let condition = Some(self.expression()?);
            Ok(relation(RelType::Filter(Box::new(pb::Filter { input: boxed(input), condition }))))
        } else if self.eat("AGGREGATE") {
            self.pipe_aggregate(input)
        } else if self.eat("PIVOT") {
            self.pivot(input)
        } else if self.eat("UNPIVOT") {
            self.unpivot(input)
        } else if self.at("TABLESAMPLE") {
            self.sampled(input)
        } else if let Some(kind) = self.choose(&SET_OPERATORS) {
            let all = self.keeps_duplicates();
            Ok(combine(kind, all, input, self.subtree(Self::query_primary)?))
        } else if self.at_one_of("ORDER SORT CLUSTER DISTRIBUTE") {
            self.ordering(all_but(input, &[]))
        } else if self.at_one_of("LIMIT OFFSET") {
            self.limits(input)
        } else if self.eat("NATURAL") {
            self.natural_join(input)
        } else {
            let kind = self.join_kind().ok_or_else(|| self.expected("a pipe operator"))?;
            self.join(input, kind)
        }
    }

    /// Each assignment sees those before it.
    fn assignments(&mut self, mut input: Relation) -> Result<Relation> {
        loop {
            let name = self.name()?;
            self.expect("=")?;
            let item = alias(self.expression()?, vec![name]);
            input = step(Operator::Set, input, vec![item], Vec::new());
            if !self.eat(",") {
                return Ok(input);
            }
            self.grow()?;
        }
    }

    fn pipe_aggregate(&mut self, input: Relation) -> Result<Relation> {
        let items =
            if self.at("GROUP BY") { Vec::new() } else { self.list(Self::named_expression)? };
        let key = |parser: &mut Self| {
            if ["ROLLUP (", "CUBE (", "GROUPING SETS", "ALL"].iter().any(|form| parser.at(form)) {
                return Err(Error::unsupported("grouping sets and GROUP BY ALL in |> AGGREGATE"));
            }
            parser.named_expression()
        };
        let keys = self.clause("GROUP BY", |parser| parser.list(key))?;
        Ok(step(Operator::Aggregate, input, items, keys.unwrap_or_default()))
    }
}

fn step(
    operator: Operator,
    input: Relation,
    items: Vec<Expression>,
    keys: Vec<Expression>,
) -> Relation {
    let step = pb::PipeStep { input: boxed(input), operator: operator.into(), items, keys };
    relation(RelType::PipeStep(Box::new(step)))
}

/// `SELECT * EXCEPT (names)`.
fn all_but(input: Relation, names: &[Vec<String>]) -> Relation {
    let items = vec![star(&[], names)];
    relation(RelType::Select(Box::new(pb::Select {
        from: boxed(input),
        items,
        ..Default::default()
    })))
}
