//! Subqueries in expressions, and lateral joins.
//!
//! DataFusion turns the common shapes into good joins, and [`is_native`] says which those are.
//! Every other one is computed for each distinct value of the outer columns that it uses
//! (`domain`), and joined back on them.

mod domain;
mod membership;
mod outer;

use std::sync::Arc;

use datafusion::common::ExprSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{self as df, Expr, JoinType, LogicalPlan, Operator, Subquery, lit};
use itertools::Itertools;
pub use outer::correlated_columns;
use sparkgres_proto as pb;
use sparkgres_proto::subquery_expression::SubqueryType;

use super::expression::names::outer_uses;
use super::expression::{Item, Names};
use super::frame::{Column, Frame, contains, has_subquery, substitute};
use super::relation::{join_plans, join_type};
use super::resolver::Resolver;
use crate::error::{Error, Result};
use crate::spark::coercion;
use crate::spark::extract::only_row;
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// The name of the kernel that holds the left side of `(a, b) IN (...)`. It is never run.
const ROW: &str = "in_row";

/// DataFusion takes twice the time for each subquery within another, so deeper ones become joins.
const MOST_NESTED: usize = 4;

fn row_values(left: &Expr) -> &[Expr] {
    match left {
        Expr::ScalarFunction(call) if call.name() == ROW => &call.args,
        single => std::slice::from_ref(single),
    }
}

fn subquery(plan: LogicalPlan) -> Subquery {
    let outer_ref_columns = plan.all_out_ref_exprs();
    Subquery { subquery: Arc::new(plan), outer_ref_columns, spans: Default::default() }
}

fn exists(plan: LogicalPlan) -> Expr {
    Expr::Exists(Exists::new(subquery(plan), false))
}

fn exists_where(plan: &LogicalPlan, condition: Expr) -> Result<Expr> {
    Ok(exists(LogicalPlan::Filter(df::Filter::try_new(condition, Arc::new(plan.clone()))?)))
}

/// The expression as a subquery of `plan` sees it.
fn from_within(expr: Expr, plan: &LogicalPlan) -> Result<Expr> {
    substitute(expr, |node| {
        let Some(column) = node.try_as_col() else { return Ok(None) };
        let ty = plan.schema().field_from_column(column)?.data_type().clone();
        Ok(Some(df::out_ref_col(ty, column.clone())))
    })
}

