//! `repartition`, `coalesce` and `tail`.

use std::collections::VecDeque;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;

use super::order::row_count;
use crate::error::{Error, Result};
use crate::functions::one_zero;
use crate::plan::expression::{Item, Names, SortKey};
use crate::plan::frame::Frame;
use crate::plan::operator::{Coalesce, Ranges, SortWithin, partition_count};
use crate::plan::resolver::Resolver;
use crate::spark::types::Type;

impl Resolver<'_> {
    pub(super) fn repartition(&self, message: &pb::Repartition) -> Result<Frame> {
        let (frame, count) =
            (self.input(&message.input)?, partition_count(message.num_partitions)?);
        if message.shuffle() && count > 1 {
            self.shuffle(frame, None, count)
        } else {
            frame.with_operator(Coalesce(count))
        }
    }

    /// With no count, Spark merges small partitions; one partition also keeps equal keys together.
    pub(super) fn repartition_by(&self, message: &pb::RepartitionByExpression) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let names = Names { reach_back: true, ..Names::of(&frame) };
        let keys: Vec<_> =
            message.partition_exprs.iter().map(|key| self.expression(key, names)).try_collect()?;
        let count = partition_count(message.num_partitions.unwrap_or(1))?;
        let kinds =
            message.partition_exprs.iter().filter_map(|key| key.expr_type.as_ref()).collect_vec();
        let target = match kinds[..] {
            _ if count == 1 => return frame.with_operator(Coalesce(1)),
            [] => return self.shuffle(frame, None, count),
            [ExprType::DirectShufflePartitionId(_)] => self.cast(keys[0].clone(), &Type::Long)?,
            [ExprType::SortOrder(_), ..] => {
                let order = kinds.iter().map(|kind| match kind {
                    ExprType::SortOrder(order) => self.sort_key(order, names),
                    _ => Err(Error::invalid("repartitionByRange needs an order for every column.")),
                });
                let order = order.try_collect()?;
                return self.by_range(frame, order, count);
            }
            _ => self.cast(self.invoke("hash", keys)?, &Type::Long)?,
        };
        let items =
            frame.columns.iter().map(Item::from).chain([target.clone().into()]).collect_vec();
        let mut frame = self.select(frame.carry(&target.expr)?, items)?;
        let target = frame.columns.pop();
        self.shuffle(frame, target, count)
    }

    fn by_range(&self, mut frame: Frame, keys: Vec<SortKey>, count: usize) -> Result<Frame> {
        let mut items = frame.columns.iter().map(Item::from).collect_vec();
        let shown = items.len();
        for key in &keys {
            frame = frame.carry(&key.value.expr)?;
            items.push(one_zero(key.value.clone()).into());
        }
        let mut frame = self.select(frame, items)?;
        let columns = frame.columns.split_off(shown);
        let order = columns.iter().zip(&keys);
        let order = order.map(|(column, key)| column.expr().sort(key.ascending, key.nulls_first));
        let order = SortWithin::by(&order.collect_vec());
        let order = order.ok_or_else(|| Error::internal("A range's key is no column."))?;
        frame.with_operator(Ranges { order, count })
    }

    pub(super) fn tail(&self, message: &pb::Tail) -> Result<Frame> {
        let wanted = row_count("tail", message.limit.into())? as usize;
        let mut result = self.run(self.input(&message.input)?)?;
        let (mut kept, mut rows) = (VecDeque::<RecordBatch>::new(), 0);
        while let Some(batch) = self.wait(result.batches.try_next())? {
            rows += batch.num_rows();
            kept.push_back(batch);
            while rows > wanted
                && let Some(first) = kept.pop_front()
            {
                let dropped = first.num_rows().min(rows - wanted);
                rows -= dropped;
                if dropped < first.num_rows() {
                    kept.push_front(first.slice(dropped, first.num_rows() - dropped));
                }
            }
        }
        let batches = kept.iter().map(|batch| (batch.columns().to_vec(), batch.num_rows()));
        self.in_memory(result.fields, vec![batches.collect()])
    }
}
