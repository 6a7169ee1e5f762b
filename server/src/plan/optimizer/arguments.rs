//! An aggregate computes its keys and arguments for whole batches. Those that may be large move to
//! a projection beneath it, which can take fewer rows at a time. So do a window function's wide
//! constants, which are then counted with its input.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection, Window, ident};
use itertools::Itertools;

use crate::batch::size;
use crate::spark::kernel::Kernel;

/// A whole batch of a smaller constant is still small.
const WIDE_CONSTANT: usize = 1 << 10;

pub fn compute_arguments_first(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Aggregate(own)
            if own.group_expr.iter().chain(&own.aggr_expr).any(may_grow) =>
        {
            rewrite(own, &NamePreserver::new(&node)).map(Transformed::yes)
        }
        LogicalPlan::Window(own) if own.window_expr.iter().any(has_wide_constant) => {
            rewrite_window(own, &NamePreserver::new(&node)).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(node)),
    });
    Ok(rewritten?.data)
}

fn is_wide_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(value, _) if size::of_scalar(value) > WIDE_CONSTANT)
}

fn has_wide_constant(expr: &Expr) -> bool {
    expr.exists(|node| Ok(is_wide_constant(node))).unwrap_or(false)
}

fn may_grow(expr: &Expr) -> bool {
    let grows = |node: &Expr| match node {
        Expr::Literal(..) => is_wide_constant(node),
        _ => {
            Kernel::of(node).is_some_and(|(kernel, _)| size::varies(&kernel.result_type().arrow()))
        }
    };
    expr.exists(|node| Ok(grows(node))).unwrap_or(false)
}

fn rewrite(aggregate: &Aggregate, names: &NamePreserver) -> Result<LogicalPlan> {
    let mut columns =
        aggregate.input.schema().columns().into_iter().map(Expr::Column).collect_vec();
    let mut moved = |expr: Expr| {
        if !may_grow(&expr) || matches!(expr, Expr::GroupingSet(_)) {
            return expr;
        }
        let name = format!("#argument{}", columns.len());
        columns.push(expr.unalias().alias(&name));
        ident(name)
    };
    let keys = aggregate.group_expr.iter().map(|key| names.save(key).restore(moved(key.clone())));
    let (keys, mut calls) = (keys.collect(), Vec::new());
    for call in &aggregate.aggr_expr {
        let rewritten = call.clone().transform_down(|node| match node {
            // An argument must not fail on a row that the call's filter drops.
            Expr::AggregateFunction(mut call) if call.params.filter.is_none() => {
                call.params.args = call.params.args.into_iter().map(&mut moved).collect();
                Ok(Transformed::yes(Expr::AggregateFunction(call)))
            }
            other => Ok(Transformed::no(other)),
        });
        calls.push(names.save(call).restore(rewritten?.data));
    }
    let input = LogicalPlan::Projection(Projection::try_new(columns, aggregate.input.clone())?);
    Aggregate::try_new_with_schema(Arc::new(input), keys, calls, aggregate.schema.clone())
        .map(LogicalPlan::Aggregate)
}

fn rewrite_window(window: &Window, names: &NamePreserver) -> Result<LogicalPlan> {
    let mut columns = window.input.schema().columns().into_iter().map(Expr::Column).collect_vec();
    let mut calls = Vec::new();
    for call in &window.window_expr {
        let rewritten = call.clone().transform_down(|mut node| {
            let Expr::WindowFunction(call) = &mut node else { return Ok(Transformed::no(node)) };
            for arg in call.params.args.iter_mut().filter(|arg| has_wide_constant(arg)) {
                let name = format!("#argument{}", columns.len());
                columns.push(std::mem::replace(arg, ident(&name)).unalias().alias(name));
            }
            Ok(Transformed::yes(node))
        });
        calls.push(names.save(call).restore(rewritten?.data));
    }
    let input = LogicalPlan::Projection(Projection::try_new(columns, window.input.clone())?);
    let computed = Arc::new(LogicalPlan::Window(Window::try_new(calls, Arc::new(input))?));
    let wanted = window.schema.columns().into_iter().map(Expr::Column).collect();
    Projection::try_new(wanted, computed).map(LogicalPlan::Projection)
}
