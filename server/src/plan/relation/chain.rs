//! A long chain of `withColumn` calls. Resolved one by one, each call would copy all the columns
//! before it. Here each changes the frame in place, and the columns are computed together.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::relation::RelType;

use super::block::{Block, is_window};
use crate::budget;
use crate::error::Result;
use crate::plan::expression::Item;
use crate::plan::frame::{Column, Frame, contains};
use crate::plan::operator::Steps;
use crate::plan::resolver::Resolver;
use crate::spark::closure::{is_input, replace};
use crate::spark::nesting::size;
use crate::spark::typed::Typed;

const SHORTEST_CHAIN: usize = 12;
/// Columns that depend on each other more deeply than this are kept from the optimizer.
const MOST_LEVELS: usize = 32;
const MOST_INLINED: usize = 12;

/// Whether an item needs no more of the plan than a projection and windows.
fn can_wait(item: &Item) -> bool {
    let is_special =
        |node: &Expr| is_input(node) && node.try_as_col().is_none() && !is_window(node);
    !contains(&item.value.expr, is_special)
}

impl Resolver<'_> {
    /// Resolves the chain that ends with this call, if it is long.
    pub(super) fn long_chain(&self, last: &pb::WithColumns) -> Result<Option<Frame>> {
        let (mut calls, mut first) = (vec![(last, None)], last);
        while let Some(input) = first.input.as_deref()
            && let Some(RelType::WithColumns(call)) = &input.rel_type
            && self.session.cache.level(input).is_none()
        {
            first = call;
            calls.push((first, input.common.as_ref().and_then(|common| common.plan_id)));
        }
        if calls.len() < SHORTEST_CHAIN {
            return Ok(None);
        }
        let (mut frame, mut waiting) = (self.input(&first.input)?, Vec::new());
        for (number, (call, plan_id)) in (1..).zip(calls.into_iter().rev()) {
            let items = self.added_items(call, &frame)?;
            if !items.iter().all(can_wait) {
                frame = self.compute_waiting(frame, std::mem::take(&mut waiting))?;
                frame = self.add_items(frame, items)?.traced(plan_id, true)?;
                continue;
            }
            if waiting.is_empty() {
                frame.hidden.clear();
                frame = frame.traced(None, true)?;
            }
            budget::spend(1, items.len())?;
            for item in items {
                self.place(&item, number, &mut frame, &mut waiting);
            }
            let node = Arc::make_mut(&mut frame.lineage[0]);
            node.plan_id = plan_id;
            node.history.calls.extend(plan_id.map(|plan_id| (plan_id, number)));
        }
        self.compute_waiting(frame, waiting).map(Some)
    }

    /// Shows the item in the frame, whose plan does not compute it yet.
    fn place(
        &self,
        item: &Item,
        call: usize,
        frame: &mut Frame,
        waiting: &mut Vec<(Column, Expr)>,
    ) {
        let (positions, end) = (self.replaced_by(item, frame), frame.columns.len());
        let node = Arc::make_mut(&mut frame.lineage[0]);
        for position in positions.into_iter().pad_using(1, |_| end) {
            let (column, expr) = self.output(item.clone());
            node.history.made.insert(column.id.clone(), call);
            if position == end {
                frame.columns.push(column.clone());
                node.columns.push(column.clone());
            } else {
                let old = std::mem::replace(&mut frame.columns[position], column.clone());
                node.columns[position] = column.clone();
                node.history.replaced.push((old, call));
            }
            waiting.push((column, expr));
        }
    }

    /// A level holds the columns that use only those of earlier levels.
    fn compute_waiting(&self, mut frame: Frame, waiting: Vec<(Column, Expr)>) -> Result<Frame> {
        let (mut level_of, mut levels) = (HashMap::new(), Vec::<Vec<_>>::new());
        for (column, expr) in waiting {
            let used = expr.column_refs().into_iter().filter_map(|used| level_of.get(&*used.name));
            let level = used.max().map_or(0, |level| level + 1);
            level_of.insert(column.id.clone(), level);
            levels.resize_with(levels.len().max(level + 1), Vec::new);
            levels[level].push((column, expr));
        }
        let has_window =
            |level: &Vec<(Column, Expr)>| level.iter().any(|(_, e)| contains(e, is_window));
        // Small columns wait for one projection above all the windows, and are inlined until then.
        let (may_inline, mut small) = (levels.iter().any(has_window), Vec::new());
        for (windows, stretch) in &levels.into_iter().chunk_by(has_window) {
            let stretch = stretch.collect_vec();
            if !windows && stretch.len() > MOST_LEVELS {
                frame = self.compute_more(frame, std::mem::take(&mut small))?;
                frame = frame.with_operator(Steps::new(stretch.into_iter().flatten()))?;
                continue;
            }
            for level in stretch {
                let known = small.len();
                frame = self.compute_level(frame, level, &mut small)?;
                if !may_inline || small[known..].iter().any(|(_, e)| size(e) > MOST_INLINED) {
                    frame = self.compute_more(frame, std::mem::take(&mut small))?;
                }
            }
        }
        self.compute_more(frame, small)
    }

    /// Computes the level's windows, and adds what remains of its columns to `inlined`.
    fn compute_level(
        &self,
        frame: Frame,
        level: Vec<(Column, Expr)>,
        inlined: &mut Vec<(Column, Expr)>,
    ) -> Result<Frame> {
        budget::spend(0, frame.plan.schema().fields().len())?;
        let definition = |node: &Expr| {
            let used = node.try_as_col()?;
            inlined
                .iter()
                .rfind(|(column, _)| *column.id == used.name)
                .map(|(_, expr)| expr.clone())
        };
        let (mut block, mut columns) = (Block::default(), Vec::new());
        for (column, expr) in level {
            block.items.push(Typed { expr: replace(expr, definition)?, ..column.typed() }.into());
            columns.push(column);
        }
        // DataFusion moves what a stack of windows has in common beneath them all.
        let is_stacked = matches!(frame.plan, LogicalPlan::Window(_))
            && block.exprs().any(|expr| contains(expr, is_window));
        let frame = if is_stacked { frame.set_apart()? } else { frame };
        let frame = self.compute_windows(frame, &mut block)?;
        inlined
            .extend(columns.into_iter().zip(block.items.into_iter().map(|item| item.value.expr)));
        Ok(frame)
    }
}
