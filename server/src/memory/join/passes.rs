//! Joins two sides that are on disk, bucket by bucket, with DataFusion's own join.
//!
//! A bucket may still be too large, as when most rows have one key, or there is no key. But the result for a row of a
//! join's preserved side depends on no other row of that side. So that side is taken in parts that
//! fit, and each part meets the whole of the other.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

use super::Plan;
use super::buckets::Buckets;
use super::held::{Held, source};
use super::shape::Join;
use crate::batch::join::narrowed;
use crate::batch::size::Width;
use crate::memory::{Replay, Stored};

type Batches = SendableRecordBatchStream;

fn preserves_right(kind: JoinType) -> bool {
    use JoinType::*;
    matches!(kind, Right | RightSemi | RightAnti | RightMark)
}

/// One partition of the join's result.
pub async fn run(
    join: Join,
    left: &[Buckets],
    partition: usize,
    context: Arc<TaskContext>,
) -> Result<Batches> {
    let plan = &join.plan;
    let (left, from_right) = match join.kind {
        _ if join.is_partitioned() => (left.get(partition), partition..partition + 1),
        kind if kind == JoinType::Inner || preserves_right(kind) => {
            (left.first(), partition..partition + 1)
        }
        // What becomes of a left row depends on all partitions, so the first does all the work.
        _ if partition == 0 => (left.first(), 0..plan.output_partitioning().partition_count()),
        _ => (None, 0..0),
    };
    let mut right = Buckets::new(join.keys().1);
    let streams = from_right.map(|number| join.right.execute(number, context.clone()));
    let merged = stream::SelectAll::from_iter(streams.collect::<Result<Vec<_>>>()?);
    right.add_all(Box::pin(RecordBatchStreamAdapter::new(join.right.schema(), merged))).await?;

    let side = |input: &Plan, batches: &[Stored]| Replay {
        schema: input.schema(),
        batches: batches.into(),
    };
    let pairs = left.into_iter().flat_map(|left| &left.buckets).zip(&right.buckets);
    let pairs: Vec<_> = (pairs.map(|(left, right)| Pair {
        join: join.clone(),
        left: side(&join.left, left),
        right: side(&join.right, right),
        context: context.clone(),
    }))
    .collect();
    let batches = stream::iter(pairs).map(Pair::joined).try_flatten();
    let batches = Box::pin(RecordBatchStreamAdapter::new(plan.schema(), batches)) as _;
    let mut result = source(&plan.schema(), [batches])?;
    // The plan above may rely on the right side's order, which buckets do not keep.
    if let Some(order) = plan.output_ordering() {
        result = crate::memory::bounded(Arc::new(SortExec::new(order.clone(), result)));
    }
    if let Some(rows) = plan.fetch() {
        result = Arc::new(LocalLimitExec::new(result, rows));
    }
    result.execute(0, context)
}

/// The same bucket of both sides.
#[derive(Clone)]
struct Pair {
    join: Join,
    left: Replay,
    right: Replay,
    context: Arc<TaskContext>,
}

impl Pair {
    fn joined(self) -> Result<Batches> {
        let kind = self.join.kind;
        let held = Held::first_of(&self.left.batches, &self.context);
        if held.batches.len() == self.left.batches.len() {
            return self.pass(kind, held.stream(&self.left.schema), self.right.stream(), false);
        }
        drop(held);
        if kind != JoinType::Full {
            return Ok(self.in_parts(kind, self.join.plan.schema()));
        }
        let unmatched = self.in_parts(JoinType::RightAnti, self.right.schema.clone());
        let none = Held::new(&self.context).stream(&self.left.schema);
        let (padded, schema) = (self.pass(kind, none, unmatched, false)?, self.join.plan.schema());
        let both = self.in_parts(JoinType::Left, schema.clone()).chain(padded);
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, both)))
    }

    fn in_parts(&self, kind: JoinType, schema: SchemaRef) -> Batches {
        let (pair, swapped, mut done) = (self.clone(), preserves_right(kind), 0);
        let passes = std::iter::from_fn(move || {
            let Self { left, right, context, .. } = &pair;
            let side = if swapped { right } else { left };
            let rest = side.batches.get(done..).filter(|rest| !rest.is_empty())?;
            let held = Held::first_of(rest, context);
            done += held.batches.len();
            let part = held.stream(&side.schema);
            let (left, right) =
                if swapped { (left.stream(), part) } else { (part, right.stream()) };
            Some(pair.pass(kind, left, right, swapped))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, stream::iter(passes).try_flatten()))
    }

    fn pass(
        &self,
        kind: JoinType,
        left: Batches,
        right: Batches,
        swapped: bool,
    ) -> Result<Batches> {
        let width = |side: &Replay| {
            let each = side.batches.iter().map(|batch| batch.bytes() / batch.rows().max(1));
            Width::even(each.max().unwrap_or_default())
        };
        let width = width(&self.left) + width(&self.right);
        let (right, context) = narrowed(right, self.context.clone(), width);
        let left = source(&self.left.schema, [left])?;
        let right = source(&self.right.schema, [right])?;
        self.join.over(kind, left, right, swapped)?.execute(0, context)
    }
}
