//! Operators and predicates, from the loosest binding to the tightest.

use std::sync::atomic::{AtomicI64, Ordering};

use pb::expression::ExprType;
use pb::expression::literal::LiteralType;
use pb::subquery_expression::SubqueryType;
use sparkgres_proto::{self as pb, Expression};

use super::lexer::Kind;
use super::nodes::{Operand, alias, balance, call, literal, members, node, text};
use super::parser::Parser;
use crate::error::Result;

/// Each operator's spelling, its function and how tightly it binds.
const OPERATORS: [(&str, (&str, u8)); 24] = [
    ("> > >", (">>>", 5)),
    ("> >", (">>", 5)),
    ("<<", ("<<", 5)),
    ("=", ("=", 1)),
    ("==", ("=", 1)),
    ("<=>", ("<=>", 1)),
    ("!=", ("!=", 1)),
    ("<>", ("!=", 1)),
    ("<", ("<", 1)),
    ("<=", ("<=", 1)),
    ("!>", ("<=", 1)),
    (">", (">", 1)),
    (">=", (">=", 1)),
    ("!<", (">=", 1)),
    ("|", ("|", 2)),
    ("^", ("^", 3)),
    ("&", ("&", 4)),
    ("+", ("+", 6)),
    ("-", ("-", 6)),
    ("||", ("concat", 6)),
    ("*", ("*", 7)),
    ("/", ("/", 7)),
    ("%", ("%", 7)),
    ("DIV", ("div", 7)),
];
const PREFIX_BINDING: u8 = 8;

/// Counts down, since the client's own plan ids count up from zero.
static NEXT_PLAN_ID: AtomicI64 = AtomicI64::new(-1);

pub fn assign_plan_id(relation: &mut pb::Relation) -> i64 {
    let plan_id = NEXT_PLAN_ID.fetch_sub(1, Ordering::Relaxed);
    relation.common = Some(pb::RelationCommon { plan_id: Some(plan_id), ..Default::default() });
    plan_id
}

