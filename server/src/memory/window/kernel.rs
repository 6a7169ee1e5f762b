//! A DataFusion window function that computes many whole partitions in one step.

use std::any::Any;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Expr, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
};
use datafusion::logical_expr_common::dyn_eq::{DynEq, DynHash};

use crate::error::Result;

/// Equal tasks give equal results on equal arguments.
pub trait WindowTask: Any + Debug + DynEq + DynHash + Send + Sync {
    fn name(&self) -> &str;

    fn result_type(&self, args: &[FieldRef]) -> Result<DataType>;

    /// One result for each row of some sorted partitions, which follow each other from row 0.
    fn compute(&self, args: &[ArrayRef], partitions: &[Range<usize>]) -> Result<ArrayRef>;

    /// Calls that are spelled differently stay apart: DataFusion cannot plan two window functions
    /// that its own simplifier has made equal.
    fn call(self, args: Vec<Expr>, spelled: &str) -> Expr
    where
        Self: Sized,
    {
        let signature = Signature::user_defined(Volatility::Immutable);
        let function = Function { task: Arc::new(self), signature, spelled: spelled.into() };
        WindowUDF::new_from_impl(function).call(args)
    }
}

pub fn task(function: &WindowUDF) -> Option<&dyn WindowTask> {
    Some(&*own(function)?.task)
}

/// How the call was spelled, if it is one of a task.
pub fn window_spelling(function: &WindowUDF) -> Option<&str> {
    Some(&own(function)?.spelled)
}

fn own(function: &WindowUDF) -> Option<&Function> {
    let function: &dyn Any = &**function.inner();
    function.downcast_ref()
}

#[derive(Debug)]
struct Function {
    task: Arc<dyn WindowTask>,
    signature: Signature,
    spelled: String,
}

impl WindowUDFImpl for Function {
    fn name(&self) -> &str {
        self.task.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> EngineResult<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn field(&self, args: WindowUDFFieldArgs) -> EngineResult<FieldRef> {
        Ok(Field::new(args.name(), self.task.result_type(args.input_fields())?, true).into())
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> EngineResult<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(Evaluator(self.task.clone())))
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        let task: &dyn Any = &*other.task;
        self.spelled == other.spelled && (*self.task).dyn_eq(task)
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.spelled.hash(state);
        (*self.task).dyn_hash(state);
    }
}

#[derive(Debug)]
struct Evaluator(Arc<dyn WindowTask>);

impl PartitionEvaluator for Evaluator {
    fn evaluate_all(&mut self, args: &[ArrayRef], rows: usize) -> EngineResult<ArrayRef> {
        Ok(self.0.compute(args, std::slice::from_ref(&(0..rows)))?)
    }
}
