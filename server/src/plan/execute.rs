//! From a resolved frame to its rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::frame::Frame;
use super::null_safe_join::hash_null_safe_joins;
use super::python::call_python_in_steps;
use super::resolver::Resolver;
use super::reuse::reuse_parts;
use super::{Profile, Rows, operator, optimizer};
use crate::error::{Error, Result};
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::{cluster, postgres};

/// Up to these sizes, a join gives its small side's keys to the scan of its large side as a list.
const MOST_KEYS: usize = 10_000;
const MOST_KEY_BYTES: usize = 1 << 20;

impl Resolver<'_> {
    pub fn optimize(&self, frame: &Frame) -> Result<LogicalPlan> {
        self.optimize_plan(&operator::drop_unseen(frame.output()?)?.data)
    }

    fn optimize_plan(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let optimized =
            hash_null_safe_joins(optimizer::optimize(plan, self.state())?, self.state())?;
        let (model, state) = (&postgres::Model::new(&optimized), self.state());
        let finish = |plan| postgres::push_down(optimizer::by_cost(plan, model)?, state, model);
        // Workers cannot read what the server holds.
        match self.session.engine.workers {
            Some(_) => finish(optimized),
            None => reuse_parts(optimized, model, state, finish),
        }
    }

    pub fn physical(&self, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let has_workers = self.session.engine.workers.is_some();
        let plan =
            operator::group_distinct_values(call_python_in_steps(optimized.clone())?, has_workers)?;
        // Workers can take a ranking only as it is.
        let plan = if has_workers { plan } else { operator::keep_first_rows(plan)? };
        self.keep_planning(self.state().query_planner().create_physical_plan(&plan, self.state()))
    }

    /// Gives workers their parts of a plan whose order is settled.
    fn distributed(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let engine = &self.session.engine;
        match &engine.workers {
            Some(workers) => cluster::spread(plan, workers, &self.job.scope, engine.memory.limit),
            None => Ok(plan),
        }
    }

    /// The plan that `explain()` shows.
    pub fn explained(&self, optimized: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = self.physical(optimized)?;
        match self.session.engine.workers {
            Some(_) => self.distributed(operator::gather(plan)?),
            None => Ok(plan),
        }
    }

    fn context(&self) -> Arc<TaskContext> {
        let mut config = self.state().config().clone();
        let options = &mut config.options_mut().optimizer;
        options.hash_join_inlist_pushdown_max_distinct_values = MOST_KEYS;
        options.hash_join_inlist_pushdown_max_size = MOST_KEY_BYTES;
        Arc::new(TaskContext::from(self.state()).with_session_config(config))
    }

    pub fn run(&self, frame: Frame) -> Result<Rows> {
        let _planning = self.job.profile.as_deref().map(Profile::planning);
        let _snapshot = self.job.scope.keep_snapshot();
        self.run_optimized(&frame, &self.optimize(&frame)?)
    }

    /// The caller keeps the snapshot.
    pub fn run_optimized(&self, frame: &Frame, optimized: &LogicalPlan) -> Result<Rows> {
        let plan = self.distributed(operator::gather(self.physical(optimized)?)?)?;
        let plan = self.metered(plan, frame)?;
        let batches = execute_stream(plan, self.context())?.map_err(Error::from).boxed();
        Ok(Rows { fields: frame.fields(), batches })
    }

    /// Runs a frame as the partitions that it has. They must all be read at the same time.
    pub fn run_partitions(
        &self,
        frame: &Frame,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let _planning = self.job.profile.as_deref().map(Profile::planning);
        let _snapshot = self.job.scope.keep_snapshot();
        let plan = self.physical(&self.optimize_plan(&frame.output()?)?)?;
        let plan = self.distributed(operator::keep_order(plan)?)?;
        let streams = execute_stream_partitioned(self.metered(plan, frame)?, self.context())?;
        Ok(streams.into_iter().map(|stream| stream.map_err(Error::from).boxed()).collect())
    }

    /// A frame of one row, with the number of partitions that a function of this one would be given.
    pub fn partition_count(&self, frame: Frame) -> Result<Frame> {
        let _snapshot = self.job.scope.keep_snapshot();
        let plan = self.physical(&self.optimize(&self.number_rows(frame)?.0)?)?;
        let count = Value::Int(plan.properties().partitioning.partition_count() as i64);
        self.rows(vec![Field::new("partitions", Type::Long, false)], &[vec![count]])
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
