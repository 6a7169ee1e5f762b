//! Runs as much of a plan in PostgreSQL as gives Spark's answer, and pays.
//!
//! DataFusion offers a `table` its filters, each of which becomes a `condition`. [`push_down`] then
//! walks the optimized plan from the top, and replaces each largest `part` that has an exact SQL
//! form, if its `cost` is right. Every `expression` comes from an allow-list.

mod aggregate;
mod arithmetic;
mod comparison;
mod condition;
mod cost;
mod datetime;
mod expression;
mod function;
mod join;
mod json;
mod model;
mod operand;
mod order;
mod part;
mod partial;
mod query;
mod range;
mod reuse;
mod statement;
mod strings;
mod table;
mod window;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Aggregate, Expr, Join, JoinType, LogicalPlan, TableScan};
use itertools::Itertools;

use self::expression::Risk;
pub use self::model::{Estimate, Model, reads_twice};
pub use self::operand::{Form, Operand};
use self::order::LOSES_ORDER;
use self::part::{Builder, Part, Pushed, Style, require};
pub use self::query::Query;
use self::reuse::Reuse;
use self::statement::Statement;
pub use self::table::{Table, sampled};
use super::options::Partitioning;
use super::scan::{Fallback, Hazard, Unpushed};
use super::sql::Select;
use crate::error::Result;

/// The bytes that a value of no fixed size is taken to have.
const USUAL_WIDTH: usize = 32;
const MOST_PAIRS_PER_ROW: f64 = 3.0;

/// Waits for PostgreSQL's estimates, so it needs a thread that may block.
pub fn push_down(plan: LogicalPlan, state: &SessionState, model: &Model) -> Result<LogicalPlan> {
    let mut reads = false;
    plan.apply_with_subqueries(|node| {
        reads |= matches!(node, LogicalPlan::TableScan(scan) if Table::of(scan).is_some());
        Ok(if reads { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    if !reads {
        return Ok(plan);
    }
    rewrite(json::fetch_members(plan)?, None, state, &Reuse::default(), model)
}

/// `kept` says why the steps above that could have been pushed were not.
#[recursive::recursive]
fn rewrite(
    plan: LogicalPlan,
    kept: Option<&Arc<Unpushed>>,
    state: &SessionState,
    reuse: &Reuse,
    model: &Model,
) -> Result<LogicalPlan> {
    let unpushed = kept.cloned();
    if let LogicalPlan::TableScan(scan) = &plan {
        let Some(table) = Table::of(scan) else { return Ok(plan) };
        let distinct = distinct_values(&plan, model);
        let source = provider_as_source(Arc::new(Table { unpushed, distinct, ..table }));
        return Ok(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }));
    }
    let (plan, mut reason) = (order::projection_last(&plan).unwrap_or(plan), None);
    if let Some(step) = worthwhile(&plan) {
        match statement(&plan, state, reuse, model)? {
            Ok(statement) => return Statement { unpushed, ..statement }.into_plan(plan.schema()),
            Err(why) => reason = Some(Arc::new(Unpushed { step, why, above: unpushed })),
        }
    }
    for regrouping in partial::regroupings(&plan) {
        let is_small = |it: &Statement| it.rows.is_some_and(|rows| rows <= regrouping.most_groups);
        if let Some(first) =
            statement(&regrouping.first, state, reuse, model)?.ok().filter(is_small)
        {
            let first =
                Statement { unpushed: reason, ..first }.into_plan(regrouping.first.schema())?;
            return Ok(regrouping.finish(first)?);
        }
    }
    let below = |kept| move |plan| Ok(Transformed::yes(rewrite(plan, kept, state, reuse, model)?));
    let plan = each_key_once(plan, model)?.map_children(below(reason.as_ref().or(kept)))?.data;
    Ok(plan.map_subqueries(below(None))?.data)
}

/// What a step is called, if a statement that ends with it can send less than one that ends below.
fn worthwhile(plan: &LogicalPlan) -> Option<&'static str> {
    match plan {
        LogicalPlan::Aggregate(_) => Some("the aggregate"),
        LogicalPlan::Join(_) => Some("the join"),
        LogicalPlan::Filter(_) => Some("the filter"),
        LogicalPlan::Window(_) => Some("the window"),
        LogicalPlan::Sort(sort) => sort.fetch.map(|_| "the top N"),
        // A scan takes a plain limit by itself.
        LogicalPlan::Limit(limit) => {
            let skips = limit.skip.as_deref().and_then(operand::Constant::of);
            let skips = skips.is_some_and(|rows| rows != operand::Constant::Exact(0, 0));
            (skips || !matches!(*limit.input, LogicalPlan::TableScan(_))).then_some("the limit")
        }
        LogicalPlan::Projection(projection) => {
            let narrows = width(&projection.schema) < width(projection.input.schema());
            (narrows || projection.expr.iter().any(json::is_member)).then_some("the projection")
        }
        _ => None,
    }
}

fn width(schema: &DFSchema) -> usize {
    let width = |ty: &DataType| match ty {
        DataType::Boolean => 1,
        _ => ty.primitive_width().unwrap_or(USUAL_WIDTH),
    };
    schema.fields().iter().map(|field| width(field.data_type())).sum()
}

/// Whether this is a projection that does more than pick columns.
fn computes(plan: &LogicalPlan) -> bool {
    let is_column = |expr: &Expr| match expr {
        Expr::Alias(alias) => matches!(*alias.expr, Expr::Column(_)),
        other => matches!(other, Expr::Column(_)),
    };
    matches!(plan, LogicalPlan::Projection(own) if !own.expr.iter().all(is_column))
}

/// The part and its statement, if the plan may end in PostgreSQL at this step.
fn whole(builder: &Builder, plan: &LogicalPlan) -> Pushed<(Part, Select)> {
    let part = builder.part(plan)?;
    require(!part.lost_order, LOSES_ORDER)?;
    // A statement that is given up must not have sent rows, so all of them are held until it ends.
    require(
        part.risk == Risk::None || part.held,
        "it may fail, which only the engine does as Spark",
    )?;
    if computes(plan) {
        part.allowed("pushDownPredicate", |options| options.push_filters)?;
        // The engine finishes aggregates faster than PostgreSQL would.
        require(!part.held, "the engine finishes these rows sooner")?;
    }
    let automatic = matches!(part.source.options.partitioning, Partitioning::Automatic);
    require(automatic || !part.is_scan(), "the source has partitions of its own")?;
    let select = part.selecting(|column| column.column.select(column.stored()));
    Ok((part, select))
}

/// The engine's semi and anti joins go through every pair of rows that match, though one is enough.
fn each_key_once(plan: LogicalPlan, model: &Model) -> Result<LogicalPlan> {
    let LogicalPlan::Join(join) = &plan else { return Ok(plan) };
    let only_tests =
        matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark);
    if !only_tests || join.filter.is_some() || join.on.is_empty() {
        return Ok(plan);
    }
    let (Some(left), Some(right)) = (model.estimate(&join.left)?, model.if_known(&join.right))
    else {
        return Ok(plan);
    };
    if left.matches(&right, &join.on) < MOST_PAIRS_PER_ROW * (left.rows + right.rows) {
        return Ok(plan);
    }
    let is_key = |it: &Column| join.on.iter().any(|(_, key)| key.column_refs().contains(it));
    let keys = join.right.schema().columns().into_iter().filter(is_key).map(Expr::Column);
    let keys = Aggregate::try_new(Arc::clone(&join.right), keys.collect(), Vec::new())?;
    Ok(LogicalPlan::Join(Join { right: Arc::new(LogicalPlan::Aggregate(keys)), ..join.clone() }))
}

