//! Makes `AND` and `OR` lazy row by row, as they are in Spark. DataFusion computes the right side
//! for whole batches, so `b <> 0 AND a / b > 1` would fail on the very rows that it guards against.
//!
//! This runs after the optimizer, which needs the plain operators to find join keys and to push
//! filters down, and which would turn the `CASE` back into them.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, LogicalPlan, Operator, binary_expr, case, lit, when,
};

use super::closure::enclose;
use super::types::Type;
use super::{constant, nesting};

/// The `CASE` names the right side twice, which would double a larger one at each level.
const MOST_COPIED: usize = 200;

pub fn short_circuit(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let (names, filters) = (NamePreserver::new(&node), matches!(node, LogicalPlan::Filter(_)));
        match node {
            LogicalPlan::TableScan(_) => Ok(Transformed::no(node)),
            _ => node.map_expressions(|expr| {
                let name = names.save(&expr);
                let expr = if filters { lazy_filter(expr)? } else { expr };
                Ok(Transformed::yes(name.restore(expr.transform_up(lazy)?.data)))
            }),
        }
    });
    Ok(rewritten?.data)
}

/// Only functions fail.
fn may_fail(expr: &Expr) -> Result<bool> {
    expr.exists(|node| Ok(matches!(node, Expr::ScalarFunction(_))))
}

/// In a filter, a condition that is NULL also spares the row from the later ones.
fn lazy_filter(predicate: Expr) -> Result<Expr> {
    let mut conditions = split_conjunction_owned(predicate).into_iter();
    let first = conditions.next().unwrap_or(lit(true));
    conditions.try_fold(first, |passed, next| match may_fail(&next)? {
        true => when(passed, next).otherwise(lit(false)),
        false => Ok(passed.and(next)),
    })
}

pub fn lazy(expr: Expr) -> Result<Transformed<Expr>> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right })
            if may_fail(&right)? =>
        {
            let decisive = op == Operator::Or;
            if nesting::size(&right) > MOST_COPIED {
                let undecided =
                    binary_expr((*left).clone(), Operator::IsDistinctFrom, lit(decisive));
                let both = binary_expr((*left).clone(), op, when(undecided, *right).end()?);
                let once = enclose(both, &Type::Boolean, &[*left], constant::compile_as_it_is)?;
                return Ok(Transformed::yes(once));
            }
            let unknown = binary_expr(lit(ScalarValue::Boolean(None)), op, (*right).clone());
            let mut decided = case(*left).when(lit(decisive), lit(decisive));
            decided.when(lit(!decisive), *right).otherwise(unknown).map(Transformed::yes)
        }
        other => Ok(Transformed::no(other)),
    }
}
