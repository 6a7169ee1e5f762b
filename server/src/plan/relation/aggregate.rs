//! Grouping: `groupBy`, `rollup`, `cube` and grouping sets.

use std::collections::HashMap;

use datafusion::logical_expr::{self as df, Expr, LogicalPlan, lit, when};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::aggregate::GroupType;

use super::block::{Block, unnest};
use crate::error::{Error, Result};
use crate::functions::{grouping, one_zero};
use crate::plan::expression::{Item, Names};
use crate::plan::frame::{Column, Frame, contains, substitute};
use crate::plan::optimizer::Subtotals;
use crate::plan::resolver::Resolver;
use crate::plan::subquery::correlated_columns;
use crate::spark::closure;
use crate::spark::constant::is_constant;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

const MAX_SETS: usize = 4096;
/// A row's set id holds one bit a key, and above them the set's number.
const MAX_KEYS_IN_SETS: usize = 48;
/// The aggregates whose result does not depend on the order of their input.
const ORDERLESS: &[&str] = &["avg", "count", "max", "min", "sum"];

#[derive(Default)]
pub struct Grouping {
    /// No key is here twice.
    keys: Vec<Typed>,
    /// The positions in `keys` of each grouping set. Empty for a plain grouping.
    sets: Vec<Vec<usize>>,
}

impl Grouping {
    pub fn by(keys: impl IntoIterator<Item = Typed>) -> Self {
        let mut kept: Vec<Typed> = Vec::new();
        for key in keys.into_iter().unique_by(|key| key.expr.clone()) {
            let is_column = key.expr.try_as_col().is_some();
            if is_column || !kept.iter().any(|known| is_equivalent(&known.expr, &key.expr)) {
                kept.push(key);
            }
        }
        Self { keys: kept, sets: Vec::new() }
    }

    /// Adds a set, and any of its keys that are new.
    pub fn add_set(&mut self, set: Vec<Typed>) {
        let position = |key: Typed| {
            self.keys.iter().position(|known| is_equivalent(&known.expr, &key.expr)).unwrap_or_else(
                || {
                    self.keys.push(key);
                    self.keys.len() - 1
                },
            )
        };
        let set = set.into_iter().map(position).collect();
        self.sets.push(set);
    }

    pub fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.keys.iter_mut().map(|key| &mut key.expr)
    }

    pub fn keys(&self) -> &[Typed] {
        &self.keys
    }

    /// Whether some grouping set may put NULL in place of this expression.
    pub fn blanks(&self, expr: &Expr) -> bool {
        !self.sets.is_empty() && self.keys.iter().any(|key| is_equivalent(&key.expr, expr))
    }
}

pub fn is_aggregate(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(_))
}

/// Whether the expression reads no column outside these keys.
pub fn is_made_of(expr: &Expr, keys: &[Typed]) -> Result<bool> {
    let is_key = |node: &Expr| keys.iter().any(|key| is_equivalent(&key.expr, node));
    let rest = substitute(expr.clone(), |node| Ok(is_key(node).then(|| lit(true))))?;
    Ok(!rest.any_column_refs())
}

/// Equal, but for the order of operands that commute.
#[recursive::recursive]
fn is_equivalent(a: &Expr, b: &Expr) -> bool {
    let pairs = |a: [&Expr; 2], b: [&Expr; 2], commutes: bool| {
        is_equivalent(a[0], b[0]) && is_equivalent(a[1], b[1])
            || commutes && is_equivalent(a[0], b[1]) && is_equivalent(a[1], b[0])
    };
    match (a, b) {
        (Expr::BinaryExpr(a), Expr::BinaryExpr(b)) if a.op == b.op => {
            pairs([&*a.left, &*a.right], [&*b.left, &*b.right], a.op.swap() == Some(a.op))
        }
        (Expr::ScalarFunction(a), Expr::ScalarFunction(b)) if a.func == b.func => {
            match (&a.args[..], &b.args[..]) {
                ([p, q], [r, s]) => pairs([p, q], [r, s], matches!(a.name(), "+" | "*")),
                (a, b) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_equivalent(a, b)),
            }
        }
        _ => a == b,
    }
}

