//! Beneath a ranking of which only the first rows of each key are kept, drops the rows that others
//! of their partition have already beaten. The window then sorts only the rest.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::HashMap;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};

use super::{Operator, OperatorNode, Partitions, Spell};
use crate::plan::frame::has_subquery;
use crate::spark::constant;
use crate::spark::ranking::Ranking;

/// A row is inserted among its key's leaders, which is slow if those are many.
const MOST_RANK: usize = 100;
/// What a partition holds before it passes its rows on and starts afresh.
const MOST_BYTES: usize = 64 << 20;
/// The bytes of an allocation and of what points to it.
const OVERHEAD: usize = 48;

pub fn keep_first_rows(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Filter(filter) = &node else { return Ok(Transformed::no(node)) };
        let ranking = Ranking::of(filter);
        let Some((ranking, operator)) =
            ranking.and_then(|it| FirstRows::new(&it).map(|op| (it, op)))
        else {
            return Ok(Transformed::no(node));
        };
        let (mut filter, mut window) = (filter.clone(), ranking.window.clone());
        let thinned = OperatorNode::new(Arc::unwrap_or_clone(window.input), Arc::new(operator))?;
        window.input = Arc::new(LogicalPlan::Extension(Extension { node: Arc::new(thinned) }));
        let window = Arc::new(LogicalPlan::Window(window));
        filter.input = match Arc::unwrap_or_clone(filter.input) {
            LogicalPlan::Projection(mut picked) => {
                picked.input = window;
                Arc::new(LogicalPlan::Projection(picked))
            }
            _ => window,
        };
        Ok(Transformed::yes(LogicalPlan::Filter(filter)))
    });
    Ok(rewritten?.data)
}

/// Values as bytes that compare as they do.
#[derive(Debug)]
struct Encoder {
    values: Vec<Arc<dyn PhysicalExpr>>,
    converter: RowConverter,
}

impl Encoder {
    fn new<'a>(
        values: impl Iterator<Item = (&'a Expr, SortOptions)>,
        input: &LogicalPlan,
    ) -> Option<Self> {
        let compiled = values.map(|(expr, options)| {
            (!expr.is_volatile() && !has_subquery(expr)).then_some(())?;
            let value = constant::compile(expr.clone(), Arc::clone(input.schema())).ok()?;
            let ty = value.data_type(input.schema().as_arrow()).ok()?;
            Some((value, SortField::new_with_options(ty, options)))
        });
        let (values, fields): (Vec<_>, Vec<_>) = compiled.collect::<Option<_>>()?;
        let converter = RowConverter::new(fields).ok().filter(|_| !values.is_empty())?;
        Some(Self { values, converter })
    }

    fn encode(&self, batch: &RecordBatch) -> Result<Rows> {
        let columns = self.values.iter().map(|it| it.evaluate(batch)?.into_array(batch.num_rows()));
        Ok(self.converter.convert_columns(&columns.collect::<Result<Vec<_>>>()?)?)
    }
}

#[derive(Clone, Debug)]
struct FirstRows {
    keys: Arc<Encoder>,
    order: Arc<Encoder>,
    most: usize,
    /// Whether rows that tie count as one.
    is_dense: bool,
}

impl FirstRows {
    fn new(ranking: &Ranking) -> Option<Self> {
        let Ranking { window, function, partition_by, order_by, most } = *ranking;
        let keys = partition_by.iter().map(|key| (key, SortOptions::default()));
        let order = order_by.iter().map(|it| (&it.expr, SortOptions::new(!it.asc, it.nulls_first)));
        Some(Self {
            most: Some(most).filter(|most| (1..=MOST_RANK).contains(most))?,
            keys: Arc::new(Encoder::new(keys, &window.input)?),
            order: Arc::new(Encoder::new(order, &window.input)?),
            is_dense: function == "dense_rank",
        })
    }
}

