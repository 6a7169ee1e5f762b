//! Joins.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::logical_expr::{self as df, Expr, JoinConstraint, JoinType, LogicalPlan, lit};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::join::JoinType as Stated;

use super::aggregate::is_aggregate;
use super::block::is_window;
use crate::error::{Error, Result};
use crate::plan::expression::{Item, Names, names};
use crate::plan::frame::{Column, Frame, contains, has_subquery};
use crate::plan::resolver::Resolver;
use crate::plan::subquery::with_unknown_membership;
use crate::spark::position::is_position;

pub fn join_type(stated: Stated) -> JoinType {
    match stated {
        Stated::Unspecified | Stated::Inner | Stated::Cross => JoinType::Inner,
        Stated::FullOuter => JoinType::Full,
        Stated::LeftOuter => JoinType::Left,
        Stated::RightOuter => JoinType::Right,
        Stated::LeftAnti => JoinType::LeftAnti,
        Stated::LeftSemi => JoinType::LeftSemi,
    }
}

pub fn join_plans(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    condition: Option<Expr>,
) -> Result<LogicalPlan> {
    let condition = condition.or((kind != JoinType::Inner).then(|| lit(true)));
    let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
    let join = df::Join::try_new(
        left,
        right,
        Vec::new(),
        condition,
        kind,
        JoinConstraint::On,
        nulls,
        false,
    )?;
    Ok(LogicalPlan::Join(join))
}

impl Frame {
    /// The columns of both sides, as a join's condition sees them.
    pub fn beside(&self, right: &Self) -> Self {
        Self {
            plan: self.plan.clone(),
            columns: [&self.columns[..], &right.columns].concat(),
            hidden: [&self.hidden[..], &right.hidden].concat(),
            lineage: [&self.lineage[..], &right.lineage].concat(),
        }
    }

    pub fn join(
        mut self,
        mut right: Self,
        kind: JoinType,
        condition: Option<Expr>,
    ) -> Result<Self> {
        let pad = |side: &mut Self| {
            side.columns.iter_mut().chain(&mut side.hidden).for_each(|c| c.field.nullable = true);
        };
        match kind {
            JoinType::Left => pad(&mut right),
            JoinType::Right => pad(&mut self),
            JoinType::Full => [&mut self, &mut right].into_iter().for_each(pad),
            JoinType::Inner => {}
            _ => right = right.showing(Vec::new()),
        }
        let both = self.beside(&right);
        Ok(Self { plan: join_plans(self.plan, right.plan, kind, condition)?, ..both })
    }
}

