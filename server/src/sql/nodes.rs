//! Short constructors for the messages that several rules build.

use pb::expression::literal::LiteralType;
use pb::expression::{self as ex, ExprType};
use pb::relation::RelType;
use sparkgres_proto::{self as pb, Expression, Relation};

use super::names::join_name;

pub fn node(kind: ExprType) -> Expression {
    Expression { expr_type: Some(kind) }
}

pub fn relation(kind: RelType) -> Relation {
    Relation { common: None, rel_type: Some(kind) }
}

pub fn boxed<T>(child: T) -> Option<Box<T>> {
    Some(Box::new(child))
}

pub fn call(name: &str, arguments: impl Into<Vec<Expression>>) -> Expression {
    node(ExprType::UnresolvedFunction(ex::UnresolvedFunction {
        function_name: name.to_owned(),
        arguments: arguments.into(),
        ..Default::default()
    }))
}

/// A call that binds its first argument, for which calls of [`OPERAND`] stand in its second.
pub const WITH_OPERAND: &str = "#with_operand";
pub const OPERAND: &str = "#operand";
/// A longer operand is not copied.
const MOST_OPERAND_BYTES: usize = 256;

/// An operand that is used several times, as the subject of a CASE is.
pub struct Operand(Expression, bool);

impl Operand {
    pub fn new(operand: Expression) -> Self {
        let is_long = prost::Message::encoded_len(&operand) > MOST_OPERAND_BYTES;
        Self(operand, is_long)
    }

    pub fn mention(&self) -> Expression {
        if self.1 { call(OPERAND, []) } else { self.0.clone() }
    }

    pub fn bind(self, body: Expression) -> Expression {
        if self.1 { call(WITH_OPERAND, [self.0, body]) } else { body }
    }
}

/// `(a, b)`, which differs from `struct(a, b)` only in the name of its column.
pub fn row(members: Vec<Expression>) -> Expression {
    node(ExprType::UnresolvedFunction(ex::UnresolvedFunction {
        function_name: "struct".to_owned(),
        arguments: members,
        is_internal: Some(true),
        ..Default::default()
    }))
}

pub fn literal(value: LiteralType) -> Expression {
    node(ExprType::Literal(ex::Literal { literal_type: Some(value), data_type: None }))
}

pub fn text(value: impl Into<String>) -> Expression {
    literal(LiteralType::String(value.into()))
}

pub fn attribute(parts: &[String]) -> Expression {
    let unparsed_identifier = join_name(parts);
    let attribute = ex::UnresolvedAttribute { unparsed_identifier, ..Default::default() };
    node(ExprType::UnresolvedAttribute(attribute))
}

pub fn alias(child: Expression, name: Vec<String>) -> Expression {
    node(ExprType::Alias(Box::new(ex::Alias { expr: boxed(child), name, metadata: None })))
}

/// `*` or `qualifier.*`, without the given columns.
pub fn star(qualifier: &[String], except: &[Vec<String>]) -> Expression {
    let unparsed_target = (!qualifier.is_empty()).then(|| format!("{}.*", join_name(qualifier)));
    let star = ex::UnresolvedStar { unparsed_target, plan_id: None };
    let columns: Vec<_> = except.iter().map(|parts| join_name(parts)).collect();
    node(match columns.is_empty() {
        true => ExprType::UnresolvedStar(star),
        false => ExprType::StarExcept(pb::StarExcept { star: Some(star), columns }),
    })
}

/// The members of `(a, b)`, or else the expression alone.
pub fn members(row: Expression) -> Vec<Expression> {
    match row.expr_type {
        Some(ExprType::UnresolvedFunction(f)) if f.function_name == "struct" => f.arguments,
        expr_type => vec![Expression { expr_type }],
    }
}

pub fn named_table(parts: &[String]) -> Relation {
    let table =
        pb::read::NamedTable { unparsed_identifier: join_name(parts), ..Default::default() };
    read(pb::read::ReadType::NamedTable(table))
}

pub fn read(source: pb::read::ReadType) -> Relation {
    relation(RelType::Read(pb::Read { read_type: Some(source), is_streaming: false }))
}

pub fn slice(input: Relation, limit: Option<Expression>, offset: Option<Expression>) -> Relation {
    relation(RelType::Slice(Box::new(pb::Slice { input: boxed(input), limit, offset })))
}

/// Combines a run of one associative operator into a tree of the least height, as Spark does.
pub fn balance<T: Default>(mut operands: Vec<T>, combine: &impl Fn(T, T) -> T) -> T {
    if operands.len() < 2 {
        return operands.pop().unwrap_or_default();
    }
    let right = operands.split_off(operands.len().div_ceil(2));
    combine(balance(operands, combine), balance(right, combine))
}
