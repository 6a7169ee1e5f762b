//! ORDER BY, LIMIT and OFFSET.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{self as df, Expr, FetchType, LogicalPlan, SkipType};

use super::expression::Risk;
use super::operand::Operand;
use super::part::{Builder, MOST_COLUMNS, Part, Pushed, SKIPS_FAILURES, require};
use crate::postgres::sql::{Derivation, FromItem, Literal, Op, Select, SortKey, Sql};

/// Common functions that have no exact form in PostgreSQL, and that fail on no value.
const NEVER_FAIL: &str = "upper ucase lower lcase initcap trim ltrim rtrim btrim replace translate \
    concat_ws reverse md5 sha1 sha2 hash xxhash64 sqrt exp ln log10 get_json_object to_json struct";

/// A value to sort by, and Spark's direction for it.
type Key<'a> = (Operand, &'a df::SortExpr);

pub fn sort_key((value, order): &Key) -> SortKey {
    let nulls_first = (!value.not_null).then_some(order.nulls_first);
    SortKey { sql: value.sort_key(), descending: !order.asc, nulls_first }
}

fn count(rows: usize) -> Pushed<i64> {
    rows.try_into().map_err(|_| "the number of rows is too large".to_owned())
}

/// Moves a top N beneath a projection that passes its keys on, if no row could make that fail.
pub fn projection_last(plan: &LogicalPlan) -> Option<LogicalPlan> {
    let LogicalPlan::Sort(sort @ df::Sort { fetch: Some(_), .. }) = plan else { return None };
    let LogicalPlan::Projection(projection) = &*sort.input else { return None };
    let calls = |test: fn(&str) -> bool| {
        let is_call = |node: &Expr| Ok(matches!(node, Expr::ScalarFunction(f) if test(f.name())));
        projection.expr.iter().any(|expr| expr.exists(is_call).unwrap_or(true))
    };
    if !calls(|_| true) || calls(|own| !NEVER_FAIL.split(' ').any(|name| name == own)) {
        return None;
    }
    let key = |order: &df::SortExpr| {
        let at = projection.schema.maybe_index_of_column(order.expr.try_as_col()?)?;
        let below = projection.expr.get(at)?.clone().unalias();
        below.try_as_col().is_some().then(|| order.with_expr(below))
    };
    let expr = sort.expr.iter().map(key).collect::<Option<_>>()?;
    let top = df::Sort { expr, input: Arc::clone(&projection.input), fetch: sort.fetch };
    let mut projection = projection.clone();
    projection.input = Arc::new(LogicalPlan::Sort(top));
    Some(LogicalPlan::Projection(projection))
}

impl Builder {
    pub fn sort(&self, sort: &df::Sort) -> Pushed<Part> {
        let mut part = self.open(self.part(&sort.input)?);
        part.allowed("pushDownLimit", |options| options.push_limit)?;
        let fails = part.risk == Risk::Failure;
        if fails {
            // OFFSET keeps PostgreSQL from putting off a column until the limit has passed.
            part.select.offset = Some(0);
            part = self.nest(part, Derivation::Plain);
        }
        let mut keys: Vec<Key> = self.translate(&mut part, sort.input.schema(), None, |on| {
            sort.expr.iter().map(|order| Some((on.operand(&order.expr)?, order))).collect()
        })?;
        keys.retain(|(value, _)| !matches!(value.sql, Sql::Literal(_)));
        let limit = sort.fetch.map(count).transpose()?;
        if let Some(limit) = limit.filter(|_| part.risk == Risk::None) {
            self.use_index(&mut part, &mut keys, limit);
        }
        part.select.order_by = keys.iter().map(sort_key).collect();
        if let (Risk::Failure, Some((first, order))) = (part.risk, keys.first()) {
            // No input comes in this order, so PostgreSQL computes every row before it sends one.
            let sql = first.stored().test("IS NULL");
            let nulls = SortKey { sql, descending: order.nulls_first, nulls_first: None };
            part.select.order_by.insert(0, nulls);
        }
        require(!(fails && keys.is_empty()), SKIPS_FAILURES)?;
        part.select.limit = limit;
        Ok(Part { held: part.held || limit.is_some(), lost_order: false, ..part })
    }

    /// An index cannot give Spark's order where that differs on NULLs or infinities. The first rows
    /// are then among two lots: those in which the orders agree, and the rest.
    fn use_index(&self, part: &mut Part, keys: &mut [Key], limit: i64) {
        let Some(key @ (first, order)) = keys.first() else { return };
        let (stored, ends) = (first.stored(), first.ends());
        let nulls_differ = !first.not_null && order.nulls_first == order.asc;
        let serves = ends.is_some() || (nulls_differ && first.sort_key() == stored);
        if !(first.indexed && serves && part.is_scan())
            || part.columns.len() + 2 * keys.len() > MOST_COLUMNS
        {
            return;
        }
        let (mut usual, mut rest) =
            (stored.clone().test("IS NOT NULL"), stored.clone().test("IS NULL"));
        if let Some([low, high]) = ends {
            let bound = |op, end: &Literal| stored.clone().op(op, end.clone());
            usual = bound(Op::Gt, &low).and(bound(Op::Lt, &high));
            rest = rest.or(bound(Op::LtEq, &low)).or(bound(Op::GtEq, &high));
        }
        let values = part.columns.iter().chain(keys.iter().map(|key| &key.0));
        let all = Select { columns: values.map(Operand::stored).collect(), ..part.select.clone() };
        let lot = |rows: Sql, leading: SortKey| {
            let mut select = Select { limit: Some(limit), ..all.clone() };
            select.filters.push(rows);
            select.order_by =
                [leading].into_iter().chain(keys.iter().skip(1).map(sort_key)).collect();
            select
        };
        let indexed = SortKey { sql: stored, descending: !order.asc, nulls_first: None };
        let (selects, alias) = (vec![lot(usual, indexed), lot(rest, sort_key(key))], self.alias());
        part.select =
            Select::all(None, FromItem::Derived { selects, alias, how: Derivation::Plain });
        let values = part.columns.iter_mut().chain(keys.iter_mut().map(|key| &mut key.0));
        values.enumerate().for_each(|(at, value)| *value = value.moved(alias.column(at)));
    }

    pub fn limit(&self, limit: &df::Limit) -> Pushed<Part> {
        let mut part = self.part(&limit.input)?;
        let (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(fetch))) =
            (limit.get_skip_type(), limit.get_fetch_type())
        else {
            return Err("the number of rows is not a constant".to_owned());
        };
        let (skip, fetch) = (count(skip)?, fetch.map(count).transpose()?);
        part.allowed("pushDownLimit", |options| options.push_limit)?;
        if skip > 0 {
            part.allowed("pushDownOffset", |options| options.push_offset)?;
        }
        require(!part.lost_order, LOSES_ORDER)?;
        require(part.risk < Risk::Failure || !part.select.order_by.is_empty(), SKIPS_FAILURES)?;
        let select = &mut part.select;
        let left = select.limit.map(|rows| (rows - skip).max(0));
        select.limit = left.into_iter().chain(fetch).min();
        select.offset = Some(select.offset.unwrap_or(0).saturating_add(skip)).filter(|n| *n > 0);
        Ok(part)
    }
}

pub const LOSES_ORDER: &str = "PostgreSQL might not keep the order of the rows";
