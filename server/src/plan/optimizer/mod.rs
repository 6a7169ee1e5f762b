//! Runs DataFusion's optimizer within the planning budget.
//!
//! DataFusion finds a column by comparing its name with every other, a hundred times over as the
//! rules pass. So a node that reads hundreds of columns is [`sealed`] while they run, and [`prune`]
//! does for it what they would have done.

mod arguments;
mod checked;
mod columns;
mod early_grouping;
mod join_order;
mod prune;
mod sealed;
mod subtotals;

use self::early_grouping::group_early;
use self::join_order::order_joins;
pub use self::subtotals::Subtotals;
pub use checked::{checked_logical, checked_physical};
pub use columns::project;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, ScalarUDFImpl};

pub use self::arguments::compute_arguments_first;
use super::operator::Steps;
use crate::budget;
use crate::error::Result;
use crate::postgres::Model;
use crate::spark::kernel::Kernel;
use crate::spark::types::{MAX_PRECISION, Type};

/// A node with more columns than this is wide.
const WIDE: usize = 256;

fn is_wide(plan: &LogicalPlan) -> bool {
    plan.schema().fields().len() > WIDE
}

/// Whether an expression may be computed for more rows or for fewer, with nothing else changed.
/// The resolver uses DataFusion's own cast only where it cannot fail.
pub fn never_fails(expr: &Expr) -> bool {
    use Operator::*;
    let is_plain = |node: &Expr| match node {
        Expr::BinaryExpr(own) => matches!(
            own.op,
            Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom
        ),
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) | Expr::Cast(_) | Expr::Case(_) => {
            true
        }
        Expr::Not(_)
        | Expr::IsNull(_)
        | Expr::IsNotNull(_)
        | Expr::InList(_)
        | Expr::Between(_) => true,
        Expr::AggregateFunction(_) => true,
        _ => Kernel::of(node).is_some_and(|(kernel, args)| is_safe_arithmetic(kernel, args)),
    };
    !expr.exists(|node| Ok(!is_plain(node))).unwrap_or(true)
}

/// A decimal's type has room for any result, unless it was cut to the most digits.
fn is_safe_arithmetic(kernel: &Kernel, args: &[Expr]) -> bool {
    let is_divisor =
        |it: &ScalarValue| ScalarValue::new_zero(&it.data_type()).is_ok_and(|zero| zero != *it);
    let divides =
        kernel.name() == "/" && args.get(1).and_then(Expr::as_literal).is_some_and(is_divisor);
    (divides || ["+", "-", "*"].contains(&kernel.name()))
        && matches!(kernel.result_type(), Type::Decimal(digits, _) if *digits < MAX_PRECISION)
}

/// The rewrites that rest on estimates.
pub fn by_cost(plan: LogicalPlan, model: &Model) -> Result<LogicalPlan> {
    group_early(order_joins(plan, model)?, model)
}

pub fn optimize(plan: &LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    let (mut nodes, mut is_large) = (0, false);
    // A part of the plan may be shared, and the optimizer makes a copy for each use.
    plan.apply_with_subqueries(|node| {
        nodes += 1;
        budget::check_nodes(nodes)?;
        is_large |= is_wide(node) || Steps::of(node).is_some();
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !is_large {
        return Ok(state.optimize(plan)?);
    }
    let sealed = prune::whole(plan.clone())?.transform_up(sealed::seal)?.data;
    Ok(state.optimize(&sealed)?.transform_up_with_subqueries(sealed::open)?.data)
}
