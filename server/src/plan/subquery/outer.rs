//! What a subquery takes from the query around it: columns, and under HAVING also aggregates.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::{Column as PlanColumn, DFSchema};
use datafusion::logical_expr::{Expr, ExprSchemable};

use super::inner_plan;
use crate::error::{Error, Result};
use crate::plan::frame::{Column, Frame, contains, has_subquery, substitute};
use crate::plan::relation::is_aggregate;
use crate::plan::resolver::Resolver;

impl Resolver<'_> {
    /// Resolves a relation in which the columns of `outer` can be named. It may aggregate them
    /// only if `outer` is being grouped.
    pub(super) fn nested(
        &self,
        outer: &Frame,
        is_grouped: bool,
        resolve: impl FnOnce() -> Result<Frame>,
    ) -> Result<Frame> {
        let earlier = self.outer_aggregates.borrow().len();
        self.outer.borrow_mut().push(outer.clone());
        let frame = resolve();
        self.outer.borrow_mut().pop();
        let is_own = |node: &Expr| outer_column(node, outer).is_some();
        let aggregates = self.outer_aggregates.borrow();
        if !is_grouped && aggregates[earlier..].iter().any(|(_, expr)| contains(expr, is_own)) {
            let message = "A subquery can aggregate the columns of the query around it only in \
                           that query's HAVING clause.";
            let condition = "UNSUPPORTED_SUBQUERY_EXPRESSION_CATEGORY.CORRELATED_REFERENCE";
            return Err(Error::analysis(condition, message));
        }
        frame
    }

    /// An aggregate of outer columns alone belongs to the outer query. This sets each one aside, and
    /// refers to its result as to an outer column.
    pub fn lift_outer_aggregates(&self, expr: Expr) -> Result<Expr> {
        if self.outer.borrow().is_empty() {
            return Ok(expr);
        }
        substitute(expr, |node| {
            let is_outer = || node.contains_outer() && !node.any_column_refs();
            if !is_aggregate(node) || !is_outer() || has_subquery(node) {
                return Ok(None);
            }
            let column = self.scratch("aggregate");
            let field = Field::new(&*column.id, node.get_type(&DFSchema::empty())?, true);
            let name = PlanColumn::new_unqualified(&*column.id);
            self.outer_aggregates.borrow_mut().push((column, node.clone()));
            Ok(Some(Expr::OuterReferenceColumn(Arc::new(field), name)))
        })
    }

    /// The aggregate over `frame` that an outer column stands for, if it stands for one.
    pub fn lifted_aggregate(
        &self,
        name: &PlanColumn,
        frame: &Frame,
    ) -> Result<Option<(Column, Expr)>> {
        let aggregates = self.outer_aggregates.borrow();
        let Some((column, expr)) = aggregates.iter().find(|(column, _)| *column.id == name.name)
        else {
            return Ok(None);
        };
        let own = substitute(expr.clone(), |node| Ok(outer_column(node, frame).map(Column::expr)))?;
        Ok((own != *expr).then(|| (column.clone(), own)))
    }
}

/// The outer columns that a subquery uses. Any other expression has none.
pub fn correlated_columns(node: &Expr) -> Vec<PlanColumn> {
    inner_plan(node).into_iter().flat_map(super::domain::outer_columns).collect()
}

fn outer_column<'a>(node: &Expr, outer: &'a Frame) -> Option<&'a Column> {
    let Expr::OuterReferenceColumn(_, name) = node else { return None };
    outer.columns.iter().chain(&outer.hidden).find(|column| *column.id == name.name)
}
