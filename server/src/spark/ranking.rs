//! Finds the query for the first rows of each key: a ranking beneath a filter that bounds it.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator, SortExpr, Window};

/// A window of one ranking, of which a filter keeps only the first rows. Some of its columns may be
/// dropped between the two.
pub struct Ranking<'a> {
    pub window: &'a Window,
    pub function: &'static str,
    pub partition_by: &'a [Expr],
    pub order_by: &'a [SortExpr],
    /// No greater rank is kept.
    pub most: usize,
}

impl<'a> Ranking<'a> {
    pub fn of(filter: &'a Filter) -> Option<Self> {
        let input = match &*filter.input {
            LogicalPlan::Projection(own) if own.expr.iter().all(|it| it.try_as_col().is_some()) => {
                &own.input
            }
            _ => &filter.input,
        };
        let LogicalPlan::Window(window) = &**input else { return None };
        let [Expr::Alias(rank)] = &window.window_expr[..] else { return None };
        let Expr::WindowFunction(call) = &*rank.expr else { return None };
        let mut rankings = ["row_number", "rank", "dense_rank"].into_iter();
        let function = rankings.find(|name| *name == call.fun.name())?;
        let bounds = split_conjunction(&filter.predicate).into_iter().filter_map(|term| {
            let Expr::BinaryExpr(BinaryExpr { left, op, right }) = term else { return None };
            left.try_as_col().filter(|column| column.name == rank.name)?;
            match (op, right.as_literal()?) {
                (Operator::Eq | Operator::LtEq, ScalarValue::UInt64(most)) => *most,
                (Operator::Lt, ScalarValue::UInt64(limit)) => (*limit)?.checked_sub(1),
                _ => None,
            }
        });
        let (partition_by, order_by) = (&call.params.partition_by, &call.params.order_by);
        Some(Self {
            window,
            function,
            partition_by,
            order_by,
            most: bounds.min()?.try_into().ok()?,
        })
    }
}