impl Resolver<'_> {
    pub(super) fn aggregate(&self, message: &pb::Aggregate) -> Result<Frame> {
        if message.group_type() == GroupType::Pivot {
            return self.pivot(message);
        }
        let frame = self.input(&message.input)?;
        let block = self.aggregate_block(message, &frame)?;
        self.block(frame, block)
    }

    pub(super) fn aggregate_block(&self, message: &pb::Aggregate, frame: &Frame) -> Result<Block> {
        let names = Names::of(frame);
        let mut items = Vec::new();
        for key in &message.grouping_expressions {
            items.extend(self.item(key, names)?);
        }
        let keys = items.iter().map(|item| item.value.clone()).collect_vec();
        let mut grouping = Grouping::by(keys.clone());
        match message.group_type() {
            GroupType::Unspecified | GroupType::Groupby => {}
            GroupType::Rollup => {
                (0..=keys.len()).rev().for_each(|n| grouping.add_set(keys[..n].to_vec()))
            }
            GroupType::Cube => {
                keys.iter()
                    .cloned()
                    .powerset()
                    .take(MAX_SETS + 1)
                    .for_each(|s| grouping.add_set(s));
            }
            GroupType::GroupingSets => {
                for set in &message.grouping_sets {
                    let set = set.grouping_set.iter().map(|key| self.expression(key, names));
                    grouping.add_set(set.try_collect()?);
                }
            }
            GroupType::Pivot => {
                return Err(Error::unsupported("aggregates in a filter or sort of a pivot"));
            }
        }
        items.extend(self.items(&message.aggregate_expressions, names)?);
        Ok(Block { items, grouping: Some(grouping), ..Block::default() })
    }

    /// Keeps one of each set of equal rows.
    pub fn distinct(&self, frame: Frame) -> Result<Frame> {
        super::set::reject_variants(&frame.columns)?;
        let items = frame.columns.iter().map(Item::from).collect_vec();
        let mut keys = frame.columns.iter().map(Column::typed).collect_vec();
        if keys.is_empty() {
            keys.push(self.literal(1, Type::Int)?);
        }
        self.block(frame, Block { items, grouping: Some(Grouping::by(keys)), ..Block::default() })
    }

    /// Groups the frame, and rewrites the expressions to read the keys and aggregates it computes.
    pub(super) fn group(
        &self,
        mut frame: Frame,
        grouping: Grouping,
        exprs: Vec<&mut Expr>,
    ) -> Result<Frame> {
        grouping.keys.iter().try_for_each(check_key)?;
        let plain = grouping.sets.is_empty();
        // Inside a nested value, DataFusion tells -0.0 from 0.0, and a map from its reordering.
        let varies = |ty: &Type| ty.is_floating() || matches!(ty, Type::Map(..));
        let hides_zeros = |key: &Typed| key.ty.is_nested() && key.ty.contains(&varies);
        let column =
            |key: &Typed| match key.expr.try_as_col().filter(|_| plain && !hides_zeros(key)) {
                Some(own) => Column { id: own.name.as_str().into(), ..self.column_for(key) },
                None => self.column_for(key),
            };
        let mut keys =
            grouping.keys.iter().map(|key| (column(key), key.expr.clone())).collect_vec();
        let set_id = (!plain).then(|| self.scratch("grouping_set"));

        let mut aggregates: Vec<(Column, Expr)> = Vec::new();
        let mut correlated = Vec::new();
        // Only aggregates that read the same columns can be equivalent.
        let mut by_columns = HashMap::<_, Vec<(Column, Expr)>>::new();
        let computed = keys.iter().map(|(_, key)| key.clone());
        let computed =
            computed.filter(|key| key.try_as_col().is_none() && !is_constant(key)).collect_vec();
        for expr in exprs {
            if !computed.is_empty() {
                *expr = closure::expose(std::mem::take(expr), &computed)?;
            }
            *expr = substitute(std::mem::take(expr), |node| {
                if let Some(bits) =
                    grouping::resolve(node, &grouping.keys, set_id.as_ref().map(Column::expr))?
                {
                    return Ok(Some(bits));
                }
                let is_same = |(_, known): &&(Column, Expr)| is_equivalent(known, node);
                let mut alike: &[_] = &[];
                if is_aggregate(node) {
                    let read = node.column_refs().into_iter().map(|c| c.name.clone()).sorted();
                    let known = by_columns.entry(read.collect_vec()).or_default();
                    if !known.iter().any(|known| is_same(&known)) {
                        check_aggregate(node)?;
                        known.push((self.scratch("aggregate"), node.clone()));
                        aggregates.extend(known.last().cloned());
                    }
                    alike = known.as_slice();
                }
                match keys.iter().chain(alike).find(is_same) {
                    Some(_) if plain && is_constant(node) => Ok(None),
                    Some((column, _)) => Ok(Some(column.expr())),
                    None => {
                        correlated.extend(correlated_columns(node));
                        reject_ungrouped(node, &frame, &keys).map(|()| None)
                    }
                }
            })?;
        }
        // A subquery knows a key by the id that its column had before the grouping.
        let mut renamed = Vec::new();
        for used in correlated.into_iter().unique() {
            aggregates.extend(self.lifted_aggregate(&used, &frame)?);
            let Some(old) = frame.columns.iter().chain(&frame.hidden).find(|c| *c.id == used.name)
            else {
                continue;
            };
            match keys.iter().find(|(_, key)| *key == old.expr()) {
                Some((new, _)) if new.id == old.id => {}
                Some((new, _)) => renamed.push((old.clone(), new.expr())),
                None => reject_ungrouped(&old.expr(), &frame, &keys)?,
            }
        }

        for ((_, expr), key) in keys.iter_mut().zip(&grouping.keys).filter(|(_, k)| hides_zeros(k))
        {
            *expr = one_zero(key.clone()).expr;
        }
        let depends_on_order = |(_, expr): &(Column, Expr)| matches!(expr, Expr::AggregateFunction(own) if !ORDERLESS.contains(&own.func.name()));
        if frame.is_sorted() && aggregates.iter().any(depends_on_order) {
            frame = self.number_rows(frame)?.0;
        }
        let inputs = keys.iter_mut().chain(&mut aggregates).map(|(_, expr)| expr);
        frame = self.provide_position(frame, inputs)?;
        for (_, expr) in keys.iter_mut().chain(&mut aggregates) {
            frame = self.attach_subqueries(frame, expr)?;
        }
        let mut totals = Vec::new();
        if let Some(set_id) = set_id {
            // Each row is repeated for every set, so it pays to group by all the keys first.
            let calls = aggregates.iter().map(|(column, call)| (&*column.id, call));
            let steps = Subtotals::of(calls, frame.plan.schema())?.filter(|_| !keys.is_empty());
            if let Some(Subtotals { first, second, results }) = steps {
                let groups = keys.iter_mut().map(|(column, key)| {
                    let own = self.column(column.field.clone());
                    own.define(std::mem::replace(key, own.expr()))
                });
                let groups = groups.collect();
                frame = frame.then(|input| {
                    df::Aggregate::try_new(input, groups, first).map(LogicalPlan::Aggregate)
                })?;
                renamed.extend(aggregates.drain(..).map(|(column, _)| column).zip(results));
                totals = second;
            }
            frame = expand(frame, &grouping, &set_id, &mut keys)?;
        }
        if keys.is_empty() && aggregates.is_empty() {
            return Ok(Frame { plan: Frame::unit().plan, ..frame });
        }
        let define =
            |pairs: Vec<(Column, Expr)>| pairs.into_iter().map(|(c, e)| c.define(e)).collect();
        let grouped = frame.then(|input| {
            totals.extend::<Vec<_>>(define(aggregates));
            df::Aggregate::try_new(input, define(keys), totals).map(LogicalPlan::Aggregate)
        })?;
        if renamed.is_empty() { Ok(grouped) } else { grouped.extend(renamed) }
    }
}

