//! A DataFusion window function that computes a whole partition in one step.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::error::Result as EngineResult;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Expr, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
};

use crate::batch::{room, size};
use crate::error::Result;

/// Equal tasks give equal results on equal arguments.
pub trait Task: Debug + Eq + Hash + Send + Sync + Sized + 'static {
    const NAME: &str;

    fn result_type(&self, args: &[FieldRef]) -> Result<DataType>;

    /// One result for each row of a sorted partition.
    fn compute(&self, args: &[ArrayRef], rows: usize) -> Result<ArrayRef>;

    /// Calls that are spelled differently stay apart: DataFusion cannot plan two window functions
    /// that its own simplifier has made equal.
    fn call(self, args: Vec<Expr>, spelled: &str) -> Expr {
        let signature = Signature::user_defined(Volatility::Immutable);
        WindowUDF::new_from_impl(Function(Arc::new(self), signature, spelled.into())).call(args)
    }
}

/// How the call was spelled, if it is one of this task.
pub fn spelled<T: Task>(function: &WindowUDF) -> Option<&str> {
    let function: &dyn std::any::Any = &**function.inner();
    function.downcast_ref::<Function<T>>().map(|own| own.2.as_str())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Function<T>(Arc<T>, Signature, String);

impl<T: Task> WindowUDFImpl for Function<T> {
    fn name(&self) -> &str {
        T::NAME
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn coerce_types(&self, types: &[DataType]) -> EngineResult<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn field(&self, args: WindowUDFFieldArgs) -> EngineResult<FieldRef> {
        Ok(Field::new(args.name(), self.0.result_type(args.input_fields())?, true).into())
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> EngineResult<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(Evaluator(self.0.clone())))
    }
}

#[derive(Debug)]
struct Evaluator<T>(Arc<T>);

impl<T: Task> PartitionEvaluator for Evaluator<T> {
    fn evaluate_all(&mut self, args: &[ArrayRef], rows: usize) -> EngineResult<ArrayRef> {
        Ok(room::once(|| size::of_all(args), || self.0.compute(args, rows))?)
    }
}
