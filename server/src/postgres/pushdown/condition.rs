//! The filters of a scan. They never fail, for a scan's rows stream to the client.
//!
//! NOT is moved down to the comparisons, so a condition only has to be TRUE for the right rows, and
//! a part that has no SQL form can be left out of an AND. A test that is exact only for some
//! values, such as strings in ASCII, keeps the rows that hold any others.

use std::sync::Arc;

use datafusion::common::Column as PlanColumn;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::expression::{Risk, Translator};
use super::operand::{Constant, Operand};
use crate::postgres::scan::{Filterable, Opened, Scan};
use crate::postgres::sql::{Alias, Ident, Literal, Sql};

pub struct Condition {
    pub sql: Sql,
    /// Otherwise it keeps more rows than the filter, which must test them again.
    pub exact: bool,
}

/// `alias` is the name that the source has in the statement, if it has one.
pub fn condition(filter: &Expr, source: &Opened, alias: Option<Alias>) -> Option<Condition> {
    let column = |wanted: &PlanColumn| {
        let column = source.relation.columns.iter().find(|column| column.name == wanted.name)?;
        let name = Ident::new(&column.name);
        let sql = alias.map_or_else(|| Sql::Column(name.clone()), |t| Sql::Field(t, name.clone()));
        Some(Operand::new(sql, column, source.relation.server.utf8))
    };
    condition_on(filter, source, &column)
}

/// Lets a scan with these columns take more conditions as it runs.
pub fn filterable(columns: Vec<Operand>) -> Option<Arc<dyn Filterable>> {
    if columns.is_empty() { None } else { Some(Arc::new(columns)) }
}

impl Filterable for Vec<Operand> {
    fn condition(&self, scan: &Scan, filter: &Expr) -> Option<Sql> {
        let column = |it: &PlanColumn| self.get(scan.schema.index_of(&it.name).ok()?).cloned();
        condition_on(filter, &scan.source, &column).map(|condition| condition.sql)
    }

    fn is_indexed(&self, position: usize) -> bool {
        self.get(position).is_some_and(|column| column.indexed)
    }
}

/// A condition on columns that `column` finds.
fn condition_on(
    filter: &Expr,
    source: &Opened,
    column: &dyn Fn(&PlanColumn) -> Option<Operand>,
) -> Option<Condition> {
    let translator = Translator::new(source, column, None);
    source.options.push_filters.then(|| rows_where(filter, true, &translator)).flatten()
}

/// The rows for which `expr` has this truth value.
#[recursive::recursive]
fn rows_where(expr: &Expr, truth: bool, translator: &Translator) -> Option<Condition> {
    match expr {
        Expr::Not(inner) => rows_where(inner, !truth, translator),
        Expr::Alias(alias) => rows_where(&alias.expr, truth, translator),
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let needs_both = (*op == Operator::And) == truth;
            match (rows_where(left, truth, translator), rows_where(right, truth, translator)) {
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
        _ => test(expr, truth, translator),
    }
}

/// The same for an expression that is no AND, OR or NOT.
fn test(expr: &Expr, truth: bool, translator: &Translator) -> Option<Condition> {
    let among = among(expr, truth);
    let among = among.as_ref();
    if let Some(sql) = among.and_then(|(subject, all)| translator.json_among(subject, all)) {
        return Some(Condition { sql, exact: false });
    }
    translator.doubted.replace(Some(Vec::new()));
    let test = translator.operand(expr);
    let (risk, doubted) = (translator.risk.take(), translator.doubted.take().unwrap_or_default());
    let sql = test.filter(|_| risk == Risk::None)?.sql;
    let sql = if truth { sql } else { sql.negated() };
    let exact = doubted.is_empty();
    let kept = doubted.into_iter().map(|rows| (rows, Literal::Bool(true).into()));
    let sql = if exact { sql } else { Sql::Case(kept.collect(), Box::new(sql)) };
    let sql = match among.and_then(|(subject, all)| translator.case_among(subject, all)) {
        // In a CASE, the planner does not take the second test to be as selective as the first.
        Some(indexed) => indexed.and(Sql::choice(sql, Literal::Bool(true), Literal::Bool(false))),
        None => sql,
    };
    Some(Condition { sql, exact })
}

/// A value and some constants, if `expr` has this truth value only where the value is among them.
fn among(expr: &Expr, truth: bool) -> Option<(&Expr, Vec<Constant<'_>>)> {
    let (subject, list) = match expr {
        Expr::InList(test) if test.negated != truth => (&*test.expr, &test.list[..]),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, truth) {
            (Operator::Eq | Operator::IsNotDistinctFrom, true) | (Operator::NotEq, false) => {
                (&**left, std::slice::from_ref(&**right))
            }
            _ => return None,
        },
        _ => return None,
    };
    let constants = list.iter().map(Constant::of).collect::<Option<Vec<_>>>()?;
    (!constants.is_empty()).then_some((subject, constants))
}