fn distinct_values(plan: &LogicalPlan, model: &Model) -> Vec<Option<usize>> {
    let Some(estimate) = model.if_known(plan) else { return Vec::new() };
    plan.schema().fields().iter().map(|field| estimate.distinct(field.name())).collect()
}

fn statement(
    plan: &LogicalPlan,
    state: &SessionState,
    reuse: &Reuse,
    model: &Model,
) -> Result<Pushed<Statement>> {
    if reuse.lies_beneath(plan) {
        return Ok(Err("the query has these groups already".to_owned()));
    }
    let builder = Builder::default();
    let mut forms = match whole(&builder, plan) {
        Ok(form) => vec![form],
        Err(why) => return Ok(Err(why)),
    };
    if builder.may_probe.get() {
        forms.extend(whole(&Builder::new(Style::Probing), plan));
    }
    if builder.joins_groups.get() {
        forms.extend(whole(&Builder::new(Style::GroupingOnce), plan));
    }
    let (part, select) = &forms[0];
    let (position, rows) = match select.limit {
        // The first rows of one table are never dearer than all of them.
        Some(rows) if part.leaves.len() == 1 && select.group_by.is_empty() && part.work == 0 => {
            (0, Some(rows as usize))
        }
        _ if part.is_scan() && part.work == 0 => (0, None),
        _ => {
            let selects = forms.iter().map(|form| &form.1).collect_vec();
            let choice = cost::choose(part, &selects, state.config().target_partitions());
            let runtime = tokio::runtime::Handle::current();
            match runtime.block_on(part.source.scope.unless_cancelled(choice))? {
                Ok(choice) if !choice.is_slight => {
                    let estimate = model.estimate(plan)?;
                    if let Some(why) = estimate.as_ref().and_then(|it| cost::objection(it, &choice))
                    {
                        return Ok(Err(why));
                    }
                    (choice.position, Some(estimate.map_or(choice.rows, |it| it.rows as usize)))
                }
                Ok(choice) => (choice.position, Some(choice.rows)),
                Err(why) => return Ok(Err(why)),
            }
        }
    };
    let (part, select) = forms.swap_remove(position);
    let divisible =
        part.is_scan() && select.reads_row_by_row() && part.source.divisible().is_some();
    let (limits, options) = (part.source.relation.server.limits, &part.source.options);
    let hazard = match () {
        () if part.risk > Risk::None => Some(Hazard::Value(reuse.rows(&part, &select))),
        () if divisible => None,
        () if limits.has_temp_file_limit => Some(Hazard::Space),
        () => limits.statement_timeout.or(options.query_timeout).map(|_| Hazard::Time),
    };
    let fallback = hazard.map(|hazard| {
        let scope = Arc::clone(&part.source.scope);
        Arc::new(Fallback { plan: plan.clone(), state: state.clone(), scope, hazard })
    });
    Ok(Ok(Statement {
        part: part.clone(),
        divisible,
        is_plain: part.is_plain(),
        columns: part.columns,
        fallback,
        schema: Arc::clone(plan.schema().inner()),
        source: part.source,
        select,
        rows,
        distinct: distinct_values(plan, model),
        unpushed: None,
    }))
}
