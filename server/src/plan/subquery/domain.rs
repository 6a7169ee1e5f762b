//! Removes a subquery's references to an outer plan. The distinct values of the outer columns that
//! it uses, its domain, are joined in at the bottom, and every step above is then done for each of
//! them apart. (Neumann and Kemper, "Unnesting Arbitrary Queries", 2015.)

use std::sync::Arc;

use datafusion::common::Column as PlanColumn;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    self as df, Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, lit,
};
use itertools::Itertools;

use crate::budget;
use crate::error::{Error, Result};
use crate::plan::frame::{Column, Frame, has_subquery, same, substitute};
use crate::plan::relation::join_plans;
use crate::plan::resolver::Resolver;

/// A plan of more steps than this is not to be copied lightly.
pub const LARGE: usize = 64;

struct Domain<'a> {
    resolver: &'a Resolver<'a>,
    outer: LogicalPlan,
    columns: Vec<PlanColumn>,
}

/// A plan, and the columns in which it carries the domain.
type Bound = (LogicalPlan, Vec<Column>);

fn all_same(left: impl IntoIterator<Item = Expr>, right: &[Column]) -> Option<Expr> {
    left.into_iter().zip(right).map(|(a, b)| same(a, b.expr())).reduce(Expr::and)
}

fn exprs(keys: &[Column]) -> Vec<Expr> {
    keys.iter().map(Column::expr).collect()
}

fn project(exprs: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(df::Projection::try_new(exprs, Arc::new(input))?))
}

pub fn outer_columns(plan: &LogicalPlan) -> impl Iterator<Item = PlanColumn> {
    plan.all_out_ref_exprs().into_iter().filter_map(|expr| match expr {
        Expr::OuterReferenceColumn(_, column) => Some(column),
        _ => None,
    })
}

fn tests_a_subquery(filter: &df::Filter) -> bool {
    matches!(*filter.input, LogicalPlan::Join(_))
        && filter.predicate.column_refs().iter().any(|column| column.name.starts_with("#subquery-"))
}

/// The lowest plan that has these columns' values. Without the joins and tests of earlier
/// subqueries, it does not double with each one.
fn source_of<'a>(columns: &[PlanColumn], mut plan: &'a LogicalPlan) -> &'a LogicalPlan {
    loop {
        let input = match plan {
            LogicalPlan::Join(join) if join.join_type == JoinType::Left => &join.left,
            LogicalPlan::Filter(own) if tests_a_subquery(own) => &own.input,
            LogicalPlan::Projection(own)
                if columns.iter().all(|c| own.expr.iter().any(|e| e.try_as_col() == Some(c))) =>
            {
                &own.input
            }
            _ => return plan,
        };
        if !columns.iter().all(|column| input.schema().has_column(column)) {
            return plan;
        }
        plan = input;
    }
}

/// The plan without the conditions at its top that use the query around it. A domain may have
/// values to spare, and this one does not need a domain of its own in each of its copies.
#[recursive::recursive]
fn uncorrelated(plan: &LogicalPlan) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Projection(own) => project(own.expr.clone(), uncorrelated(&own.input)?),
        LogicalPlan::Filter(own) => {
            let input = Frame::new(uncorrelated(&own.input)?, Vec::new());
            let parts = split_conjunction(&own.predicate).into_iter();
            let kept = parts.filter(|part| !part.contains_outer() && !has_subquery(part));
            Ok(match conjunction(kept.cloned()) {
                Some(condition) => input.filter(condition)?.plan,
                None => input.plan,
            })
        }
        _ => Ok(plan.clone()),
    }
}

fn are_keys(columns: &[PlanColumn], grouping: &df::Aggregate) -> bool {
    let keys = grouping.schema.columns().into_iter().take(grouping.group_expr.len()).collect_vec();
    !grouping.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
        && columns.iter().all(|column| keys.contains(column))
}