impl Resolver<'_> {
    pub(super) fn join(&self, message: &pb::Join, natural: bool) -> Result<Frame> {
        let (left, right) = (self.input(&message.left)?, self.input(&message.right)?);
        let kind = join_type(message.join_type());
        if !self.has_tiny_input() || !self.outer.borrow().is_empty() {
            return self.join_frames(message, natural, left, right);
        }
        // A join promises no order, but people expect a small example to print as it does in Spark.
        let ((left, first), (right, second)) = (self.number_rows(left)?, self.number_rows(right)?);
        let positions = match kind {
            JoinType::Right => vec![second, first],
            JoinType::LeftSemi | JoinType::LeftAnti => vec![first],
            _ => vec![first, second],
        };
        let mut joined = self.join_frames(message, natural, left, right)?;
        for position in &positions {
            joined = joined.carry(&position.expr())?;
        }
        joined.sort(positions.iter().map(|position| position.expr().sort(true, false)).collect())
    }

    fn join_frames(
        &self,
        message: &pb::Join,
        natural: bool,
        left: Frame,
        right: Frame,
    ) -> Result<Frame> {
        let kind = join_type(message.join_type());
        if natural {
            let names = left.columns.iter().map(|column| column.field.name.clone()).unique();
            let shared = |name: &String| {
                right.columns.iter().any(|c| self.settings.same_name(&c.field.name, name))
            };
            let names = names.filter(shared).collect_vec();
            return self.join_using(left, right, kind, &names);
        }
        if !message.using_columns.is_empty() {
            return self.join_using(left, right, kind, &message.using_columns);
        }
        let condition =
            self.join_condition(message.join_condition.as_ref(), &left.beside(&right))?;
        self.join_on(left, right, kind, condition)
    }

    pub fn join_condition(
        &self,
        message: Option<&pb::Expression>,
        both: &Frame,
    ) -> Result<Option<Expr>> {
        let Some(message) = message else { return Ok(None) };
        let value = self.expression(message, Names::of(both))?;
        if contains(&value.expr, |node| is_aggregate(node) || is_window(node)) {
            let message = format!("A join cannot hold an aggregate or window: \"{}\".", value.name);
            return Err(Error::analysis("UNSUPPORTED_EXPR_FOR_OPERATOR", message));
        }
        let condition = self.predicate(value, "JOIN_CONDITION_IS_NOT_BOOLEAN_TYPE")?;
        with_unknown_membership(condition).map(Some)
    }

    fn join_on(
        &self,
        left: Frame,
        right: Frame,
        kind: JoinType,
        condition: Option<Expr>,
    ) -> Result<Frame> {
        match condition {
            Some(condition) if contains(&condition, is_position) => {
                let message = "A join's condition must give the same answer each time.";
                Err(Error::analysis("INVALID_NON_DETERMINISTIC_EXPRESSIONS", message))
            }
            Some(condition) if has_subquery(&condition) && kind == JoinType::Inner => {
                self.filter_rows(left.join(right, kind, None)?, condition)
            }
            Some(mut condition) if has_subquery(&condition) => {
                let right = self.attach_subqueries_of(right, &left, &mut condition)?;
                let left = self.attach_subqueries_of(left, &right, &mut condition)?;
                if has_subquery(&condition) {
                    return Err(Error::unsupported(
                        "a subquery that uses both sides of an outer join",
                    ));
                }
                left.join(right, kind, Some(condition))
            }
            condition => left.join(right, kind, condition),
        }
    }

    /// Each key comes first and once. Its two sources stay within reach of a qualified name.
    fn join_using(
        &self,
        left: Frame,
        right: Frame,
        kind: JoinType,
        keys: &[String],
    ) -> Result<Frame> {
        let key = |frame: &Frame, side: &str, name: &String| {
            let found = frame.columns.iter().find(|c| self.settings.same_name(&c.field.name, name));
            found.cloned().ok_or_else(|| {
                let known = frame.columns.iter().map(|c| names::quote([&c.field.name])).join(", ");
                let message = format!(
                    "USING column `{name}` cannot be resolved on the {side} side of the join. The \
                     {side}-side columns: [{known}]."
                );
                Error::analysis("UNRESOLVED_USING_COLUMN_FOR_JOIN", message)
            })
        };
        let pairs =
            keys.iter().map(|name| Ok((key(&left, "left", name)?, key(&right, "right", name)?)));
        let pairs: Vec<(Column, Column)> = pairs.collect::<Result<_>>()?;
        let both = left.beside(&right);
        let equalities = pairs.iter().map(|(a, b)| {
            let mut sides = [a.typed(), b.typed()];
            crate::spark::padding::pad("=", &mut sides, |expr| self.char_width(expr, &both))?;
            self.invoke("=", sides)
        });
        let condition =
            equalities.map_ok(|equal| equal.expr).process_results(|all| all.reduce(Expr::and))?;
        let joined = left.join(right, kind, condition)?;

        let is_key =
            |column: &Column| pairs.iter().any(|(a, b)| a.id == column.id || b.id == column.id);
        let (sources, rest): (Vec<_>, Vec<_>) = joined.columns.iter().cloned().partition(is_key);
        let mut items = Vec::new();
        for (a, b) in &pairs {
            items.push(match kind {
                JoinType::Right => Item::from(b),
                JoinType::Full => {
                    let either = self.invoke("coalesce", [a.typed(), b.typed()])?;
                    either.nullable(true).named(&a.field.name).into()
                }
                _ => Item::from(a),
            });
        }
        let shown = |column: &Column| items.iter().any(|item| item.value.expr == column.expr());
        let hidden =
            sources.into_iter().filter(|c| !shown(c)).chain(joined.hidden.clone()).collect_vec();
        items.extend(rest.iter().map(Item::from));
        self.select_and_hide(joined, items, &hidden)
    }

    /// Computes the items, and keeps some more columns within reach of a qualified name.
    pub(super) fn select_and_hide(
        &self,
        frame: Frame,
        items: Vec<Item>,
        hidden: &[Column],
    ) -> Result<Frame> {
        let mut frame =
            self.select(frame, items.into_iter().chain(hidden.iter().map(Item::from)))?;
        frame.hidden = frame.columns.split_off(frame.columns.len() - hidden.len());
        Ok(frame)
    }
}
