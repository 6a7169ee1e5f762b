//! Steps that depend on which partition a row is in, or on its place there. DataFusion's optimizer
//! feels free to change both, so each such step is an [`Operator`] inside one plan node that pins
//! its input's partitions and order.

mod barrier;
mod distinct;
mod exec;
mod first_rows;
mod gather;
mod observe;
mod position;
mod ranges;
mod shuffle;
mod steps;

use std::any::Any;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
pub use barrier::limit_properties;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::physical_plan::ExecutionPlan;
pub use distinct::{COPY, group_distinct_values};
pub use exec::{OperatorExec, OperatorPlanner};
pub use first_rows::keep_first_rows;
pub use gather::{gather, keep_order};
pub use observe::Observer;
pub use ranges::Ranges;
pub use shuffle::{Coalesce, SortWithin, drop_unseen};
pub use steps::{Steps, steps_around};

use super::frame::Frame;

const MAX_PARTITIONS: i32 = 100_000;

/// Checks a number of partitions that a user gave.
pub fn partition_count(count: i32) -> crate::error::Result<usize> {
    match count {
        1..=MAX_PARTITIONS => Ok(count as usize),
        _ => Err(crate::error::Error::invalid(format!(
            "The number of partitions ({count}) must be between 1 and {MAX_PARTITIONS}."
        ))),
    }
}

/// Opens one partition of an operator's output.
pub type Partitions =
    Box<dyn Fn(usize, Arc<TaskContext>) -> Result<SendableRecordBatchStream> + Send + Sync>;

/// Writes an expression as a plan shows it.
pub type Spell<'a> = &'a dyn Fn(&Expr) -> String;

/// What becomes of the columns of an operator's input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InputColumns {
    Kept,
    /// Some rows may have NULL in them.
    Padded,
    Dropped,
}

pub trait Operator: Any + fmt::Debug + Send + Sync {
    /// What `explain()` calls it. `None` leaves it out.
    fn title(&self, _: Spell) -> Option<String> {
        Some(super::explain::words(std::any::type_name::<Self>()))
    }

    /// The id and the expression of each column that it computes, for `explain()`.
    fn computed(&self) -> Vec<(&str, &Expr)> {
        Vec::new()
    }

    /// The columns that it adds after the input's.
    fn added(&self) -> Vec<Field> {
        Vec::new()
    }

    fn input_columns(&self) -> InputColumns {
        InputColumns::Kept
    }

    /// How many partitions it makes of this many.
    fn partitions(&self, input: usize) -> usize {
        input
    }

    /// Whether sorted input gives sorted output.
    fn keeps_order(&self) -> bool {
        true
    }

    /// Whether it does nothing but move rows between partitions.
    fn only_arranges(&self) -> bool {
        false
    }

    /// Whether its partitions draw on the same input, so that one cannot wait for another.
    fn shuffles(&self) -> bool {
        false
    }

    /// If filters may move beneath it, the columns for which they may not.
    fn holds_back(&self) -> Option<Vec<String>> {
        None
    }

    /// The names of the columns that it reads.
    fn needs(&self) -> Vec<String> {
        Vec::new()
    }

    /// Prepares one run. What the partitions share lives in the returned function.
    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions>;
}

impl Frame {
    pub fn with_operator(self, operator: impl Operator) -> crate::error::Result<Self> {
        self.then(|input| {
            let node = OperatorNode::new(Arc::unwrap_or_clone(input), Arc::new(operator))?;
            Ok(LogicalPlan::Extension(Extension { node: Arc::new(node) }))
        })
    }
}

#[derive(Debug)]
struct OperatorNode {
    input: LogicalPlan,
    operator: Arc<dyn Operator>,
    schema: DFSchemaRef,
}

impl OperatorNode {
    fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    fn new(input: LogicalPlan, operator: Arc<dyn Operator>) -> Result<Self> {
        let added = DFSchema::try_from(Schema::new(operator.added()))?;
        let schema = match operator.input_columns() {
            InputColumns::Dropped => added,
            _ => input.schema().join(&added)?,
        };
        Ok(Self { schema: Arc::new(schema), input, operator })
    }
}

impl UserDefinedLogicalNodeCore for OperatorNode {
    fn name(&self) -> &str {
        "OperatorNode"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn prevent_predicate_push_down_columns(&self) -> HashSet<String> {
        let all = || self.schema.fields().iter().map(|field| field.name().clone()).collect();
        self.operator.holds_back().unwrap_or_else(all).into_iter().collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:?}", self.operator)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Self::new(inputs.pop().unwrap_or_else(|| self.input.clone()), self.operator.clone())
    }

    fn necessary_children_exprs(&self, output: &[usize]) -> Option<Vec<Vec<usize>>> {
        let (fields, output) = (self.input.schema().fields(), HashSet::<_>::from_iter(output));
        let needs = HashSet::<_>::from_iter(self.operator.needs());
        let passes = self.operator.input_columns() != InputColumns::Dropped;
        let used = |index: &usize| {
            passes && output.contains(index) || needs.contains(fields[*index].name())
        };
        Some(vec![(0..fields.len()).filter(used).collect()])
    }
}

impl PartialEq for OperatorNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.operator, &other.operator) && self.input == other.input
    }
}

impl Eq for OperatorNode {}

impl PartialOrd for OperatorNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for OperatorNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}

/// The operator that a plan ends with.
pub fn of(plan: &LogicalPlan) -> Option<&dyn Operator> {
    OperatorNode::of(plan).map(|node| &*node.operator)
}

/// The input of an operator that passes its rows on in their order.
pub fn order_kept_from(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    OperatorNode::of(plan).filter(|node| node.operator.keeps_order()).map(|node| &node.input)
}