impl Resolver<'_> {
    pub fn subquery(&self, message: &pb::SubqueryExpression, names: Names) -> Result<Typed> {
        let relation = self.referenced(message.plan_id)?;
        let inner = self.nested(names.frame, names.keys.is_some(), || self.relation(&relation))?;
        self.check_subquery(&inner.plan, message.subquery_type() == SubqueryType::Scalar)?;
        let uses = outer_uses(&inner.plan, names.frame)?;
        match message.subquery_type() {
            SubqueryType::Scalar => {
                Ok(self.scalar_subquery(inner)?.named(format!("scalarsubquery({uses})")))
            }
            SubqueryType::Exists => Ok(Typed::new(exists(inner.plan), Type::Boolean, false)
                .named(format!("exists({uses})"))),
            SubqueryType::In => self.in_subquery(&message.in_subquery_values, inner, names),
            SubqueryType::TableArg | SubqueryType::Unknown => {
                Err(Error::unsupported("a TABLE argument of anything but a Python table function"))
            }
        }
    }

    fn scalar_subquery(&self, mut inner: Frame) -> Result<Typed> {
        let [column] = &inner.columns.clone()[..] else {
            let message =
                format!("A scalar subquery must return one column, not {}.", inner.columns.len());
            let condition =
                "INVALID_SUBQUERY_EXPRESSION.SCALAR_SUBQUERY_RETURN_MORE_THAN_ONE_OUTPUT_COLUMN";
            return Err(Error::analysis(condition, message));
        };
        // DataFusion takes the value of a column that is never NULL to be there, even with no row.
        let may_lack_row = !is_one_row(&inner.plan) && inner.plan.all_out_ref_exprs().is_empty();
        if may_lack_row || inner.plan.max_rows().is_none_or(|rows| rows > 1) {
            let count = self.invoke("count", [self.literal(1, Type::Int)?])?;
            inner = self
                .select(inner, [only_row(count, self.invoke("first", [column.typed()])?).into()])?;
        }
        let expr = Expr::ScalarSubquery(subquery(inner.output()?));
        Ok(Typed::new(expr, column.field.ty.clone(), true))
    }

    fn in_subquery(&self, values: &[pb::Expression], inner: Frame, names: Names) -> Result<Typed> {
        let mut values: Vec<_> =
            values.iter().map(|value| self.expression(value, names)).try_collect()?;
        if let ([row @ Typed { ty: Type::Struct(_), .. }], 2..) = (&values[..], inner.columns.len())
        {
            values = crate::spark::extract::fields(row);
        }
        if values.len() != inner.columns.len() {
            let (left, right) = (values.len(), inner.columns.len());
            let message =
                format!("IN has {left} values on its left, but its subquery has {right} columns.");
            return Err(Error::analysis("DATATYPE_MISMATCH.IN_SUBQUERY_LENGTH_MISMATCH", message));
        }
        let uses = outer_uses(&inner.plan, names.frame)?;
        let name = format!(
            "({} IN (listquery({uses})))",
            values.iter().map(|value| &value.name).join(", ")
        );
        if self.settings.switches.has(Switch::NullInEmptyList)
            && matches!(&values[..], [only] if only.ty == Type::Null)
        {
            return Ok(Typed::literal(Value::Null, Type::Boolean)?.named(name));
        }
        let pair = |(value, column): (Typed, &Column)| {
            coercion::comparable(value, column.typed(), self.settings)?.ok_or_else(|| {
                let message = format!("The two sides of {name} cannot be compared.");
                Error::analysis("DATATYPE_MISMATCH.IN_SUBQUERY_DATA_TYPE_MISMATCH", message)
            })
        };
        let pairs: Vec<_> = values.into_iter().zip(&inner.columns).map(pair).try_collect()?;
        let nullable = pairs.iter().any(|(a, b)| a.nullable || b.nullable);
        let (values, columns): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let candidates = self.select(inner, columns.into_iter().map(Item::from))?.output()?;
        let value = match <[Typed; 1]>::try_from(values) {
            Ok([only]) => only,
            Err(several) => {
                Kernel::rows(ROW, Type::Null, |_| Ok(Value::Null)).volatile().call(several)
            }
        };
        let expr =
            Expr::InSubquery(InSubquery::new(Box::new(value.expr), subquery(candidates), false));
        Ok(Typed::new(expr, Type::Boolean, nullable).named(name))
    }

    pub fn lateral_join(&self, message: &pb::LateralJoin) -> Result<Frame> {
        let left = self.input(&message.left)?;
        if let Some(joined) = self.lateral_python_table(message, &left)? {
            return Ok(joined);
        }
        let mut right = self.nested(&left, false, || self.input(&message.right))?;
        let stated = self.join_condition(message.join_condition.as_ref(), &left.beside(&right))?;
        let kind = join_type(message.join_type());
        if !matches!(kind, JoinType::Inner | JoinType::Left) {
            return Err(Error::analysis(
                "INVALID_LATERAL_JOIN_TYPE",
                "A lateral join must be inner, cross or left.",
            ));
        }
        let (plan, own) = self.for_each_row(&left.plan, &right.plan)?;
        right.plan = plan;
        left.join(right, kind, own.into_iter().chain(stated).reduce(Expr::and))
    }

    /// Filters on a condition that may hold subqueries. The plain parts go first, so that the
    /// subqueries are computed for fewer rows.
    pub fn filter_rows(&self, mut frame: Frame, condition: Expr) -> Result<Frame> {
        if !has_subquery(&condition) {
            return frame.filter(condition);
        }
        let (nested, plain): (Vec<_>, Vec<_>) =
            split_conjunction_owned(condition).into_iter().partition(has_subquery);
        if let Some(plain) = plain.into_iter().reduce(Expr::and) {
            frame = frame.filter(plain)?;
        }
        for mut part in nested {
            if !is_native(&part, &frame.plan) {
                frame = self.attach_subqueries(frame, &mut part)?;
            }
            frame = frame.filter(part)?;
        }
        Ok(frame)
    }

    /// Joins the frame to each subquery that depends on nothing else, and puts the joined column in
    /// the subquery's place.
    pub fn attach_subqueries(&self, mut frame: Frame, expr: &mut Expr) -> Result<Frame> {
        if has_subquery(expr) {
            *expr = substitute(std::mem::take(expr), |node| self.attach(&mut frame, node))?;
        }
        Ok(frame)
    }

    /// Like [`Self::attach_subqueries`], for one side of a join: the subqueries that use the other
    /// side stay.
    pub fn attach_subqueries_of(
        &self,
        mut side: Frame,
        other: &Frame,
        expr: &mut Expr,
    ) -> Result<Frame> {
        *expr = substitute(std::mem::take(expr), |node| {
            let of_other =
                |column: &datafusion::common::Column| other.plan.schema().has_column(column);
            let outer = inner_plan(node).map(LogicalPlan::all_out_ref_exprs).unwrap_or_default();
            let uses_other = node.column_refs().into_iter().any(of_other)
                || outer
                    .iter()
                    .any(|outer| matches!(outer, Expr::OuterReferenceColumn(_, c) if of_other(c)));
            if uses_other { Ok(None) } else { self.attach(&mut side, node) }
        })?;
        Ok(side)
    }

    /// Joins the frame to a subquery that has at most one row for each of its own, and one column.
    fn join_value(&self, frame: &mut Frame, inner: &LogicalPlan) -> Result<Expr> {
        let value = inner.schema().columns().pop().map(Expr::Column);
        let (column, (plan, own)) =
            (self.scratch("subquery"), self.for_each_row(&frame.plan, inner)?);
        let value = value.ok_or_else(|| Error::internal("A subquery has no column."))?;
        let plan = Frame::new(plan, Vec::new()).extend([(column.clone(), value)])?;
        let keys =
            own.iter().flat_map(Expr::column_refs).filter(|c| plan.plan.schema().has_column(c));
        let kept = keys.cloned().map(Expr::Column).chain([column.expr()]).collect();
        let plan = LogicalPlan::Projection(df::Projection::try_new(kept, Arc::new(plan.plan))?);
        frame.plan = join_plans(frame.plan.clone(), plan, JoinType::Left, own)?;
        Ok(column.expr())
    }

    fn attach(&self, frame: &mut Frame, node: &Expr) -> Result<Option<Expr>> {
        Ok(Some(match node {
            Expr::ScalarSubquery(own) if own.outer_ref_columns.is_empty() && !is_deep(node) => {
                return Ok(None);
            }
            Expr::ScalarSubquery(own) => self.join_value(frame, &own.subquery)?,
            Expr::Exists(own) => {
                let mut rows = Frame::new((*own.subquery.subquery).clone(), Vec::new());
                if own.subquery.outer_ref_columns.is_empty() {
                    rows = rows.slice(0, Some(1))?;
                }
                let count = self.invoke("count", [self.literal(1, Type::Int)?])?;
                let count =
                    self.join_value(frame, &self.select(rows, [count.into()])?.output()?)?;
                if own.negated { count.eq(lit(0_i64)) } else { count.gt(lit(0_i64)) }
            }
            // As in Spark, an unknown comparison makes both IN and NOT IN false.
            Expr::InSubquery(own) => {
                let (rows, mut values) = (&*own.subquery.subquery, Vec::new());
                for value in row_values(&own.expr) {
                    let (column, mut value) = (self.scratch("value"), value.clone());
                    *frame = self
                        .attach_subqueries(frame.clone(), &mut value)?
                        .extend([(column.clone(), value)])?;
                    values.push(column.expr());
                }
                if let Some(test) = self.join_members(frame, &values, rows, own.negated)? {
                    return Ok(Some(test));
                }
                let mut equal = lit(true);
                for (value, candidate) in values.into_iter().zip(rows.schema().columns()) {
                    equal = equal.and(from_within(value, &frame.plan)?.eq(Expr::Column(candidate)));
                }
                let test = match own.negated {
                    true => !exists_where(rows, equal.is_not_false())?,
                    false => exists_where(rows, equal)?,
                };
                return self.attach(frame, &test);
            }
            _ => return Ok(None),
        }))
    }
}