/// Repeats each row for every grouping set, and blanks the keys that the set leaves out.
fn expand(
    frame: Frame,
    grouping: &Grouping,
    set_id: &Column,
    keys: &mut Vec<(Column, Expr)>,
) -> Result<Frame> {
    let count = keys.len();
    if grouping.sets.len() > MAX_SETS || count > MAX_KEYS_IN_SETS {
        let limit =
            format!("more than {MAX_SETS} grouping sets or {MAX_KEYS_IN_SETS} keys in them");
        return Err(Error::unsupported(limit));
    }
    let bit = |key: usize| 1_i64 << (count - 1 - key);
    let ids = grouping.sets.iter().enumerate().map(|(number, set)| {
        let absent: i64 = (0..count).filter(|key| !set.contains(key)).map(bit).sum();
        Value::Int((number as i64) << count | absent)
    });
    let ids = Typed::literal(ids.collect_vec(), Type::array(Type::Long, false))?;
    for (key, (_, expr)) in keys.iter_mut().enumerate() {
        *expr = when((set_id.expr() & lit(bit(key))).eq(lit(0_i64)), expr.clone()).end()?;
    }
    keys.push((set_id.clone(), set_id.expr()));
    unnest(frame, set_id, ids.expr)
}

fn check_key(key: &Typed) -> Result<()> {
    if key.ty.contains(&|ty| *ty == Type::Variant) {
        let message = format!("Cannot group by \"{}\", since it holds a \"VARIANT\".", key.name);
        return Err(Error::analysis("GROUP_EXPRESSION_TYPE_IS_NOT_ORDERABLE", message));
    }
    if contains(&key.expr, is_aggregate) {
        let message = format!("Aggregate functions are not allowed in GROUP BY: {}.", key.name);
        return Err(Error::analysis("GROUP_BY_AGGREGATE", message));
    }
    if contains(&key.expr, |node| matches!(node, Expr::WindowFunction(_) | Expr::Unnest(_))) {
        let message = format!("A window or generator cannot be grouped by: {}.", key.name);
        return Err(Error::analysis("UNSUPPORTED_EXPR_FOR_OPERATOR", message));
    }
    Ok(())
}

