//! Rewrites a plan so that its scans give the members of a document that it reads. Each step passes
//! those columns up, and the document itself is no longer fetched.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, TableScan};
use itertools::Itertools;

use super::reader::{Needs, Reader};
use super::{is_jsonb, member};
use crate::postgres::options::Partitioning;
use crate::postgres::pushdown::Table;
use crate::postgres::pushdown::aggregate::unaliased;
use crate::postgres::pushdown::order::projection_last;

pub fn fetch_members(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut reads_jsonb = false;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            reads_jsonb |= !documents(scan).is_empty();
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if reads_jsonb { all_of(plan).map(|narrowed| narrowed.data) } else { Ok(plan) }
}

fn all_of(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let needs = Needs { whole: plan.schema().columns().into_iter().collect(), ..Needs::default() };
    narrow(plan, needs)
}

/// The columns of a scan whose members PostgreSQL may be asked for.
fn documents(scan: &TableScan) -> Vec<Column> {
    let Some(table) = Table::of(scan) else { return Vec::new() };
    let (options, server) = (&table.source.options, &table.source.relation.server);
    let allowed = options.push_filters
        && server.utf8
        && matches!(options.partitioning, Partitioning::Automatic);
    let columns = table.columns(scan.projection.as_ref()).into_iter();
    let columns = columns.zip(scan.projected_schema.columns());
    columns.filter(|(own, _)| allowed && is_jsonb(own)).map(|(_, column)| column).collect()
}

/// Whether a step hands its inputs' columns on, whichever they are. A limit is left out, since
/// PostgreSQL might look into every document to send a few.
fn passes_columns(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) | LogicalPlan::Window(_) => true,
        LogicalPlan::Sort(sort) => sort.fetch.is_none(),
        _ => false,
    }
}

fn renamed(expr: &Expr) -> Option<&Column> {
    unaliased(expr).try_as_col()
}

/// Whether a column of a step comes unchanged from one of a scan's [`documents`].
#[recursive::recursive]
fn is_document(plan: &LogicalPlan, column: &Column) -> bool {
    let Some(position) = plan.schema().maybe_index_of_column(column) else { return false };
    match plan {
        LogicalPlan::TableScan(scan) => documents(scan).contains(column),
        LogicalPlan::Projection(own) => {
            own.expr.get(position).and_then(renamed).is_some_and(|it| is_document(&own.input, it))
        }
        _ => passes_columns(plan) && plan.inputs().iter().any(|input| is_document(input, column)),
    }
}

/// The step with the pieces among its columns, and without the documents that nothing needs.
#[recursive::recursive]
fn narrow(plan: LogicalPlan, above: Needs) -> Result<Transformed<LogicalPlan>> {
    let plan = projection_last(&plan).unwrap_or(plan).map_subqueries(all_of)?.data;
    let (mut needs, mut exprs) = (Needs::default(), Vec::new());
    match &plan {
        LogicalPlan::TableScan(scan) if !above.pieces.is_empty() => {
            let unneeded = |it: &Column| !above.whole.contains(it) && documents(scan).contains(it);
            let kept = plan.schema().columns().into_iter().filter(|it| !unneeded(it));
            let pieces = above.pieces.iter().map(|piece| {
                let document = Expr::Column(piece.document.clone());
                match &piece.path {
                    Some(path) => member(document, path).alias(piece.name()),
                    None => document.is_not_null().alias(piece.name()),
                }
            });
            let exprs = kept.map(Expr::Column).chain(pieces).collect();
            let narrowed = Projection::try_new(exprs, Arc::new(plan))?;
            return Ok(Transformed::yes(LogicalPlan::Projection(narrowed)));
        }
        LogicalPlan::Projection(own) => {
            for (expr, output) in own.expr.iter().zip(own.schema.columns()) {
                let is_whole = above.whole.contains(&output);
                let document = renamed(expr).filter(|it| is_document(&own.input, it));
                if is_whole || document.is_none() {
                    exprs.push((expr.clone(), above.fields.get(&output).filter(|_| !is_whole)));
                }
                let pieces = above.pieces.iter().filter(|piece| piece.document == output);
                for (piece, document) in pieces.cartesian_product(document) {
                    let below = needs.piece(document, piece.path.clone());
                    exprs.push((below.alias(piece.name()), None));
                }
            }
        }
        LogicalPlan::Aggregate(_) => {}
        _ if passes_columns(&plan) => needs = above.clone(),
        _ => return plan.map_children(all_of),
    }
    let own = match &plan {
        LogicalPlan::Projection(_) => exprs.iter().map(|(expr, _)| expr.clone()).collect(),
        _ => plan.expressions(),
    };
    let is_stored = |it: &&Column| plan.inputs().iter().any(|input| is_document(input, it));
    let documents = own.iter().flat_map(Expr::column_refs).filter(is_stored).cloned().collect();
    let mut reader = Reader { documents, needs };
    for expr in &own {
        reader.note_uses(expr)?;
    }
    let names = NamePreserver::new(&plan);
    let mut rewrite = |expr: Expr, fields: Option<&Vec<usize>>| -> Result<Transformed<Expr>> {
        let name = names.save(&expr);
        Ok(reader.rewrite(expr, fields)?.update_data(|expr| name.restore(expr)))
    };
    let plan = match plan {
        LogicalPlan::Projection(mut own) => {
            let exprs = exprs.into_iter().map(|(expr, fields)| Ok(rewrite(expr, fields)?.data));
            let exprs = exprs.collect::<Result<Vec<_>>>()?;
            let changed = exprs != own.expr;
            own.expr = exprs;
            Transformed::new_transformed(LogicalPlan::Projection(own), changed)
        }
        other => other.map_expressions(|expr| rewrite(expr, None))?,
    };
    let plan = plan.transform_data(|plan| {
        plan.map_children(|input| {
            let mut needs = reader.needs.clone();
            needs.pieces.retain(|piece| input.schema().has_column(&piece.document));
            narrow(input, needs)
        })
    })?;
    if plan.transformed { plan.map_data(LogicalPlan::recompute_schema) } else { Ok(plan) }
}
