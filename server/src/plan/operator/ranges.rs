//! `repartitionByRange`: sorts all the rows, and cuts them into partitions of about equal size.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::BooleanBufferBuilder;
use arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, TryFutureExt, TryStreamExt, stream};
use itertools::Itertools;

use super::{Operator, Partitions, SortWithin, Spell};
use crate::memory::{self, Boundaries, Store, Stored};

#[derive(Debug)]
pub struct Ranges {
    pub order: SortWithin,
    pub count: usize,
}

impl Operator for Ranges {
    fn title(&self, spell: Spell) -> Option<String> {
        Some(format!("Repartition into {} ranges of {}", self.count, self.order.keys(spell)))
    }

    fn partitions(&self, _: usize) -> usize {
        self.count
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn only_arranges(&self) -> bool {
        true
    }

    fn needs(&self) -> Vec<String> {
        self.order.needs()
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        let (order, sorted) = self.order.sort(input)?;
        let sorted = memory::bounded(Arc::new(SortPreservingMergeExec::new(order.clone(), sorted)));
        let (count, shared) = (self.count, std::sync::OnceLock::new());
        Ok(Box::new(move |part, context| {
            let start = || {
                let rows = Sorted::read(sorted.clone(), order.clone(), count, context);
                rows.map_ok(Arc::new).map_err(Arc::new).boxed().shared()
            };
            let batches = shared.get_or_init(start).clone().map_err(DataFusionError::Shared);
            let batches = batches.map_ok(move |all| {
                stream::iter(all.slices(part).into_iter().map(move |(batch, rows)| {
                    Ok(all.batches[batch].load()?.slice(rows.start, rows.len()))
                }))
            });
            let batches = batches.try_flatten_stream();
            Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(output.clone(), batches))))
        }))
    }
}

struct Sorted {
    batches: Vec<Stored>,
    /// The first row of each batch and of each partition. Both end with the number of rows.
    starts: Vec<usize>,
    cuts: Vec<usize>,
    _store: Store,
}

impl Sorted {
    async fn read(
        plan: Arc<dyn ExecutionPlan>,
        order: LexOrdering,
        count: usize,
        context: Arc<TaskContext>,
    ) -> Result<Self> {
        let consumer = MemoryConsumer::new("repartitionByRange").with_can_spill(true);
        let mut store = Store::new(consumer.register(context.memory_pool()));
        let keys = order.iter().map(|key| key.expr.clone()).collect_vec();
        let (mut boundaries, mut is_boundary) =
            (Boundaries::default(), BooleanBufferBuilder::new(0));
        let (mut batches, mut starts, mut rows) = (Vec::new(), vec![0], 0);
        let mut input = plan.execute(0, context)?;
        while let Some(batch) = input.try_next().await? {
            if batch.num_rows() == 0 {
                continue;
            }
            is_boundary.append_n(batch.num_rows(), false);
            for row in boundaries.find(&keys, &batch)? {
                is_boundary.set_bit(rows + row, true);
            }
            rows += batch.num_rows();
            starts.push(rows);
            batches.push(store.add(batch)?);
        }
        // Rows with equal keys stay with the first of them.
        let (is_boundary, mut cuts) = (is_boundary.finish(), vec![0]);
        let mut later = is_boundary.set_indices().peekable();
        for part in 1..=count {
            let even = part * (rows / count) + part.min(rows % count);
            while later.next_if(|row| *row < even).is_some() {}
            cuts.push(later.peek().copied().unwrap_or(rows));
        }
        Ok(Self { batches, starts, cuts, _store: store })
    }

    /// The batches that hold a partition's rows, and which of their rows those are.
    fn slices(&self, part: usize) -> Vec<(usize, Range<usize>)> {
        let (from, to) = (self.cuts[part], self.cuts[part + 1]);
        let first = self.starts.partition_point(|start| *start <= from) - 1;
        let slice = |batch: usize| {
            let (start, end) = (self.starts[batch], self.starts[batch + 1]);
            (batch, from.max(start) - start..to.min(end).saturating_sub(start))
        };
        (first..self.batches.len()).map(slice).take_while(|(_, rows)| !rows.is_empty()).collect()
    }
}