fn check_aggregate(aggregate: &Expr) -> Result<()> {
    let nested = |node: &Expr| is_aggregate(node) && !std::ptr::eq(node, aggregate);
    if contains(aggregate, nested) || contains(aggregate, super::block::is_window) {
        let message = "An aggregate or window function cannot be the argument of an aggregate \
                       function. Compute the inner one in a subquery.";
        return Err(Error::analysis("NESTED_AGGREGATE_FUNCTION", message));
    }
    Ok(())
}

fn reject_ungrouped(node: &Expr, frame: &Frame, keys: &[(Column, Expr)]) -> Result<()> {
    if !matches!(node, Expr::Column(_)) {
        return Ok(());
    }
    let column = frame.columns.iter().chain(&frame.hidden).find(|column| column.expr() == *node);
    let name = column.map_or_else(|| node.to_string(), |column| column.field.name.clone());
    let advice = "Add it to the grouping, aggregate it, or wrap it in `any_value`.";
    Err(match keys {
        [] => Error::analysis(
            "MISSING_GROUP_BY",
            format!("The query aggregates without a GROUP BY, but also uses \"{name}\". {advice}"),
        ),
        _ => Error::analysis(
            "MISSING_AGGREGATION",
            format!("The column \"{name}\" is neither grouped by nor aggregated. {advice}"),
        ),
    })
}
