//! Evaluates expressions outside a plan: constant arguments, and the bodies of lambdas.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::value::Value;
use crate::error::Result;

/// The expression's value, if it is the same for every row.
pub fn evaluate(expr: &Expr) -> Result<Option<Value>> {
    if let Expr::Literal(scalar, _) = expr {
        return Value::from_scalar(scalar).map(Some);
    }
    if !is_constant(expr) {
        return Ok(None);
    }
    let schema = Arc::new(DFSchema::empty());
    let one_row = RecordBatchOptions::new().with_row_count(Some(1));
    let batch = RecordBatch::try_new_with_options(schema.inner().clone(), Vec::new(), &one_row)?;
    let array = compile(expr.clone(), schema)?.evaluate(&batch)?.into_array(1)?;
    Value::read(&array, 0).map(Some)
}

pub fn is_constant(expr: &Expr) -> bool {
    let varies = |node: &Expr| Ok(node.is_volatile_node() || reads_row(node));
    !expr.exists(varies).unwrap_or(true)
}

/// Whether this node needs the plan around it.
pub fn reads_row(node: &Expr) -> bool {
    matches!(
        node,
        Expr::Column(_)
            | Expr::OuterReferenceColumn(..)
            | Expr::AggregateFunction(_)
            | Expr::WindowFunction(_)
            | Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::Placeholder(_)
            | Expr::Unnest(_)
    )
}

/// Prepares an expression to run over batches of `schema`.
pub fn compile(expr: Expr, schema: Arc<DFSchema>) -> Result<Arc<dyn PhysicalExpr>> {
    let expr = simplify(expr, &schema)?.transform_up(super::short_circuit::lazy)?.data;
    compile_as_it_is(expr, schema)
}

/// What the optimizer does to an expression in a plan.
pub fn simplify(expr: Expr, schema: &Arc<DFSchema>) -> Result<Expr> {
    let context = SimplifyContext::builder().with_schema(schema.clone()).build();
    let simplifier = ExprSimplifier::new(context);
    Ok(simplifier.simplify(simplifier.coerce(expr, schema)?)?)
}

pub fn compile_as_it_is(expr: Expr, schema: Arc<DFSchema>) -> Result<Arc<dyn PhysicalExpr>> {
    Ok(create_physical_expr(&expr, &schema, &ExecutionProps::new(), &Default::default())?)
}
