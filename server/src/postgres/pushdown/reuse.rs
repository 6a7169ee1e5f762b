//! A grouping that a query needs twice, as it does to compare groups with their maximum, is
//! computed once.

use std::cell::RefCell;
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;

use super::operand::Operand;
use super::part::{Builder, Part};
use super::whole;
use crate::postgres::scan::{Held, Opened};
use crate::postgres::sql::Select;

/// The statements so far whose rows are held anyway.
#[derive(Default)]
pub struct Reuse(RefCell<Vec<Known>>);

struct Known {
    source: Arc<Opened>,
    select: Select,
    columns: Vec<Operand>,
    rows: Held,
}

impl Reuse {
    /// The place for a statement's rows, which an equal statement shares.
    pub fn rows(&self, part: &Part, select: &Select) -> Held {
        self.find(part, select).unwrap_or_else(|| {
            let (source, columns) = (Arc::clone(&part.source), part.columns.clone());
            let rows = Held::default();
            self.0.borrow_mut().push(Known {
                source,
                select: select.clone(),
                columns,
                rows: rows.clone(),
            });
            rows
        })
    }

    /// Whether the plan reads nothing but a known grouping, so that pushing it would repeat that.
    pub fn lies_beneath(&self, plan: &LogicalPlan) -> bool {
        let mut chain = std::iter::successors(only_input(plan), |step| only_input(step));
        let is_known = |step: &LogicalPlan| {
            matches!(step, LogicalPlan::Aggregate(_))
                && whole(&Builder::default(), step)
                    .is_ok_and(|(part, select)| self.find(&part, &select).is_some())
        };
        !self.0.borrow().is_empty() && chain.any(is_known)
    }

    fn find(&self, part: &Part, select: &Select) -> Option<Held> {
        let read_alike = |(a, b): (&Operand, &Operand)| {
            (&a.ty, &a.pending) == (&b.ty, &b.pending)
                && (&a.column.ty, &a.column.encoding) == (&b.column.ty, &b.column.encoding)
        };
        let is_equal = |known: &&Known| {
            known.select == *select
                && known.source.options.login == part.source.options.login
                && known.columns.iter().zip(&part.columns).all(read_alike)
        };
        self.0.borrow().iter().find(is_equal).map(|known| known.rows.clone())
    }
}

fn only_input(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    match plan.inputs()[..] {
        [only] => Some(only),
        _ => None,
    }
}
