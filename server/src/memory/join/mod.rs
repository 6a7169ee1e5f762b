//! Joins that spill.
//!
//! DataFusion's joins hold their left side in memory. Past the limit its hash and cross joins fail,
//! and its nested-loop join can repeat the rows of an outer join. Here the left side is read
//! first, while the pool grants memory. If it fits, DataFusion's join runs on it as planned. If
//! not, both sides are divided into [`buckets`] on disk, which are joined in [`passes`]. The choice
//! rests on no estimate, and is made before the first row is sent.

mod buckets;
mod held;
mod passes;
mod shape;

use std::fmt;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, TryFutureExt, TryStreamExt};
use itertools::Itertools;
use parking_lot::Mutex;

use self::buckets::Buckets;
use self::held::{Held, source};
use self::shape::Join;
use super::Stored;
use crate::batch::join::SizedJoin;
use crate::batch::size::Width;

type Plan = Arc<dyn ExecutionPlan>;
type Reading = Shared<BoxFuture<'static, Result<Left, Arc<DataFusionError>>>>;

/// Wraps the node if it is a join.
pub fn spilling(node: Plan) -> Plan {
    match Join::of(&node) {
        Some(join) => Arc::new(SpillingJoin { join, left: Mutex::default() }),
        None => node,
    }
}

/// The join that the node wraps, if it is such a wrapper.
pub fn wrapped(node: &Plan) -> Option<&Plan> {
    node.downcast_ref::<SpillingJoin>().map(|own| &own.join.plan)
}

struct SpillingJoin {
    join: Join,
    /// Is started by the first partition, and awaited by all.
    left: Mutex<Option<Reading>>,
}

#[derive(Clone)]
enum Left {
    /// The join, with its left side at hand.
    Fits(SizedJoin),
    /// For each of its partitions.
    Spilled(Arc<[Buckets]>),
}

enum Partition {
    Held(Held),
    Spilled(Buckets),
}

async fn read_partition(join: Join, number: usize, context: Arc<TaskContext>) -> Result<Partition> {
    let mut held = Held::new(&context);
    let mut batches = join.left.execute(number, context)?;
    while let Some(batch) = batches.try_next().await? {
        if !held.add(&Stored::Memory(batch.clone())) {
            let mut buckets = Partition::Held(held).spill(&join)?;
            buckets.add(&batch)?;
            buckets.add_all(batches).await?;
            return Ok(Partition::Spilled(buckets));
        }
    }
    Ok(Partition::Held(held))
}

async fn read_left(join: Join, context: Arc<TaskContext>) -> Result<Left> {
    let tasks = (0..join.left.output_partitioning().partition_count()).map(|number| {
        let task = SpawnedTask::spawn(read_partition(join.clone(), number, context.clone()));
        task.join_unwind().map(|end| end.map_err(|e| DataFusionError::ExecutionJoin(e.into()))?)
    });
    let partitions = try_join_all(tasks).await?;
    if partitions.iter().any(|partition| matches!(partition, Partition::Spilled(_))) {
        return partitions
            .into_iter()
            .map(|part| part.spill(&join))
            .try_collect()
            .map(Left::Spilled);
    }
    let schema = join.left.schema();
    let held = partitions.into_iter().filter_map(|partition| match partition {
        Partition::Held(held) => Some(held),
        Partition::Spilled(_) => None,
    });
    let held = held.collect_vec();
    let batches = held.iter().flat_map(|held| &held.batches).map(Stored::load);
    let width = Width::of_batches(batches.collect::<Result<Vec<_>, _>>()?.iter());
    let left = source(&schema, held.into_iter().map(|held| held.stream(&schema)))?;
    SizedJoin::new(join.plan, (left, width), join.right, context).await.map(Left::Fits)
}

impl Partition {
    fn spill(self, join: &Join) -> Result<Buckets> {
        match self {
            Self::Spilled(buckets) => Ok(buckets),
            Self::Held(held) => {
                let mut buckets = Buckets::new(join.keys().0);
                held.batches.iter().try_for_each(|batch| buckets.add(&batch.load()?))?;
                Ok(buckets)
            }
        }
    }
}

impl ExecutionPlan for SpillingJoin {
    fn name(&self) -> &str {
        self.join.plan.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.join.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.join.plan.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.join.plan.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        replace_children_if_necessary(self.join.plan.clone(), children).map(spilling)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.join.plan.clone().reset_state().map(spilling)
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let join = self.join.clone();
        let start = || read_left(join.clone(), context.clone()).map_err(Arc::new).boxed().shared();
        let left = self.left.lock().get_or_insert_with(start).clone();
        let batches = async move {
            match left.await.map_err(DataFusionError::Shared)? {
                Left::Fits(join) => join.execute(part, context).await,
                Left::Spilled(left) => passes::run(join, &left, part, context).await,
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten_stream())))
    }
}

impl fmt::Debug for SpillingJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.join.plan.fmt(f)
    }
}

impl DisplayAs for SpillingJoin {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.join.plan.fmt_as(format, f)
    }
}
