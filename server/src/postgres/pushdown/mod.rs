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
mod expression;
mod function;
mod join;
mod operand;
mod order;
mod part;
mod reuse;
mod statement;
mod table;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use itertools::Itertools;

use self::expression::Risk;
use self::order::LOSES_ORDER;
use self::part::{Builder, Part, Pushed, Style, require};
use self::reuse::Reuse;
use self::statement::Statement;
pub use self::table::{Table, sampled};
use super::options::Partitioning;
use super::scan::{Fallback, Hazard, Unpushed};
use super::sql::Select;
use crate::error::Result;

/// The bytes that a value of no fixed size is taken to have.
const USUAL_WIDTH: usize = 32;

/// Waits for PostgreSQL's estimates, so it needs a thread that may block.
pub fn push_down(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    let mut reads = false;
    plan.apply_with_subqueries(|node| {
        reads |= matches!(node, LogicalPlan::TableScan(scan) if Table::of(scan).is_some());
        Ok(if reads { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    if reads { rewrite(plan, None, state, &Reuse::default()) } else { Ok(plan) }
}

/// `kept` says why the steps above that could have been pushed were not.
#[recursive::recursive]
fn rewrite(
    plan: LogicalPlan,
    kept: Option<&Arc<Unpushed>>,
    state: &SessionState,
    reuse: &Reuse,
) -> Result<LogicalPlan> {
    let unpushed = kept.cloned();
    if let LogicalPlan::TableScan(scan) = &plan {
        let Some(table) = Table::of(scan).filter(|_| kept.is_some()) else { return Ok(plan) };
        let source = provider_as_source(Arc::new(Table { unpushed, ..table }));
        return Ok(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }));
    }
    let (plan, mut reason) = (order::projection_last(&plan).unwrap_or(plan), None);
    if let Some(step) = worthwhile(&plan) {
        match statement(&plan, state, reuse)? {
            Ok(statement) => return Statement { unpushed, ..statement }.into_plan(plan.schema()),
            Err(why) => reason = Some(Arc::new(Unpushed { step, why, above: unpushed })),
        }
    }
    let below = |kept| move |plan| Ok(Transformed::yes(rewrite(plan, kept, state, reuse)?));
    let plan = plan.map_children(below(reason.as_ref().or(kept)))?.data;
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
            narrows.then_some("the projection")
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

fn statement(plan: &LogicalPlan, state: &SessionState, reuse: &Reuse) -> Result<Pushed<Statement>> {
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
                Ok((position, rows)) => (position, Some(rows)),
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
        divisible,
        is_plain: part.is_plain(),
        columns: part.columns,
        fallback,
        schema: Arc::clone(plan.schema().inner()),
        source: part.source,
        select,
        rows,
        unpushed: None,
    }))
}
