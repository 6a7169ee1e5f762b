//! `IN (subquery)` as a join with the subquery's distinct rows. The value on the left is then no
//! part of a domain, so the plan that computes it is not copied.

use std::sync::Arc;

use datafusion::functions_aggregate::count::count;
use datafusion::logical_expr::{self as df, Expr, JoinType, LogicalPlan, lit};
use itertools::Itertools;

use super::domain::{LARGE, outer_columns, steps};
use crate::error::Result;
use crate::plan::frame::Frame;
use crate::plan::relation::join_plans;
use crate::plan::resolver::Resolver;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

impl Resolver<'_> {
    /// Whether `rows` has the values, or with `negated` surely lacks them. `None` if a domain suits
    /// the test better.
    pub(super) fn join_members(
        &self,
        frame: &mut Frame,
        values: &[Expr],
        rows: &LogicalPlan,
        negated: bool,
    ) -> Result<Option<Expr>> {
        let (outer, inner) = (steps(&frame.plan)?, steps(rows)?);
        // With the values in its domain, a correlated subquery is computed only for those.
        let is_narrowed = outer + inner <= LARGE && outer_columns(rows).next().is_some();
        // NOT IN reads the subquery twice.
        if is_narrowed || negated && (values.len() > 1 || inner > outer.max(LARGE)) {
            return Ok(None);
        }
        let candidates = rows.schema().columns().into_iter().map(Expr::Column).collect_vec();
        let keys = candidates.iter().map(|_| self.scratch("subquery")).collect_vec();
        let group = keys.iter().zip(&candidates).map(|(key, own)| key.define(own.clone()));
        let distinct = df::Aggregate::try_new(Arc::new(rows.clone()), group.collect(), Vec::new())?;
        let (members, own) = self.for_each_row(&frame.plan, &LogicalPlan::Aggregate(distinct))?;
        let equal = values.iter().zip(&keys).map(|(value, key)| value.clone().eq(key.expr()));
        let condition = own.into_iter().chain(equal).reduce(Expr::and);
        frame.plan = join_plans(frame.plan.clone(), members, JoinType::Left, condition)?;
        let is_found = keys[0].expr().is_not_null();
        if !negated {
            return Ok(Some(is_found));
        }
        // No rows lack every value, and rows with a NULL surely lack none.
        let (all, known) = (count(lit(1)), count(candidates[0].clone()));
        let verdict = df::when(all.clone().eq(lit(0_i64)), lit(true))
            .when(known.lt(all), lit(false))
            .end()?;
        let verdict = Typed::new(verdict, Type::Boolean, true);
        let verdict = self.select(Frame::new(rows.clone(), Vec::new()), [verdict.into()])?;
        let verdict = self.join_value(frame, &verdict.output()?)?;
        let lacks = values[0].clone().is_not_null().and(!is_found);
        Ok(Some(df::when(verdict.clone().is_null(), lacks).otherwise(verdict)?))
    }
}
