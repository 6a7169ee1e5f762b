//! The steps of SQL's pipe syntax that no other relation can express.

use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::pipe_step::Operator;

use super::aggregate::{Grouping, is_aggregate};
use super::block::{Block, is_window};
use super::select::{at, ordinal};
use crate::error::{Error, Result};
use crate::plan::expression::{Item, Names, names};
use crate::plan::frame::{Column, Frame, contains};
use crate::plan::resolver::Resolver;

impl Resolver<'_> {
    pub(super) fn pipe_step(&self, message: &pb::PipeStep) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let added = self.items(&message.items, Names::of(&frame))?;
        if message.operator() == Operator::Aggregate {
            return self.pipe_aggregate(frame, &message.keys, added);
        }
        if let Some(item) = added.iter().find(|item| contains(&item.value.expr, is_aggregate)) {
            let message = format!("\"{}\" holds an aggregate. Use |> AGGREGATE.", item.value.name);
            return Err(Error::analysis("PIPE_OPERATOR_CONTAINS_AGGREGATE_FUNCTION", message));
        }
        let (mut items, hidden) =
            (frame.columns.iter().map(Item::from).collect_vec(), frame.hidden.clone());
        for item in added {
            if message.operator() == Operator::Extend {
                items.push(item);
                continue;
            }
            let name = [item.value.name.clone()];
            let found = self.find(&frame.columns, &[], &name)?;
            let (old, _) = found.ok_or_else(|| names::unresolved(&name, &frame.columns))?;
            for position in frame.columns.iter().positions(|column| column.id == old.id) {
                items[position] = item.clone();
            }
        }
        self.select_and_hide(frame, items, &hidden)
    }

    /// The keys come first. A number among them is a position in the input.
    fn pipe_aggregate(
        &self,
        frame: Frame,
        keys: &[pb::Expression],
        aggregates: Vec<Item>,
    ) -> Result<Frame> {
        for Item { value, .. } in &aggregates {
            if contains(&value.expr, is_window) {
                return Err(Error::unsupported("window functions in |> AGGREGATE"));
            }
            if !contains(&value.expr, is_aggregate) {
                let message = format!("\"{}\" holds no aggregate. Group by it.", value.name);
                let condition = "PIPE_OPERATOR_AGGREGATE_EXPRESSION_CONTAINS_NO_AGGREGATE_FUNCTION";
                return Err(Error::analysis(condition, message));
            }
        }
        let (columns, mut items) = (frame.columns.iter().map(Column::typed).collect_vec(), vec![]);
        for key in keys {
            match ordinal(key) {
                Some(n) => items.push(Item::from(at(&columns, n, "GROUP_BY_POS_OUT_OF_RANGE")?)),
                None => items.extend(self.item(key, Names::of(&frame))?),
            }
        }
        let grouping = Some(Grouping::by(items.iter().map(|item| item.value.clone())));
        items.extend(aggregates);
        self.block(frame, Block { items, grouping, ..Block::default() })
    }
}
