//! `window` and `session_window`. Each is a generator that runs before grouping: a row is repeated
//! for every window that it falls in, and dropped if it falls in none.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Expr;
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;

use super::block::{Block, unnest};
use crate::error::Result;
use crate::functions::TIME_WINDOWS;
use crate::plan::expression::Names;
use crate::plan::frame::{Frame, contains};
use crate::plan::resolver::Resolver;
use crate::spark::typed::Typed;

fn is_time_window(expr: &Expr) -> bool {
    matches!(expr, Expr::Unnest(rows)
        if matches!(&*rows.expr, Expr::ScalarFunction(call) if TIME_WINDOWS.contains(&call.name())))
}

impl Resolver<'_> {
    /// The windows in a GROUP BY, which the rest of the SELECT knows by the function's name.
    pub(super) fn grouped_windows(
        &self,
        message: &pb::Select,
        frame: &Frame,
    ) -> Result<Vec<Typed>> {
        let calls_window = |key: &&pb::Expression| {
            matches!(&key.expr_type, Some(ExprType::UnresolvedFunction(call))
                if TIME_WINDOWS.contains(&call.function_name.to_lowercase().as_str()))
        };
        let keys = message.grouping.iter().flat_map(|grouping| &grouping.keys);
        keys.filter(calls_window).map(|key| self.expression(key, Names::of(frame))).collect()
    }

    pub(super) fn expand_time_windows(&self, mut frame: Frame, block: &mut Block) -> Result<Frame> {
        if !block.exprs().any(|expr| contains(expr, is_time_window)) {
            return Ok(frame);
        }
        let keys = block.grouping.iter_mut().flat_map(|grouping| grouping.exprs());
        let others = keys.map(|key| key.clone()).filter(|key| !contains(key, is_time_window));
        let others = others.collect_vec();
        for (column, part) in self.take_parts(block, is_time_window)? {
            let Expr::Unnest(windows) = part else { continue };
            // Sessions are found among the rows that agree on the other keys.
            let windows = windows.expr.transform_up(|mut node| {
                if let Expr::WindowFunction(call) = &mut node {
                    call.params.partition_by.extend(others.iter().cloned());
                }
                Ok(Transformed::yes(node))
            });
            let mut inner = Block { having: Some(windows?.data), ..Block::default() };
            frame = self.compute_windows(frame, &mut inner)?;
            frame = unnest(frame, &column, inner.having.unwrap_or_default())?;
        }
        Ok(frame)
    }
}
