//! `row_number`, `rank` and `dense_rank`, counted as the sorted rows pass. They hold no rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowExpr};
use datafusion::physical_plan::{ExecutionPlan, InputOrderMode};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::{Boundaries, definition};
use crate::memory::Batches;

#[derive(Clone, Copy)]
enum Kind {
    Number,
    Rank,
    Dense,
}

pub struct Ranks {
    kind: Kind,
    order: Vec<PhysicalExprRef>,
    peers: Boundaries,
    /// The rows so far in the partition, and the result of the last.
    rows: u64,
    last: u64,
}

impl Ranks {
    pub fn of(function: &dyn WindowExpr) -> Option<Self> {
        let order = || function.order_by().iter().map(|key| key.expr.clone()).collect();
        let (kind, order) = match definition(function)?.name() {
            "row_number" => (Kind::Number, Vec::new()),
            "rank" => (Kind::Rank, order()),
            "dense_rank" => (Kind::Dense, order()),
            _ => return None,
        };
        Some(Self { kind, order, peers: Boundaries::default(), rows: 0, last: 0 })
    }

    /// The results for the next rows. New partitions begin at `starts`.
    pub fn next(&mut self, batch: &RecordBatch, starts: &[usize]) -> Result<ArrayRef> {
        let mut starts = starts.iter().copied().peekable();
        let mut changes = self.peers.find(&self.order, batch)?.into_iter().peekable();
        let results = (0..batch.num_rows()).map(|row| {
            if starts.next_if_eq(&row).is_some() {
                (self.rows, self.last) = (0, 0);
            }
            self.rows += 1;
            let differs = changes.next_if_eq(&row).is_some() || self.rows == 1;
            self.last = match (self.kind, differs) {
                (Kind::Number, _) | (Kind::Rank, true) => self.rows,
                (Kind::Dense, true) => self.last + 1,
                _ => self.last,
            };
            self.last
        });
        Ok(Arc::new(UInt64Array::from_iter_values(results)))
    }
}

pub fn only_ranks(window: &BoundedWindowAggExec) -> bool {
    window.input_order_mode == InputOrderMode::Sorted
        && window.window_expr().iter().all(|function| Ranks::of(&**function).is_some())
}

/// Runs a step that has [`only_ranks`].
pub fn rank(
    window: &BoundedWindowAggExec,
    part: usize,
    context: Arc<TaskContext>,
) -> Result<Batches> {
    let (functions, schema) = (window.window_expr(), window.schema());
    let keys = functions.first().map_or(Vec::new(), |function| function.partition_by().to_vec());
    let mut all = functions.iter().filter_map(|function| Ranks::of(&**function)).collect_vec();
    let mut partitions = Boundaries::default();
    let extend = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let (starts, mut columns) = (partitions.find(&keys, &batch)?, batch.columns().to_vec());
        for ranks in &mut all {
            columns.push(ranks.next(&batch, &starts)?);
        }
        Ok(RecordBatch::try_new(schema.clone(), columns)?)
    };
    let input = window.input().execute(part, context)?;
    Ok(input.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).map(extend).boxed())
}