/// How many steps the plan has once each use of a shared part is a copy, if the budget allows it.
pub fn steps(plan: &LogicalPlan) -> Result<usize> {
    let mut count = 0;
    plan.apply(|_| {
        count += 1;
        budget::check_nodes(count)?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(count)
}

impl Resolver<'_> {
    /// The rows of `inner` for all rows of `outer`, and the condition that tells whose each is.
    pub(super) fn for_each_row(
        &self,
        outer: &LogicalPlan,
        inner: &LogicalPlan,
    ) -> Result<(LogicalPlan, Option<Expr>)> {
        let columns =
            outer_columns(inner).filter(|c| outer.schema().has_column(c)).unique().collect_vec();
        if columns.is_empty() {
            return Ok((inner.clone(), None));
        }
        let source = source_of(&columns, outer);
        let is_nested = steps(inner)? > LARGE && outer_columns(source).next().is_some();
        let outer = match source {
            _ if !is_nested => source.clone(),
            // More rows give more groups, but other aggregates.
            LogicalPlan::Aggregate(own) if are_keys(&columns, own) => {
                let input = Arc::new(uncorrelated(&own.input)?);
                LogicalPlan::Aggregate(df::Aggregate::try_new(
                    input,
                    own.group_expr.clone(),
                    Vec::new(),
                )?)
            }
            _ => uncorrelated(source)?,
        };
        let domain = Domain { resolver: self, outer, columns };
        let (plan, keys) = domain.push(inner)?;
        steps(&plan)?;
        Ok((plan, all_same(domain.columns.into_iter().map(Expr::Column), &keys)))
    }
}

impl Domain<'_> {
    /// A new copy of the domain.
    fn fresh(&self) -> Result<Bound> {
        let keys = self.columns.iter().map(|_| self.resolver.scratch("outer")).collect_vec();
        let group =
            keys.iter().zip(&self.columns).map(|(key, own)| key.define(Expr::Column(own.clone())));
        let distinct =
            df::Aggregate::try_new(Arc::new(self.outer.clone()), group.collect(), Vec::new())?;
        Ok((LogicalPlan::Aggregate(distinct), keys))
    }

    fn is_used_in(&self, plan: &LogicalPlan) -> bool {
        outer_columns(plan).any(|column| self.columns.contains(&column))
    }

    fn bind(&self, expr: &Expr, keys: &[Column]) -> Result<Expr> {
        substitute(expr.clone(), |node| {
            let Expr::OuterReferenceColumn(_, column) = node else { return Ok(None) };
            Ok(self
                .columns
                .iter()
                .zip(keys)
                .find(|(own, _)| *own == column)
                .map(|(_, key)| key.expr()))
        })
    }

    fn bind_all(&self, exprs: &[Expr], keys: &[Column]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.bind(expr, keys)).collect()
    }

    #[recursive::recursive]
    fn push(&self, plan: &LogicalPlan) -> Result<Bound> {
        if !self.is_used_in(plan) {
            let (domain, keys) = self.fresh()?;
            return Ok((join_plans(domain, plan.clone(), JoinType::Inner, None)?, keys));
        }
        let (input, keys) = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::Join(join), _) => return self.push_join(join),
            (LogicalPlan::Union(union), _) => return self.push_union(union),
            (LogicalPlan::Limit(limit), _) => return self.push_limit(limit),
            (_, [input]) => self.push(input)?,
            _ => return Err(unsupported(plan)),
        };
        let bound = match plan {
            LogicalPlan::Sort(_) => input,
            LogicalPlan::Filter(own) => {
                Frame::new(input, Vec::new()).filter(self.bind(&own.predicate, &keys)?)?.plan
            }
            LogicalPlan::Projection(own) => {
                project([exprs(&keys), self.bind_all(&own.expr, &keys)?].concat(), input)?
            }
            LogicalPlan::Aggregate(own) => return self.push_aggregate(own, input, keys),
            LogicalPlan::Window(own) => {
                let apart = |expr| {
                    substitute(expr, |node| {
                        let Expr::WindowFunction(mut window) = node.clone() else {
                            return Ok(None);
                        };
                        window.params.partition_by.extend(exprs(&keys));
                        Ok(Some(Expr::WindowFunction(window)))
                    })
                };
                let windows =
                    self.bind_all(&own.window_expr, &keys)?.into_iter().map(apart).try_collect()?;
                LogicalPlan::Window(df::Window::try_new(windows, Arc::new(input))?)
            }
            LogicalPlan::Unnest(own) => LogicalPlanBuilder::from(input)
                .unnest_columns_with_options(own.exec_columns.clone(), own.options.clone())?
                .build()?,
            _ => return Err(unsupported(plan)),
        };
        Ok((bound, keys))
    }

    fn push_aggregate(
        &self,
        own: &df::Aggregate,
        mut input: LogicalPlan,
        mut keys: Vec<Column>,
    ) -> Result<Bound> {
        let mut aggregates = own.aggr_expr.clone();
        // With no GROUP BY there is a result even for no rows. Each value of the domain gets a row
        // of padding, which the aggregates skip.
        if own.group_expr.is_empty() {
            let (real, (domain, all)) = (self.resolver.scratch("matched"), self.fresh()?);
            let marked = Frame::new(input, Vec::new()).extend([(real.clone(), lit(true))])?.plan;
            input = join_plans(domain, marked, JoinType::Left, all_same(exprs(&all), &keys))?;
            keys = all;
            for aggregate in &mut aggregates {
                let restricted = crate::plan::expression::restrict(
                    aggregate.clone(),
                    false,
                    Some(real.expr().is_not_null()),
                );
                *aggregate = restricted?;
            }
        }
        let group = [exprs(&keys), self.bind_all(&own.group_expr, &keys)?].concat();
        let grouped =
            df::Aggregate::try_new(Arc::new(input), group, self.bind_all(&aggregates, &keys)?)?;
        Ok((LogicalPlan::Aggregate(grouped), keys))
    }

    /// A limit counts the rows of each value of the domain, in the order of the sort beneath it.
    fn push_limit(&self, own: &df::Limit) -> Result<Bound> {
        let numbered = self.numbered(&own.input)?;
        let (input, keys) = self.push(numbered.as_ref().map_or(&*own.input, |(plan, _)| plan))?;
        let order = match (&*own.input, numbered) {
            (_, Some((_, position))) => vec![position.expr().sort(true, true)],
            (LogicalPlan::Sort(sort), _) => sort.expr.clone(),
            _ if Frame::new((*own.input).clone(), Vec::new()).is_sorted() => {
                return Err(unsupported(&own.input));
            }
            _ => Vec::new(),
        };
        let number = self.resolver.scratch("row");
        let window = row_number().partition_by(exprs(&keys));
        let window = if order.is_empty() { window } else { window.order_by(order) };
        let window = number.define(window.build()?);
        let numbered = LogicalPlan::Window(df::Window::try_new(vec![window], Arc::new(input))?);
        let skip = own.skip.as_deref().cloned().unwrap_or(lit(0_i64));
        let place = df::cast(number.expr(), arrow::datatypes::DataType::Int64) - skip;
        let within = own.fetch.as_deref().map(|fetch| place.clone().lt_eq(fetch.clone()));
        let condition = within.into_iter().fold(place.gt(lit(0_i64)), Expr::and);
        Ok((Frame::new(numbered, Vec::new()).filter(condition)?.plan, keys))
    }

    /// Adds the position of each row, if the rows are those of a small table, filtered. A limit
    /// promises no order, but people expect a small example to take the first ones.
    #[recursive::recursive]
    fn numbered(&self, plan: &LogicalPlan) -> Result<Option<(LogicalPlan, Column)>> {
        if !self.resolver.has_tiny_input() {
            return Ok(None);
        }
        if outer_columns(plan).next().is_none() {
            let (frame, position) = self.resolver.number_rows(Frame::new(plan.clone(), vec![]))?;
            return Ok(Some((frame.plan, position)));
        }
        let (LogicalPlan::Filter(df::Filter { input, .. })
        | LogicalPlan::Projection(df::Projection { input, .. })) = plan
        else {
            return Ok(None);
        };
        let Some((input, position)) = self.numbered(input)? else { return Ok(None) };
        let mut exprs = plan.expressions();
        exprs.extend(matches!(plan, LogicalPlan::Projection(_)).then(|| position.expr()));
        Ok(Some((plan.with_new_exprs(exprs, vec![input])?, position)))
    }

    fn push_join(&self, own: &df::Join) -> Result<Bound> {
        if matches!(own.join_type, JoinType::Right | JoinType::Full) {
            return Err(Error::unsupported(
                "outer references inside a right or full join of a subquery",
            ));
        }
        let (left, keys) = self.push(&own.left)?;
        let (right, paired) = match self.is_used_in(&own.right) {
            true => self
                .push(&own.right)
                .map(|(right, others)| (right, all_same(exprs(&keys), &others)))?,
            false => ((*own.right).clone(), None),
        };
        let stated = own.filter.as_ref().map(|filter| self.bind(filter, &keys)).transpose()?;
        let condition = paired.into_iter().chain(stated).reduce(Expr::and);
        Ok((join_plans(left, right, own.join_type, condition)?, keys))
    }

    fn push_union(&self, own: &df::Union) -> Result<Bound> {
        let keys = self.columns.iter().map(|_| self.resolver.scratch("outer")).collect_vec();
        let side = |input: &Arc<LogicalPlan>| {
            let (plan, own_keys) = self.push(input)?;
            let renamed = keys.iter().zip(&own_keys).map(|(key, own)| key.define(own.expr()));
            project(
                renamed.chain(input.schema().columns().into_iter().map(Expr::Column)).collect(),
                plan,
            )
            .map(Arc::new)
        };
        let union =
            df::Union::try_new_with_loose_types(own.inputs.iter().map(side).try_collect()?)?;
        Ok((LogicalPlan::Union(union), keys))
    }
}

fn unsupported(plan: &LogicalPlan) -> Error {
    Error::unsupported(format_args!(
        "outer references beneath this step of a subquery: {}",
        plan.display()
    ))
}