impl Operator for FirstRows {
    fn title(&self, _: Spell) -> Option<String> {
        Some(format!("Drop rows beyond the first {} of their key", self.most))
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        let own = self.clone();
        Ok(Box::new(move |partition, context| {
            let consumer = MemoryConsumer::new("first rows").with_can_spill(true);
            let memory = consumer.register(context.memory_pool());
            let input = Some(input.execute(partition, context)?);
            let partition = Partition { own: own.clone(), input, memory, pays: true };
            let lots = stream::try_unfold(partition, async |mut partition| -> Result<_> {
                let lot = partition.next_lot().await?;
                Ok(lot.map(|batches| (stream::iter(batches.into_iter().map(Ok)), partition)))
            });
            Ok(Box::pin(RecordBatchStreamAdapter::new(output.clone(), lots.try_flatten())))
        }))
    }
}

struct Partition {
    own: FirstRows,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    memory: MemoryReservation,
    /// False once a lot has lost too few of its rows.
    pays: bool,
}

impl Partition {
    /// Reads as much as memory allows, and gives the rows that lead among those.
    async fn next_lot(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let Some(input) = &mut self.input else { return Ok(None) };
        if !self.pays {
            self.memory.free();
            return Ok(input.try_next().await?.map(|batch| vec![batch]));
        }
        let (mut leaders, mut held, mut read) = (Leaders::default(), Vec::new(), 0);
        loop {
            let Some(batch) = input.try_next().await? else {
                self.input = None;
                break;
            };
            read += batch.num_rows();
            let batch = self.own.sift(&batch, |key, order| leaders.enter(key, order, &self.own))?;
            leaders.bytes += batch.get_array_memory_size();
            held.push(batch);
            if leaders.bytes > MOST_BYTES || self.memory.try_resize(leaders.bytes).is_err() {
                break;
            }
        }
        for batch in &mut held {
            *batch = self.own.sift(batch, |key, order| leaders.has(key, order))?;
        }
        held.retain(|batch| batch.num_rows() > 0);
        self.pays = held.iter().map(RecordBatch::num_rows).sum::<usize>() <= read / 4 * 3;
        Ok(Some(held))
    }
}

impl FirstRows {
    /// The rows that pass a test of their key and order.
    fn sift(
        &self,
        batch: &RecordBatch,
        mut test: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<RecordBatch> {
        let (keys, orders) = (self.keys.encode(batch)?, self.order.encode(batch)?);
        let passed = keys.iter().zip(&orders).map(|(key, order)| test(key.data(), order.data()));
        Ok(filter_record_batch(batch, &BooleanArray::from(passed.collect::<Vec<_>>()))?)
    }
}

#[derive(Default)]
struct Leaders {
    /// The first places in each key's order, sorted.
    places: HashMap<Box<[u8]>, Vec<Box<[u8]>>>,
    /// With those of the rows that are held. It never falls.
    bytes: usize,
}

impl Leaders {
    /// Whether the row takes or shares one of its key's places.
    fn enter(&mut self, key: &[u8], order: &[u8], ranking: &FirstRows) -> bool {
        let Some(places) = self.places.get_mut(key) else {
            self.bytes += key.len() + order.len() + 3 * OVERHEAD;
            self.places.insert(key.into(), vec![order.into()]);
            return true;
        };
        let at = places.partition_point(|place| **place <= *order);
        let ties = at > 0 && *places[at - 1] == *order;
        if at < ranking.most && !(ties && ranking.is_dense) {
            let freed = if places.len() == ranking.most { places.pop() } else { None };
            self.bytes +=
                freed.map_or(order.len() + OVERHEAD, |it| order.len().saturating_sub(it.len()));
            places.insert(at, order.into());
        }
        ties || at < ranking.most
    }

    /// Whether a row that has entered is still among the first.
    fn has(&self, key: &[u8], order: &[u8]) -> bool {
        self.places.get(key).and_then(|places| places.last()).is_some_and(|last| *order <= **last)
    }
}