impl Parser<'_> {
    /// An expression with an optional alias, or several in parentheses.
    pub fn named_expression(&mut self) -> Result<Expression> {
        if let Some(pattern) = self.column_pattern()? {
            return Ok(pattern);
        }
        let expression = self.expression()?;
        let has_as = self.eat("AS");
        Ok(if self.at("(") {
            alias(expression, self.column_names()?)
        } else if has_as || self.at_alias() {
            alias(expression, vec![self.declared_name()?])
        } else {
            expression
        })
    }

    pub fn expression(&mut self) -> Result<Expression> {
        self.connected("or", |parser| parser.connected("and", Self::negation))
    }

    fn connected(
        &mut self,
        connective: &str,
        operand: impl Fn(&mut Self) -> Result<Expression>,
    ) -> Result<Expression> {
        let mut operands = vec![operand(self)?];
        while self.eat(connective) {
            operands.push(operand(self)?);
        }
        Ok(connect(connective, operands))
    }

    fn negation(&mut self) -> Result<Expression> {
        self.subtree(|parser| {
            if !parser.ahead(1).ends_item() && parser.eat_any(&["NOT", "!"]) {
                return Ok(call("not", [parser.negation()?]));
            }
            let value = parser.operation(0)?;
            parser.predicate(value)
        })
    }

    /// An expression without predicates and connectives.
    pub fn value(&mut self) -> Result<Expression> {
        self.subtree(|parser| parser.operation(0))
    }

    /// Takes the operators that bind tighter than `floor`.
    fn operation(&mut self, floor: u8) -> Result<Expression> {
        let is_number = self.at("-") && self.ahead(1).kind == Kind::Number;
        let prefixes = [("-", "-"), ("+", "positive"), ("~", "~")];
        let mut left = match if is_number { None } else { self.choose(&prefixes) } {
            Some(name) => call(name, [self.subtree(|parser| parser.operation(PREFIX_BINDING))?]),
            None => self.postfixed()?,
        };
        loop {
            if self.at_pipe() {
                return Ok(left);
            }
            let start = self.position;
            let Some((name, binding)) = self.choose(&OPERATORS).filter(|(_, b)| *b > floor) else {
                self.position = start;
                return Ok(left);
            };
            if name.starts_with(">>") && !self.source[self.token(start).start..].starts_with(name) {
                self.position = start + 1;
                return Err(self.expected("an expression"));
            }
            let right = self.subtree(|parser| parser.operation(binding))?;
            self.grow()?;
            left = match name {
                "!=" => call("not", [call("=", [left, right])]),
                _ => call(name, [left, right]),
            };
        }
    }

    fn predicate(&mut self, value: Expression) -> Result<Expression> {
        if self.eat("IS") {
            return self.is_test(value);
        }
        let negated = self.eat("NOT");
        let test = if self.eat("BETWEEN") {
            let low = self.value()?;
            self.expect("AND")?;
            call("between", [value, low, self.value()?])
        } else if self.eat("IN") {
            self.membership(value)?
        } else if self.eat_any(&["RLIKE", "REGEXP"]) {
            call("rlike", [value, self.value()?])
        } else if let Some(name) = self.choose(&[("LIKE", "like"), ("ILIKE", "ilike")]) {
            return self.like(name, value, negated);
        } else if negated {
            return Err(self.expected("BETWEEN, IN, LIKE, ILIKE or RLIKE"));
        } else {
            value
        };
        Ok(negate_if(negated, test))
    }

    fn is_test(&mut self, value: Expression) -> Result<Expression> {
        let negated = self.eat("NOT");
        if self.eat_any(&["NULL", "UNKNOWN"]) {
            Ok(call(if negated { "isnotnull" } else { "isnull" }, [value]))
        } else if let Some(truth) = self.choose(&[("TRUE", true), ("FALSE", false)]) {
            Ok(negate_if(negated, call("<=>", [value, literal(LiteralType::Boolean(truth))])))
        } else if self.eat("DISTINCT FROM") {
            Ok(negate_if(!negated, call("<=>", [value, self.value()?])))
        } else {
            Err(self.expected("NULL, TRUE, FALSE, UNKNOWN or DISTINCT FROM"))
        }
    }

    fn membership(&mut self, value: Expression) -> Result<Expression> {
        if self.at_subquery() {
            return self.subquery(SubqueryType::In, members(value));
        }
        if self.at("( )") {
            let message = "IN needs at least one value.";
            return Err(self.error(
                self.position,
                "INVALID_SQL_SYNTAX.EMPTY_IN_PREDICATE",
                message,
            ));
        }
        let mut arguments = vec![value];
        arguments.extend(self.enclosed_list(Self::expression)?);
        Ok(call("in", arguments))
    }

    fn like(&mut self, name: &str, value: Expression, negated: bool) -> Result<Expression> {
        let quantifiers = [("ANY (", "or"), ("SOME (", "or"), ("ALL (", "and")];
        if let Some(connective) = self.choose(&quantifiers) {
            let value = Operand::new(value);
            let tests = self.list(|parser| {
                Ok(negate_if(negated, call(name, [value.mention(), parser.expression()?])))
            })?;
            self.expect(")")?;
            return Ok(value.bind(connect(connective, tests)));
        }
        let mut arguments = vec![value, self.value()?];
        if let Some(escape) = self.clause("ESCAPE", Self::string)? {
            if escape.chars().count() != 1 {
                let message = "The escape string must hold exactly one character.";
                return Err(self.error(self.position - 1, "INVALID_ESC", message));
            }
            arguments.push(text(escape));
        }
        Ok(negate_if(negated, call(name, arguments)))
    }

    /// A query in parentheses, set aside under a plan id as the DataFrame API does.
    pub fn subquery(&mut self, kind: SubqueryType, values: Vec<Expression>) -> Result<Expression> {
        let query = self.enclosed(Self::query)?;
        Ok(node(ExprType::SubqueryExpression(pb::SubqueryExpression {
            plan_id: self.set_aside(query),
            subquery_type: kind.into(),
            table_arg_options: None,
            in_subquery_values: values,
        })))
    }

    pub fn set_aside(&mut self, mut query: pb::Relation) -> i64 {
        let plan_id = assign_plan_id(&mut query);
        self.subqueries.push(query);
        plan_id
    }
}

fn connect(connective: &str, operands: Vec<Expression>) -> Expression {
    balance(operands, &|left, right| call(connective, [left, right]))
}

fn negate_if(negated: bool, test: Expression) -> Expression {
    if negated { call("not", [test]) } else { test }
}
