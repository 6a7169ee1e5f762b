//! A whole query as one statement, for a write that keeps the rows in PostgreSQL.
//!
//! [`push_down`](super::push_down) has already judged each step that combines or sorts rows. What
//! it left above them works row by row, and was left only because it would not have sent less.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion::{Continue, Stop};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::operand::Operand;
use super::part::{Builder, Part};
use super::statement::Statement;
use super::table::Table;
use crate::postgres::options::{Partitioning, ReadOptions};
use crate::postgres::scan::Opened;
use crate::postgres::sql::{Derivation, Select};

/// With more operations on `numeric` values than this, a row takes longer to compute than to move.
const MOST_WORK: usize = 8;

pub struct Query {
    /// All but its select list.
    pub select: Select,
    pub columns: Vec<Operand>,
    /// They have one login.
    pub sources: Vec<Arc<Opened>>,
}

impl Query {
    /// Takes a plan that has been pushed down. The statement may fail where Spark would not, but
    /// does not succeed where Spark would fail.
    pub fn of(plan: &LogicalPlan) -> Option<Self> {
        let judge = |step: &LogicalPlan| Ok(if works_by_row(step) { Continue } else { Stop });
        plan.apply_with_subqueries(judge).ok().filter(|walk| *walk != Stop)?;
        let Part { select, columns, leaves, work, lost_order, .. } =
            Builder::default().part(plan).ok()?;
        let sources = leaves.into_iter().map(|leaf| leaf.source);
        let sources = sources.unique_by(Arc::as_ptr).collect_vec();
        let is_fit = work <= MOST_WORK && !lost_order && select.prefix.is_none();
        (is_fit && sources.iter().all(|source| pushes_all(&source.options))).then_some(Self {
            select,
            columns,
            sources,
        })
    }
}

fn works_by_row(step: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Limit, Projection, Subquery, SubqueryAlias, TableScan};
    match step {
        // A split that the user asked for is honoured.
        TableScan(scan) => Table::of(scan)
            .is_none_or(|it| matches!(it.source.options.partitioning, Partitioning::Automatic)),
        Projection(_) | Filter(_) | Limit(_) | Subquery(_) | SubqueryAlias(_) => true,
        _ => false,
    }
}

fn pushes_all(options: &ReadOptions) -> bool {
    options.push_filters
        && options.push_limit
        && options.push_offset
        && options.push_aggregate
        && options.push_join
}

impl Builder {
    /// The rows of a statement that is settled, in the order in which it gives them.
    pub fn settled(&self, statement: &Statement) -> Part {
        let nested = self.nest(statement.part.clone(), Derivation::Plain);
        Part { work: 0, lost_order: false, ..nested }
    }
}
