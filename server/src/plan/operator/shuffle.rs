//! The partitions that `repartition` and `coalesce` ask for, and sorts within them.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{ScalarValue, SplitPoint};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, ident, lit};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr, RangePartitioning};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use itertools::Itertools;

use super::gather::concatenate;
use super::{Operator, OperatorNode, Partitions, Spell};
use crate::memory;
use crate::plan::explain::sort_key;
use crate::plan::frame::{Column, Frame};
use crate::plan::resolver::Resolver;

impl Resolver<'_> {
    /// Sends each row to the partition `target` modulo `count`, or deals the rows out in turn.
    pub fn shuffle(
        &self,
        frame: Frame,
        target: Option<Column>,
        count: usize,
    ) -> crate::error::Result<Frame> {
        let Some(target) = target else { return frame.with_operator(Deal(count)) };
        let (modulus, column) = (lit(count as i64), self.scratch("partition"));
        let remainder = (target.expr() % modulus.clone() + modulus.clone()) % modulus;
        let frame = frame.extend([(column.clone(), remainder)])?;
        frame.with_operator(Shuffle { column: column.id.to_string(), target: target.expr(), count })
    }
}

/// Drops the operators that only arrange partitions wherever nothing above looks at partitions. They
/// would cost time, and keep filters from reaching the source.
#[recursive::recursive]
pub fn drop_unseen(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    use datafusion::common::tree_node::TreeNode;
    if let Some(node) = OperatorNode::of(&plan) {
        return match node.operator.only_arranges() {
            true => Ok(Transformed::yes(drop_unseen(node.input.clone())?.data)),
            false => Ok(Transformed::no(plan)),
        };
    }
    plan.map_children(drop_unseen)
}

/// Joins neighbouring partitions until there are at most this many.
#[derive(Debug)]
pub struct Coalesce(pub usize);

impl Operator for Coalesce {
    fn title(&self, _: Spell) -> Option<String> {
        Some(format!("Coalesce into {}", self.0))
    }

    fn partitions(&self, input: usize) -> usize {
        input.min(self.0)
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn only_arranges(&self) -> bool {
        true
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, _: SchemaRef) -> Result<Partitions> {
        let from = input.output_partitioning().partition_count();
        let to = self.partitions(from);
        Ok(Box::new(move |n, context| {
            Ok(concatenate(input.clone(), n * from / to..(n + 1) * from / to, context))
        }))
    }
}

#[derive(Debug)]
struct Shuffle {
    column: String,
    /// What the column is computed from.
    target: Expr,
    count: usize,
}

impl Operator for Shuffle {
    fn title(&self, spell: Spell) -> Option<String> {
        Some(format!("Repartition into {} by {}", self.count, spell(&self.target)))
    }

    fn shuffles(&self) -> bool {
        true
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
        vec![self.column.clone()]
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, _: SchemaRef) -> Result<Partitions> {
        let key = PhysicalSortExpr::new_default(col(&self.column, &input.schema())?);
        let cuts = (1..self.count as i64).map(|n| SplitPoint::new(vec![ScalarValue::from(n)]));
        let ranges = RangePartitioning::try_new([key].into(), cuts.collect())?;
        let exchange = RepartitionExec::try_new(input, Partitioning::Range(ranges))?;
        let exchange = memory::bounded(Arc::new(exchange));
        Ok(Box::new(move |partition, context| exchange.execute(partition, context)))
    }
}

/// Gives each of this many partitions an equal share of every batch.
#[derive(Debug)]
struct Deal(usize);

impl Operator for Deal {
    fn title(&self, _: Spell) -> Option<String> {
        Some(format!("Repartition into {}", self.0))
    }

    fn shuffles(&self) -> bool {
        true
    }

    fn partitions(&self, _: usize) -> usize {
        self.0
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn only_arranges(&self) -> bool {
        true
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, _: SchemaRef) -> Result<Partitions> {
        let slices =
            super::exec::OperatorExec::plan(input, Arc::new(Slice(self.0)), Default::default());
        let exchange = RepartitionExec::try_new(slices, Partitioning::RoundRobinBatch(self.0))?;
        let exchange = memory::bounded(Arc::new(exchange));
        Ok(Box::new(move |partition, context| exchange.execute(partition, context)))
    }
}

/// Cuts each batch into at most this many.
#[derive(Debug)]
struct Slice(usize);

impl Operator for Slice {
    fn start(&self, input: Arc<dyn ExecutionPlan>, output: SchemaRef) -> Result<Partitions> {
        use futures::{TryStreamExt, stream};
        let count = self.0;
        Ok(Box::new(move |partition, context| {
            let slices = input.execute(partition, context)?.map_ok(move |batch| {
                let (rows, parts) = (batch.num_rows(), count.min(batch.num_rows()));
                let cut = move |n: usize| n * rows / parts;
                stream::iter((0..parts).map(move |n| Ok(batch.slice(cut(n), cut(n + 1) - cut(n)))))
            });
            let adapter = datafusion::physical_plan::stream::RecordBatchStreamAdapter::new;
            Ok(Box::pin(adapter(output.clone(), slices.try_flatten())))
        }))
    }
}

/// Sorts each partition by itself.
#[derive(Debug)]
pub struct SortWithin(Vec<(String, SortOptions)>);

impl SortWithin {
    /// Gives nothing unless every key is a column.
    pub fn by(keys: &[SortExpr]) -> Option<Self> {
        let key = |key: &SortExpr| {
            Some((key.expr.try_as_col()?.name.clone(), SortOptions::new(!key.asc, key.nulls_first)))
        };
        keys.iter().map(key).collect::<Option<_>>().map(Self)
    }

    pub(super) fn keys(&self, spell: Spell) -> String {
        self.0.iter().map(|(name, order)| sort_key(&spell(&ident(name)), *order)).join(", ")
    }

    /// Its order, and the plan that puts each partition in it.
    pub(super) fn sort(
        &self,
        input: Arc<dyn ExecutionPlan>,
    ) -> Result<(LexOrdering, Arc<dyn ExecutionPlan>)> {
        let key = |(name, options): &(String, _)| {
            Ok(PhysicalSortExpr::new(col(name, &input.schema())?, *options))
        };
        let order = LexOrdering::new(self.0.iter().map(key).collect::<Result<Vec<_>>>()?);
        let order = order.ok_or_else(|| crate::error::Error::internal("A sort has no keys."))?;
        let sort = SortExec::new(order.clone(), input).with_preserve_partitioning(true);
        Ok((order, memory::bounded(Arc::new(sort))))
    }
}

impl Operator for SortWithin {
    fn title(&self, spell: Spell) -> Option<String> {
        Some(format!("Sort each partition by {}", self.keys(spell)))
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn needs(&self) -> Vec<String> {
        self.0.iter().map(|(name, _)| name.clone()).collect()
    }

    fn start(&self, input: Arc<dyn ExecutionPlan>, _: SchemaRef) -> Result<Partitions> {
        let (_, sorted) = self.sort(input)?;
        Ok(Box::new(move |partition, context| sorted.execute(partition, context)))
    }
}
