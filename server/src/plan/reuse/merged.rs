//! A plan that stands for several parts, and how each of them reads it.

use std::sync::Arc;

use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{self as df, Expr, LogicalPlan, when};
use itertools::Itertools;

use crate::plan::optimizer::never_fails;

pub struct Merged {
    pub plan: LogicalPlan,
    pub members: Vec<Member>,
    /// Whether every row belongs to some member.
    pub is_tight: bool,
}

/// One of the parts, in terms of the merged plan's columns.
#[derive(Clone)]
pub struct Member {
    pub columns: Vec<Expr>,
    /// They choose its rows, and never fail.
    pub filters: Vec<Expr>,
}

impl Merged {
    pub fn is_alike(&self) -> bool {
        self.members.iter().all(|member| member.filters.is_empty())
    }

    /// Takes out the filters that all members have, and gives them.
    pub fn take_common(&mut self) -> Vec<Expr> {
        let is_common = |it: &&Expr| self.members.iter().all(|member| member.filters.contains(it));
        let common = self.members[0].filters.iter().filter(is_common).cloned().collect_vec();
        self.members.iter_mut().for_each(|it| it.filters.retain(|own| !common.contains(own)));
        common
    }

    /// The condition that some member wants a row, unless one wants them all.
    pub fn wanted(&self) -> Option<Expr> {
        let each = self.members.iter().map(|member| conjunction(member.filters.iter().cloned()));
        disjunction(each.collect::<Option<Vec<_>>>()?.into_iter().unique())
    }

    pub fn filter(self, conditions: impl IntoIterator<Item = Expr>) -> Option<Self> {
        let Some(condition) = conjunction(conditions) else { return Some(self) };
        let filter = df::Filter::try_new(condition, Arc::new(self.plan)).ok()?;
        Some(Self { plan: LogicalPlan::Filter(filter), ..self })
    }

    /// Drops the rows that no member wants.
    pub fn tight(mut self) -> Option<Self> {
        let mut conditions = self.take_common();
        conditions.extend(self.wanted().filter(|_| !self.is_tight));
        Self { is_tight: true, ..self }.filter(conditions)
    }

    /// An expression of one member, kept from the rows of others if it could fail on them.
    pub fn guarded(&self, member: usize, expr: Expr, is_common: bool) -> Option<Expr> {
        match conjunction(self.members[member].filters.iter().cloned()) {
            Some(own) if !(never_fails(&expr) || is_common && self.is_tight) => {
                when(own, expr).end().ok()
            }
            _ => Some(expr),
        }
    }
}
