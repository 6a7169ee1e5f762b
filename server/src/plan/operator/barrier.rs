//! Stops the optimizer from inlining a long chain of computed columns into one expression. That
//! takes cubic time for a chain such as `x = x + 1`, and exponential time if a step uses `x` twice.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::{Operator, Partitions, Spell};
use crate::error::Result;
use crate::plan::frame::{Column, Frame, contains};
use crate::plan::resolver::Resolver;
use crate::spark::kernel::Kernel;

/// How many nodes inlining may add to an expression.
const MAX_GROWTH: usize = 100;
const MAX_CONSTANTS: usize = 64;
const MAX_WINDOWS: usize = 20;

impl Resolver<'_> {
    /// Computes the outputs, behind a barrier if any would grow too large when inlined.
    pub fn compute(&self, frame: Frame, outputs: Vec<(Column, Expr)>) -> Result<Frame> {
        let held_back = self.too_large(&outputs)?;
        frame.project(outputs)?.behind_barrier(held_back)
    }

    /// The same, for columns that are added to the plan's.
    pub fn compute_more(&self, frame: Frame, outputs: Vec<(Column, Expr)>) -> Result<Frame> {
        if outputs.is_empty() {
            return Ok(frame);
        }
        let held_back = self.too_large(&outputs)?;
        frame.extend(outputs)?.behind_barrier(held_back)
    }

    fn too_large(&self, outputs: &[(Column, Expr)]) -> Result<Vec<String>> {
        let (mut sizes, mut held_back) = (self.inlined_sizes.borrow_mut(), Vec::new());
        for (column, expr) in outputs.iter().filter(|(column, expr)| *expr != column.expr()) {
            let (mut own, mut growth) = (0, 0);
            expr.apply(|node| {
                own +=
                    Kernel::of(node).map_or(1, |(kernel, _)| kernel.hidden().min(MAX_GROWTH) + 1);
                growth += node
                    .try_as_col()
                    .and_then(|used| sizes.get(&*used.name))
                    .map_or(0, |size| size - 1);
                Ok(TreeNodeRecursion::Continue)
            })?;
            // DataFusion goes over the parts of a CASE twice.
            if contains(expr, |node| matches!(node, Expr::Case(_))) {
                growth *= 2;
            }
            if growth > MAX_GROWTH.max(own) {
                held_back.push(column.id.to_string());
            } else {
                sizes.insert(column.id.clone(), own + growth);
            }
        }
        Ok(held_back)
    }
}

impl Frame {
    /// Keeps the optimizer from treating the nodes above and beneath as one.
    pub fn set_apart(self) -> Result<Self> {
        self.with_operator(Barrier(Vec::new()))
    }

    fn behind_barrier(self, columns: Vec<String>) -> Result<Self> {
        if columns.is_empty() { Ok(self) } else { self.with_operator(Barrier(columns)) }
    }
}

/// Adds barriers where physical planning would take quadratic time to carry what it knows upward: that
/// the results of an aggregate with no keys are constants, and the statistics of a stack of windows.
/// This runs after pushdown.
pub fn limit_properties(plan: LogicalPlan) -> datafusion::error::Result<LogicalPlan> {
    let apart = |plan| Ok(Transformed::yes(Frame::new(plan, Vec::new()).set_apart()?.plan));
    let rewritten = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Aggregate(own)
            if own.group_expr.is_empty() && own.aggr_expr.len() > MAX_CONSTANTS =>
        {
            apart(node)
        }
        LogicalPlan::Window(_) if stacked_windows(&node) > MAX_WINDOWS => node.map_children(apart),
        // DataFusion loses track of a single row's constants in a shuffle, and then refuses its own plan.
        LogicalPlan::Window(own) if own.input.max_rows() == Some(1) => node.map_children(apart),
        _ => Ok(Transformed::no(node)),
    });
    Ok(rewritten?.data)
}

fn stacked_windows(top: &LogicalPlan) -> usize {
    let stack = std::iter::successors(Some(top), |plan| match plan {
        LogicalPlan::Window(own) => Some(&*own.input),
        LogicalPlan::Projection(own) => Some(&*own.input),
        _ => None,
    });
    stack.filter(|plan| matches!(plan, LogicalPlan::Window(_))).count()
}

#[derive(Debug)]
struct Barrier(Vec<String>);

impl Operator for Barrier {
    fn title(&self, _: Spell) -> Option<String> {
        None
    }

    fn holds_back(&self) -> Option<Vec<String>> {
        Some(self.0.clone())
    }

    fn start(
        &self,
        input: Arc<dyn ExecutionPlan>,
        _: SchemaRef,
    ) -> datafusion::error::Result<Partitions> {
        Ok(Box::new(move |partition, context| input.execute(partition, context)))
    }
}
