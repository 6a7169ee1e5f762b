//! Relations that choose and order rows: filter, sort, limit and offset.

use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::relation::RelType;

use super::aggregate::is_aggregate;
use super::block::{Block, is_window};
use crate::error::{Error, Result};
use crate::plan::expression::{Item, Names, SortKey};
use crate::plan::frame::{Frame, contains};
use crate::plan::resolver::{Resolver, required};
use crate::spark::typed::Typed;

pub const NOT_BOOLEAN: &str = "DATATYPE_MISMATCH.FILTER_NOT_BOOLEAN";

impl Resolver<'_> {
    pub(super) fn filter(&self, message: &pb::Filter) -> Result<Frame> {
        let condition = required(message.condition.as_ref(), "a condition")?;
        let frame = self.input(&message.input)?;
        let value = self.expression(condition, Names { reach_back: true, ..Names::of(&frame) })?;
        if contains(&value.expr, is_aggregate)
            && let Some(frame) = self.within_aggregate(&message.input, |block, names| {
                block.having =
                    Some(self.predicate(self.expression(condition, names)?, NOT_BOOLEAN)?);
                Ok(())
            })?
        {
            return Ok(frame);
        }
        self.keep(frame, value)
    }

    /// Keeps the rows for which the condition is true.
    pub fn keep(&self, frame: Frame, condition: Typed) -> Result<Frame> {
        let name = condition.name.clone();
        let mut expr = self.predicate(condition, NOT_BOOLEAN)?;
        if contains(&expr, is_aggregate) {
            let message = format!("The condition \"{name}\" holds an aggregate. Use HAVING.");
            return Err(Error::analysis("INVALID_WHERE_CONDITION", message));
        }
        if contains(&expr, is_window) {
            let message =
                format!("A filter cannot hold the window \"{name}\". Make it a column first.");
            return Err(Error::analysis("WINDOW_FUNCTION_NOT_ALLOWED_IN_CLAUSE", message));
        }
        let frame = self.provide_position(frame.carry(&expr)?, [&mut expr])?;
        self.filter_rows(frame, expr)
    }

    pub(super) fn sort(&self, message: &pb::Sort) -> Result<Frame> {
        let keys = |names: Names| -> Result<Vec<SortKey>> {
            message.order.iter().map(|order| self.sort_key(order, names)).collect()
        };
        let mut frame = self.input(&message.input)?;
        let order = keys(Names { reach_back: true, ..Names::of(&frame) })?;
        if order.iter().any(|key| contains(&key.value.expr, is_aggregate))
            && let Some(frame) = self.within_aggregate(&message.input, |block, names| {
                keys(names).map(|order| block.order = order)
            })?
        {
            return Ok(frame);
        }
        for key in &order {
            frame = frame.carry(&key.value.expr)?;
        }
        let (items, hidden) =
            (frame.columns.iter().map(Item::from).collect(), frame.hidden.clone());
        let within_partitions = message.is_global == Some(false);
        let mut sorted =
            self.block(frame, Block { items, order, within_partitions, ..Block::default() })?;
        for column in &hidden {
            sorted = sorted.carry(&column.expr())?;
        }
        Ok(Frame { hidden, ..sorted })
    }

    /// A filter or sort right above a grouping may use aggregates, and then is part of it.
    fn within_aggregate(
        &self,
        input: &Option<Box<pb::Relation>>,
        add: impl FnOnce(&mut Block, Names) -> Result<()>,
    ) -> Result<Option<Frame>> {
        let Some(RelType::Aggregate(message)) = input.as_ref().and_then(|r| r.rel_type.as_ref())
        else {
            return Ok(None);
        };
        let frame = self.input(&message.input)?;
        let mut block = self.aggregate_block(message, &frame)?;
        let aliases = block.items.iter().map(|item| item.value.clone()).collect_vec();
        add(&mut block, Names { aliases: &aliases, ..Names::of(&frame) })?;
        self.block(frame, block).map(Some)
    }

    pub(super) fn limit(&self, message: &pb::Limit) -> Result<Frame> {
        self.input(&message.input)?.slice(0, Some(row_count("limit", message.limit.into())?))
    }

    pub(super) fn offset(&self, message: &pb::Offset) -> Result<Frame> {
        self.input(&message.input)?.slice(row_count("offset", message.offset.into())?, None)
    }
}

pub fn row_count(clause: &str, rows: i64) -> Result<i64> {
    if rows < 0 {
        let message = format!("The {clause} must be equal to or greater than 0, but got {rows}.");
        return Err(Error::analysis("INVALID_LIMIT_LIKE_EXPRESSION.IS_NEGATIVE", message));
    }
    Ok(rows)
}
