//! The keys of a hash join's small side, as a filter on the scan of its large side. The join
//! publishes them once it has read the small side, which is before it asks for the scan's first row.

use std::sync::Arc;

use datafusion::common::{Column as PlanColumn, ScalarValue};
use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, ident, lit};
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, DynamicFilterPhysicalExpr, InListExpr, Literal,
};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr, split_conjunction};
use itertools::Itertools;

use super::reader::Scan;
use super::split::Split;
use crate::postgres::sql::Sql;

/// The columns of a scan, as more conditions would name them.
pub trait Filterable: Send + Sync {
    /// SQL that keeps at least the rows that the filter does.
    fn condition(&self, scan: &Scan, filter: &Expr) -> Option<Sql>;

    fn is_indexed(&self, position: usize) -> bool;
}

/// The filters only save work, so whatever has no SQL form is left out.
pub fn narrowed(scan: &Scan, filters: &[Arc<dyn PhysicalExpr>]) -> Scan {
    let Some(columns) = &scan.filterable else { return scan.clone() };
    let published = filters.iter().filter_map(|f| f.downcast_ref::<DynamicFilterPhysicalExpr>());
    let published = published.filter_map(|filter| filter.current().ok()).collect_vec();
    let tests = published.iter().flat_map(split_conjunction).flat_map(|test| tests(scan, test));
    let (lists, bounds): (Vec<_>, Vec<_>) = tests.partition(|test| matches!(test, Expr::InList(_)));
    let position = |column: &PlanColumn| scan.schema.index_of(&column.name).ok();
    // A list of most of a column's values costs PostgreSQL more than it saves.
    let narrows = |test: &&Expr| {
        let at = test.column_refs().into_iter().find_map(position);
        match (test, at.and_then(|at| *scan.distinct.get(at)?)) {
            (Expr::InList(keys), Some(distinct)) => keys.list.len() < distinct - distinct / 4,
            _ => true,
        }
    };
    let lists = lists.iter().filter(narrows).collect_vec();
    let is_listed = |bound: &&Expr| lists.iter().any(|it| it.column_refs() == bound.column_refs());
    let mut narrowed = scan.clone();
    for test in lists.iter().copied().chain(bounds.iter().filter(|it| !is_listed(it))) {
        let Some(condition) = columns.condition(scan, test) else { continue };
        narrowed.select.filters.push(condition);
        let indexed =
            test.column_refs().into_iter().filter_map(position).any(|at| columns.is_indexed(at));
        // One statement through the index beats one for each range of pages.
        if let (Split::Pages { ranges, .. }, true) =
            (&mut narrowed.split, indexed && matches!(test, Expr::InList(_)))
        {
            *ranges = 1;
        }
    }
    narrowed
}

fn tests(scan: &Scan, test: &Arc<dyn PhysicalExpr>) -> Vec<Expr> {
    if let Some(bound) = test.downcast_ref::<BinaryExpr>() {
        let (key, value) = (key(scan, bound.left()), constant(bound.right()));
        let sides =
            key.zip(value).filter(|_| matches!(bound.op(), Operator::GtEq | Operator::LtEq));
        return Vec::from_iter(sides.map(|(key, value)| binary_expr(key, *bound.op(), lit(value))));
    }
    let Some(list) = test.downcast_ref::<InListExpr>().filter(|list| !list.negated()) else {
        return Vec::new();
    };
    let rows = list.list().iter().map(constant).collect::<Option<Vec<_>>>();
    let among = |expr, field: Option<usize>| {
        let cell = |row: &ScalarValue| match (row, field) {
            (ScalarValue::Struct(row), Some(at)) => {
                ScalarValue::try_from_array(row.columns().get(at)?, 0).ok()
            }
            _ => field.is_none().then(|| row.clone()),
        };
        let values = rows.as_ref()?.iter().map(cell).collect::<Option<Vec<_>>>()?;
        let values = values.into_iter().filter(|value| !value.is_null()).unique().map(lit);
        Some(key(scan, expr)?.in_list(values.collect(), false))
    };
    // Several keys come as one struct, and each is tested by itself.
    match list.expr().downcast_ref::<ScalarFunctionExpr>().filter(|call| call.name() == "struct") {
        Some(call) => {
            call.args().iter().zip(0..).filter_map(|(e, at)| among(e, Some(at))).collect()
        }
        None => Vec::from_iter(among(list.expr(), None)),
    }
}

fn key(scan: &Scan, expr: &Arc<dyn PhysicalExpr>) -> Option<Expr> {
    if let Some(widened) = expr.downcast_ref::<CastExpr>() {
        return Some(cast(key(scan, widened.expr())?, widened.cast_type().clone()));
    }
    Some(ident(scan.schema.fields().get(expr.downcast_ref::<Column>()?.index())?.name()))
}

fn constant(expr: &Arc<dyn PhysicalExpr>) -> Option<ScalarValue> {
    Some(expr.downcast_ref::<Literal>()?.value().clone())
}
