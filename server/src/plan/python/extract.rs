//! Gives each call of a Python function a step of its own, beneath the step that uses its result.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{self as df, Expr, LogicalPlan, ident};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::call::{Function, Takes};
use super::stream::{Stream, columns};
use crate::error::Error;
use crate::plan::frame::{Frame, contains, has_subquery};
use crate::plan::operator::{Operator, Partitions, Spell};
use crate::plan::optimizer::{never_fails, project};
use crate::python::Input;
use crate::threads::cores;

/// A batch for a function of rows is shared among the cores down to this size.
const FEWEST_ROWS: usize = 32;

fn calls_python(expr: &Expr) -> bool {
    contains(expr, |node| Function::of(node).is_some())
}

pub fn call_python_in_steps(plan: LogicalPlan) -> Result<LogicalPlan> {
    use LogicalPlan::{Aggregate, Filter, Join, Projection, Sort, Window};
    let mut extractor = Extractor::default();
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let mut has_call = false;
        if matches!(node, Aggregate(_) | Filter(_) | Join(_) | Projection(_) | Sort(_) | Window(_))
        {
            node.apply_expressions(|expr| {
                has_call |= calls_python(expr);
                Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
            })?;
        }
        match node {
            _ if !has_call => Ok(Transformed::no(node)),
            Filter(filter) => extractor.filter(filter).map(Transformed::yes),
            _ => extractor.step(node).map(Transformed::yes),
        }
    });
    Ok(rewritten?.data)
}

#[derive(Default)]
struct Extractor {
    columns_made: usize,
}

impl Extractor {
    /// A function sees only the rows that pass the conditions before it, and those that cannot fail.
    fn filter(&mut self, filter: df::Filter) -> Result<LogicalPlan> {
        let conditions = split_conjunction_owned(filter.predicate).into_iter();
        let conditions = conditions.sorted_by_key(|it| !never_fails(it));
        let mut plan = Arc::unwrap_or_clone(filter.input);
        for (_, run) in &conditions.chunk_by(calls_python) {
            if let Some(condition) = conjunction(run) {
                plan =
                    self.step(LogicalPlan::Filter(df::Filter::try_new(condition, plan.into())?))?;
            }
        }
        Ok(plan)
    }

    /// A call that reads both sides of a join stays where it is.
    fn step(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        let (shown, names) = (node.schema().columns(), NamePreserver::new(&node));
        let mut inputs = node.inputs().into_iter().cloned().collect_vec();
        let mut results = HashMap::<Expr, Expr>::new();
        let mut replace = |call: Expr| {
            if Function::of(&call).is_none() || has_subquery(&call) || call.contains_outer() {
                return Ok(Transformed::no(call));
            }
            let has_all = |input: &&mut LogicalPlan| {
                call.column_refs().iter().all(|column| input.schema().has_column(column))
            };
            let Some(input) = inputs.iter_mut().find(has_all) else {
                return Ok(Transformed::no(call));
            };
            if !results.contains_key(&call) {
                let result = self.add_call(input, &call)?;
                results.insert(call.clone(), result);
            }
            Ok(Transformed::yes(results[&call].clone()))
        };
        let node = node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(Transformed::yes(name.restore(expr.transform_up(&mut replace)?.data)))
        })?;
        let mut inputs = inputs.into_iter();
        let node =
            node.data.map_children(|old| Ok(Transformed::yes(inputs.next().unwrap_or(old))))?;
        let node = node.data.recompute_schema()?;
        match node.schema().fields().len() == shown.len() {
            true => Ok(node),
            false => project(shown.into_iter().map(Expr::Column).collect(), node.into()),
        }
    }

    /// Puts the call's step on top of a plan, and returns its column.
    fn add_call(&mut self, plan: &mut LogicalPlan, call: &Expr) -> Result<Expr> {
        let (Some((function, args)), Expr::ScalarFunction(own)) = (Function::of(call), call) else {
            return Ok(call.clone());
        };
        let mut name = |purpose: &str| {
            self.columns_made += 1;
            format!("#{purpose}-{}", self.columns_made)
        };
        let (sent, result) =
            (args.iter().map(|_| name("python_argument")).collect_vec(), name("python"));
        let kept = plan.schema().columns().into_iter().map(Expr::Column);
        let exprs = kept.chain(args.iter().zip(&sent).map(|(arg, name)| arg.clone().alias(name)));
        let frame = Frame::new(project(exprs.collect(), plan.clone().into())?, Vec::new());
        let shown =
            ScalarFunction::new_udf(Arc::clone(&own.func), sent.iter().map(ident).collect());
        let step =
            Call { function, sent, result: result.clone(), shown: Expr::ScalarFunction(shown) };
        *plan = frame.with_operator(step)?.plan;
        Ok(ident(result))
    }
}

struct Call {
    function: Arc<Function>,
    sent: Vec<String>,
    result: String,
    shown: Expr,
}

impl Operator for Call {
    fn title(&self, spell: Spell) -> Option<String> {
        Some(format!("Python: {}", spell(&self.shown)))
    }

    fn computed(&self) -> Vec<(&str, &Expr)> {
        vec![(&self.result, &self.shown)]
    }

    fn added(&self) -> Vec<Field> {
        vec![Field::new(&self.result, self.function.ty.arrow(), true)]
    }

    fn needs(&self) -> Vec<String> {
        self.sent.clone()
    }

    /// Batches go to whichever processes are free, so even one partition uses all the cores.
    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        let (task, sent) = (Arc::clone(&self.function.task), self.sent.clone());
        if self.function.takes == Takes::Partitions {
            let stream = Stream::new(&self.function.name, task, sent, self.added());
            return stream.carrying().start(input, output);
        }
        let spare = cores().div_ceil(input.output_partitioning().partition_count().max(1));
        let shares = if self.function.takes == Takes::Rows { spare } else { 1 };
        Ok(Box::new(move |partition, context| {
            let slices = input.execute(partition, context)?.map_ok(move |batch| {
                let (rows, each) =
                    (batch.num_rows(), batch.num_rows().div_ceil(shares).max(FEWEST_ROWS));
                let starts = (0..rows).step_by(each);
                stream::iter(
                    starts.map(move |at| Result::<_>::Ok(batch.slice(at, each.min(rows - at)))),
                )
            });
            let (task, sent, schema) = (Arc::clone(&task), sent.clone(), Arc::clone(&output));
            let calls = slices.try_flatten().map_ok(move |batch| {
                let (task, schema) = (Arc::clone(&task), Arc::clone(&schema));
                let (args, rows) = (columns(&batch, &sent), batch.num_rows());
                let call = SpawnedTask::spawn(async move {
                    task.call(partition, Input { columns: args?, rows }).await
                });
                async move {
                    let parts =
                        call.await.map_err(|error| Error::internal(error.to_string()))??;
                    let mut rest = batch;
                    Ok(parts.map(move |part| beside(&mut rest, part?, &schema)))
                }
            });
            let results = calls.try_buffered(spare + 1).try_flatten();
            Ok(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&output), results)))
        }))
    }
}

/// Takes from a batch the rows that these results are of.
fn beside(rest: &mut RecordBatch, results: ArrayRef, schema: &SchemaRef) -> Result<RecordBatch> {
    let left = rest.num_rows().checked_sub(results.len());
    let left = left.ok_or_else(|| Error::internal("A Python function gave too many results."))?;
    let rows = rest.slice(0, results.len());
    *rest = rest.slice(results.len(), left);
    Ok(RecordBatch::try_new(Arc::clone(schema), [rows.columns(), &[results]].concat())?)
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Python: {}", self.function.name)
    }
}
