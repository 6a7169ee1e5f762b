//! Runs DataFusion's optimizer within the planning budget.
//!
//! DataFusion finds a column by comparing its name with every other, a hundred times over as the
//! rules pass. So a node that reads hundreds of columns is [`sealed`] while they run, and [`prune`]
//! does for it what they would have done.

mod arguments;
mod checked;
mod columns;
mod prune;
mod sealed;

pub use checked::{checked_logical, checked_physical};
pub use columns::project;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

pub use self::arguments::compute_arguments_first;
use super::operator::Steps;
use crate::budget;
use crate::error::Result;

/// A node with more columns than this is wide.
const WIDE: usize = 256;

fn is_wide(plan: &LogicalPlan) -> bool {
    plan.schema().fields().len() > WIDE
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