/// Makes `IN (subquery)` NULL where it is unknown, wherever that differs from false.
pub fn with_unknown_membership(condition: Expr) -> Result<Expr> {
    substitute(condition, |part| match part {
        Expr::BinaryExpr(own) if matches!(own.op, Operator::And | Operator::Or) => Ok(None),
        Expr::InSubquery(_) => Ok(Some(part.clone())),
        _ => {
            let three_valued = |node: &Expr| {
                let Expr::InSubquery(_) = node else { return Ok(None) };
                Ok(Some(df::when(node.clone(), lit(true)).when(!node.clone(), lit(false)).end()?))
            };
            substitute(part.clone(), three_valued).map(Some)
        }
    })
}

fn is_one_row(mut plan: &LogicalPlan) -> bool {
    while let LogicalPlan::Projection(own) = plan {
        plan = &own.input;
    }
    match plan {
        LogicalPlan::Aggregate(own) => own.group_expr.is_empty(),
        other => matches!(other, LogicalPlan::EmptyRelation(own) if own.produce_one_row),
    }
}

fn inner_plan(node: &Expr) -> Option<&LogicalPlan> {
    match node {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. }) => Some(&subquery.subquery),
        _ => None,
    }
}

/// Whether this is a subquery with too many others one within another.
fn is_deep(node: &Expr) -> bool {
    inner_plan(node).is_some_and(|plan| nests(plan, MOST_NESTED))
}

