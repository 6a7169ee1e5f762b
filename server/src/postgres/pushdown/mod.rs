//! Filters as SQL, from an allow-list of forms that mean in PostgreSQL what they mean in Spark.
//!
//! NOT is moved down to the comparisons, so a condition only has to be TRUE for the right rows, and
//! a part that has no SQL form can be left out of an AND.

mod comparison;
mod operand;

use datafusion::logical_expr::{BinaryExpr, Expr, Operator, ScalarUDFImpl};

use self::operand::{Constant, Operand};
use super::catalog::{Kind, Relation};
use super::sql::{Literal, Op, Sql};
use crate::spark::kernel::Kernel;

pub struct Condition {
    pub sql: Sql,
    /// Otherwise it keeps more rows than the filter, which must test them again.
    pub exact: bool,
}

pub fn condition(filter: &Expr, relation: &Relation) -> Option<Condition> {
    rows_where(filter, true, relation)
}

/// The rows for which `expr` has this truth value.
#[recursive::recursive]
fn rows_where(expr: &Expr, truth: bool, relation: &Relation) -> Option<Condition> {
    match expr {
        Expr::Not(inner) => rows_where(inner, !truth, relation),
        Expr::Alias(alias) => rows_where(&alias.expr, truth, relation),
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let needs_both = (*op == Operator::And) == truth;
            match (rows_where(left, truth, relation), rows_where(right, truth, relation)) {
                (Some(left), Some(right)) => Some(Condition {
                    exact: left.exact && right.exact,
                    sql: if needs_both { left.sql.and(right.sql) } else { left.sql.or(right.sql) },
                }),
                (left, right) if needs_both => {
                    left.or(right).map(|one| Condition { exact: false, ..one })
                }
                _ => None,
            }
        }
        _ => test(expr, truth, relation).map(|sql| Condition { sql, exact: true }),
    }
}

fn test(expr: &Expr, truth: bool, relation: &Relation) -> Option<Sql> {
    let operand = |expr| Operand::of(expr, relation);
    match expr {
        Expr::IsNull(inner) => null_test(inner, truth, relation),
        Expr::IsNotNull(inner) => null_test(inner, !truth, relation),
        Expr::Column(_) => {
            operand(expr).map(|flag| if truth { flag.value() } else { flag.value().negated() })
        }
        Expr::InList(test) if !test.list.is_empty() => {
            let (subject, inside) = (operand(&test.expr)?, truth != test.negated);
            let items = test.list.iter().map(Constant::of).collect::<Option<Vec<_>>>()?;
            let known: Vec<_> = items.iter().filter(|item| **item != Constant::Null).collect();
            // With a NULL in the list, no value is known to be outside it.
            match known.is_empty() || (!inside && known.len() < items.len()) {
                true => Some(Literal::Bool(false).into()),
                false => subject.among(&known, inside),
            }
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let op = if truth { *op } else { op.negate()? };
            match (operand(left), operand(right)) {
                (Some(left), Some(right)) => left.versus(comparison(op)?, &right),
                (Some(left), None) => left.compare(comparison(op)?, &Constant::of(right)?),
                (None, right) => right?.compare(comparison(op.swap()?)?, &Constant::of(left)?),
            }
        }
        _ => {
            let (kernel, [subject, pattern]) = Kernel::of(expr)? else { return None };
            let Constant::Text(text) = Constant::of(pattern)? else { return None };
            operand(subject)?.like(&like_pattern(kernel.name(), text)?, truth)
        }
    }
}

fn null_test(expr: &Expr, null: bool, relation: &Relation) -> Option<Sql> {
    let column = operand::column(expr, relation)?;
    let name = Sql::column(&column.name);
    match &column.pg.kind {
        Kind::Void => None,
        // This may be a row type.
        Kind::Other if !column.pg.is_array => Some(name.is_absent(null)),
        _ => Some(name.test(if null { "IS NULL" } else { "IS NOT NULL" })),
    }
}

fn comparison(op: Operator) -> Option<Op> {
    Some(match op {
        Operator::Eq => Op::Eq,
        Operator::NotEq => Op::NotEq,
        Operator::Lt => Op::Lt,
        Operator::LtEq => Op::LtEq,
        Operator::Gt => Op::Gt,
        Operator::GtEq => Op::GtEq,
        Operator::IsDistinctFrom => Op::Distinct,
        Operator::IsNotDistinctFrom => Op::NotDistinct,
        _ => return None,
    })
}

fn like_pattern(function: &str, text: &str) -> Option<String> {
    let escaped = || text.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
    match function {
        "startswith" => Some(format!("{}%", escaped())),
        "endswith" => Some(format!("%{}", escaped())),
        "contains" => Some(format!("%{}%", escaped())),
        "like" => {
            // Spark raises an error for any other escape.
            let mut chars = text.chars();
            while chars.any(|c| c == '\\') {
                chars.next().filter(|c| matches!(c, '\\' | '%' | '_'))?;
            }
            Some(text.to_owned())
        }
        _ => None,
    }
}
