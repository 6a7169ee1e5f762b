//! From a resolved frame to its rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::frame::Frame;
use super::resolver::Resolver;
use super::{Rows, stage};
use crate::error::{Error, Result};
use crate::postgres;
use crate::spark::value::Value;

impl Resolver<'_> {
    pub fn optimize(&self, frame: &Frame) -> Result<LogicalPlan> {
        self.optimize_plan(&stage::drop_unseen(frame.output()?)?.data)
    }

    fn optimize_plan(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        postgres::push_down(self.state().optimize(plan)?, self.state())
    }

    pub fn physical(&self, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        self.wait(self.state().query_planner().create_physical_plan(optimized, self.state()))
    }

    pub fn run(&self, frame: Frame) -> Result<Rows> {
        let plan = stage::gather(self.physical(&self.optimize(&frame)?)?)?;
        let batches = execute_stream(plan, self.state().task_ctx())?.map_err(Error::from).boxed();
        Ok(Rows { fields: frame.fields(), batches })
    }

    /// Runs a frame as the partitions that it has. They must all be read at the same time.
    pub fn run_partitions(
        &self,
        frame: &Frame,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let plan = self.physical(&self.optimize_plan(&frame.output()?)?)?;
        let streams =
            execute_stream_partitioned(stage::keep_order(plan)?, self.state().task_ctx())?;
        Ok(streams.into_iter().map(|stream| stream.map_err(Error::from).boxed()).collect())
    }

    /// Runs a frame whose result is small and is needed to go on resolving.
    pub fn collect(&self, frame: Frame) -> Result<Vec<Vec<Value>>> {
        let batches: Vec<_> = self.wait(self.run(frame)?.batches.try_collect())?;
        let rows = batches.iter().flat_map(|batch| {
            (0..batch.num_rows()).map(|row| Value::read_row(batch.columns(), row))
        });
        rows.collect()
    }
}
