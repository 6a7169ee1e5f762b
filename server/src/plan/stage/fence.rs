//! Stops the optimizer from inlining a long chain of computed columns into one expression. That
//! takes cubic time for a chain such as `x = x + 1`, and exponential time if a step uses `x` twice.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

use super::{Operator, Partitions};
use crate::error::Result;
use crate::plan::frame::{Column, Frame};
use crate::plan::resolver::Resolver;

/// How many nodes inlining may add to an expression.
const MAX_GROWTH: usize = 100;

impl Resolver<'_> {
    /// Computes the outputs, behind a fence if any would grow too large when inlined.
    pub fn compute(&self, frame: Frame, outputs: Vec<(Column, Expr)>) -> Result<Frame> {
        let (mut sizes, mut fenced) = (self.inlined_sizes.borrow_mut(), Vec::new());
        for (column, expr) in outputs.iter().filter(|(column, expr)| *expr != column.expr()) {
            let (mut own, mut growth) = (0, 0);
            expr.apply(|node| {
                own += 1;
                growth += node
                    .try_as_col()
                    .and_then(|used| sizes.get(&*used.name))
                    .map_or(0, |size| size - 1);
                Ok(TreeNodeRecursion::Continue)
            })?;
            if growth > MAX_GROWTH.max(own) {
                fenced.push(column.id.to_string());
            } else {
                sizes.insert(column.id.clone(), own + growth);
            }
        }
        let frame = frame.project(outputs)?;
        if fenced.is_empty() { Ok(frame) } else { frame.stage(Fence(fenced)) }
    }
}

#[derive(Debug)]
struct Fence(Vec<String>);

impl Operator for Fence {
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
