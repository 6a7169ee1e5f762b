//! Spark sorts -0.0 and 0.0 as equal, so that the next key decides; Arrow puts -0.0 first. This runs
//! after pushdown, which needs to see the plain keys.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{ExprSchemable, LogicalPlan, lit};

pub fn sort_zeros_together(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Sort(mut sort) = node else { return Ok(Transformed::no(node)) };
        // With no later key, either order of the zeros is right.
        let earlier = sort.expr.len().saturating_sub(1);
        for key in &mut sort.expr[..earlier] {
            let ty = key.expr.get_type(sort.input.schema())?;
            if ty.is_floating() {
                key.expr = std::mem::take(&mut key.expr) + lit(ScalarValue::new_zero(&ty)?);
            }
        }
        Ok(Transformed::yes(LogicalPlan::Sort(sort)))
    });
    Ok(rewritten?.data)
}
