//! Computes many columns in turn, each of which may use those before it. As projections, each
//! would have to name all the others.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use super::{Operator, OperatorNode, Partitions, Spell};
use crate::batch::room::{self, Outcome};
use crate::error::Error;
use crate::plan::frame::{Column, Frame, has_subquery};
use crate::spark::constant;

#[derive(Clone)]
struct Step {
    field: Field,
    expr: Expr,
    /// Whether the plan above uses it, and not only later steps.
    is_output: bool,
}

impl Step {
    fn reads(&self) -> impl Iterator<Item = String> {
        self.expr.column_refs().into_iter().map(|column| column.name.clone())
    }
}

pub struct Steps(Vec<Step>);

impl Steps {
    pub fn new(columns: impl IntoIterator<Item = (Column, Expr)>) -> Self {
        let step = |(column, expr): (Column, Expr)| {
            let field = Field::new(&*column.id, column.field.ty.arrow(), true);
            Step { field, expr, is_output: true }
        };
        Self(columns.into_iter().map(step).collect())
    }

    /// The steps of a plan's top node, and their input.
    pub fn of(plan: &LogicalPlan) -> Option<(&Self, &LogicalPlan)> {
        let node = OperatorNode::of(plan)?;
        let operator: &dyn Any = &*node.operator;
        Some((operator.downcast_ref()?, &node.input))
    }

    /// The steps that these columns need, and the others.
    fn divide(&self, mut needed: HashSet<String>) -> (Self, Self) {
        for step in self.0.iter().rev() {
            if needed.contains(step.field.name()) {
                needed.extend(step.reads());
            }
        }
        let (own, others) = self.0.iter().cloned().partition(|s| needed.contains(s.field.name()));
        (Self(own), Self(others))
    }

    /// The steps that compute these columns and no others.
    pub fn only(&self, outputs: &HashSet<String>) -> Self {
        let (mut needed, _) = self.divide(outputs.clone());
        needed.0.iter_mut().for_each(|step| step.is_output = outputs.contains(step.field.name()));
        needed
    }

    pub fn over(self, input: LogicalPlan) -> crate::error::Result<LogicalPlan> {
        let frame = Frame::new(input, Vec::new());
        Ok(if self.0.is_empty() { frame } else { frame.with_operator(self)? }.plan)
    }

    pub fn inputs(&self) -> impl Iterator<Item = String> {
        self.0.iter().flat_map(Step::reads)
    }
}

/// The plan that a filter needs, and the steps that can wait until after it. They then cannot fail
/// on the rows that it drops.
pub fn steps_around(
    plan: &LogicalPlan,
    condition: &Expr,
) -> crate::error::Result<Option<(LogicalPlan, Steps)>> {
    let Some((steps, input)) = Steps::of(plan) else { return Ok(None) };
    let (before, after) =
        steps.divide(condition.column_refs().iter().map(|c| c.name.clone()).collect());
    if after.0.is_empty() || has_subquery(condition) || condition.contains_outer() {
        return Ok(None);
    }
    Ok(Some((before.over(input.clone())?, after)))
}

/// A step that is ready to run. Values are numbered: the input's columns, then the steps'.
struct Compiled {
    expr: Arc<dyn PhysicalExpr>,
    schema: SchemaRef,
    reads: Vec<usize>,
    /// The values that nothing needs after it.
    frees: Vec<usize>,
}

impl Steps {
    fn compile(&self, input: &Schema) -> Result<Vec<Compiled>> {
        let own = self.0.iter().map(|step| Arc::new(step.field.clone()));
        let fields: Vec<FieldRef> = input.fields().iter().cloned().chain(own).collect();
        let numbers: HashMap<_, _> = fields.iter().map(|field| field.name()).zip(0..).collect();
        let (mut compiled, mut last_use) = (Vec::new(), HashMap::new());
        for (at, step) in self.0.iter().enumerate() {
            let missing = || Error::internal("A step reads a column that its input lacks.");
            let reads = step.reads().map(|name| numbers.get(&name).copied().ok_or_else(missing));
            let reads: Vec<usize> = reads.try_collect()?;
            let schema =
                Arc::new(Schema::new(reads.iter().map(|n| fields[*n].clone()).collect_vec()));
            let expr = constant::compile(step.expr.clone(), Arc::new(schema.clone().try_into()?))?;
            last_use.extend(reads.iter().map(|number| (*number, at)));
            compiled.push(Compiled { expr, schema, reads, frees: Vec::new() });
        }
        for (number, step) in (input.fields().len()..).zip(&self.0) {
            if let Some(at) = last_use.get(&number).filter(|_| !step.is_output) {
                compiled[*at].frees.push(number);
            }
        }
        Ok(compiled)
    }
}

fn run(steps: &[Compiled], batch: RecordBatch, output: SchemaRef) -> Result<RecordBatch> {
    let (_, columns, rows) = batch.into_parts();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    let mut values: Vec<Option<ArrayRef>> = columns.into_iter().map(Some).collect();
    for step in steps {
        let columns = step.reads.iter().filter_map(|number| values[*number].clone()).collect();
        let batch = RecordBatch::try_new_with_options(step.schema.clone(), columns, &options)?;
        values.push(Some(step.expr.evaluate(&batch)?.into_array(rows)?));
        step.frees.iter().for_each(|number| values[*number] = None);
    }
    Ok(RecordBatch::try_new_with_options(output, values.into_iter().flatten().collect(), &options)?)
}

/// Runs the steps on as many rows at a time as there is room for.
fn in_slices(
    steps: Arc<Vec<Compiled>>,
    batch: RecordBatch,
    output: SchemaRef,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let (mut done, mut at_once) = (0, batch.num_rows());
    std::iter::from_fn(move || {
        while done < batch.num_rows() {
            let rows = at_once.min(batch.num_rows() - done);
            let slice = batch.slice(done, rows);
            let computed = match room::attempt(rows, || Ok(run(&steps, slice, output.clone())?)) {
                Outcome::Done(computed, _) => computed,
                Outcome::Refused(error) if rows == 1 => Err(error),
                Outcome::Refused(_) => {
                    at_once = rows.div_ceil(4);
                    continue;
                }
            };
            done += rows;
            return Some(computed.map_err(Into::into));
        }
        None
    })
}

impl Operator for Steps {
    fn title(&self, _: Spell) -> Option<String> {
        Some("Project in turn".to_owned())
    }

    fn computed(&self) -> Vec<(&str, &Expr)> {
        self.0.iter().map(|step| (step.field.name().as_str(), &step.expr)).collect()
    }

    fn added(&self) -> Vec<Field> {
        self.0.iter().filter(|step| step.is_output).map(|step| step.field.clone()).collect()
    }

    fn holds_back(&self) -> Option<Vec<String>> {
        Some(self.0.iter().map(|step| step.field.name().clone()).collect())
    }

    fn needs(&self) -> Vec<String> {
        self.inputs().collect()
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        let steps = Arc::new(self.compile(&input.schema())?);
        Ok(Box::new(move |partition, context| {
            let (steps, schema) = (steps.clone(), output.clone());
            let batches = input.execute(partition, context)?;
            let batches = batches
                .map_ok(move |batch| stream::iter(in_slices(steps.clone(), batch, schema.clone())))
                .try_flatten();
            Ok(Box::pin(RecordBatchStreamAdapter::new(output.clone(), batches)))
        }))
    }
}

impl fmt::Debug for Steps {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let step = |step: &Step| format!("{} AS {}", step.expr, step.field.name());
        write!(f, "Steps: {}", self.0.iter().map(step).join(", "))
    }
}