fn nests(plan: &LogicalPlan, levels: usize) -> bool {
    let deeper = |node: &Expr| inner_plan(node).is_some_and(|inner| nests(inner, levels - 1));
    let has = |step: &LogicalPlan| Ok(step.expressions().iter().any(|expr| contains(expr, deeper)));
    levels == 0 || plan.exists(has).unwrap_or(true)
}

/// Whether DataFusion computes this part of a filter rightly by itself.
fn is_native(part: &Expr, outer: &LogicalPlan) -> bool {
    let is_own = |reference: &Expr| matches!(reference, Expr::OuterReferenceColumn(_, c) if outer.schema().has_column(c));
    let simple = |own: &Subquery, plan: &LogicalPlan, equalities| {
        own.outer_ref_columns.iter().all(is_own) && is_correlated_by_filters(plan, equalities)
    };
    match part {
        _ if contains(part, is_deep) => false,
        Expr::Exists(own) => {
            !own.subquery.outer_ref_columns.is_empty()
                && simple(&own.subquery, &own.subquery.subquery, false)
        }
        Expr::InSubquery(own) => {
            !has_subquery(&own.expr)
                && own.expr.any_column_refs()
                && row_values(&own.expr).len() == 1
                && (!own.negated || own.subquery.outer_ref_columns.is_empty())
                && simple(&own.subquery, &own.subquery.subquery, false)
        }
        _ => !contains(part, |node| match node {
            Expr::ScalarSubquery(own) if !own.outer_ref_columns.is_empty() => {
                !plain_aggregate_input(&own.subquery).is_some_and(|input| simple(own, input, true))
            }
            other => matches!(other, Expr::Exists(_) | Expr::InSubquery(_)),
        }),
    }
}

fn uses_outer(exprs: &[Expr]) -> bool {
    exprs.iter().any(Expr::contains_outer)
}

/// The input of a plan that is one row of sums, counts and extremes.
fn plain_aggregate_input(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    let is_other = |node: &Expr| matches!(node, Expr::AggregateFunction(f) if !matches!(f.func.name(), "sum" | "count" | "min" | "max"));
    match plan {
        LogicalPlan::Projection(own) if !uses_outer(&own.expr) => plain_aggregate_input(&own.input),
        LogicalPlan::Aggregate(own) if own.group_expr.is_empty() && !uses_outer(&own.aggr_expr) => {
            (!own.aggr_expr.iter().any(|expr| contains(expr, is_other))).then_some(&own.input)
        }
        _ => None,
    }
}

/// Whether outer columns appear only in filters at the top of the plan, and if `equalities` is set,
/// only as `inner column = outer column`.
fn is_correlated_by_filters(plan: &LogicalPlan, equalities: bool) -> bool {
    let is_equality = |part: &Expr| match part {
        Expr::BinaryExpr(own) if own.op == Operator::Eq => matches!(
            (&*own.left, &*own.right),
            (Expr::Column(_), Expr::OuterReferenceColumn(..))
                | (Expr::OuterReferenceColumn(..), Expr::Column(_))
        ),
        _ => false,
    };
    let is_fine = |part: &Expr| {
        !part.contains_outer() || !has_subquery(part) && (!equalities || is_equality(part))
    };
    match plan {
        LogicalPlan::Projection(own) => {
            !uses_outer(&own.expr) && is_correlated_by_filters(&own.input, equalities)
        }
        LogicalPlan::Filter(own) => {
            split_conjunction(&own.predicate).into_iter().all(is_fine)
                && is_correlated_by_filters(&own.input, equalities)
        }
        other => !other.exists(|node| Ok(node.contains_outer_reference())).unwrap_or(true),
    }
}
