//! Where a frame's columns come from. `df["x"]` names a column of one particular relation, and a
//! filter or sort may use a column that an earlier `select` left out.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Column as PlanColumn;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

use super::frame::{Column, Frame};
use crate::error::{Error, Result};

/// Ends the id of a column that a cached frame was made from, and does not hold.
pub const NOT_CACHED: &str = "-not-cached";
const NOT_CACHED_MESSAGE: &str = "A column is not among those of the cached DataFrame.";

pub fn is_not_cached(error: &Error) -> bool {
    error.message() == NOT_CACHED_MESSAGE
}

#[derive(Clone)]
pub struct Lineage {
    pub plan_id: Option<i64>,
    pub columns: Vec<Column>,
    pub hidden: Vec<Column>,
    pub inputs: Vec<Arc<Lineage>>,
    /// Whether a filter or sort above may still name the input's columns.
    pub transparent: bool,
    pub history: History,
}

/// Lets one node stand for a chain of `withColumn` calls, which are numbered from 1.
#[derive(Clone, Default)]
pub struct History {
    /// The call that each plan id stands for.
    pub calls: HashMap<i64, usize>,
    /// The call that made each column, by its id.
    pub made: HashMap<Arc<str>, usize>,
    /// The columns that are gone, each with the call that replaced it.
    pub replaced: Vec<(Column, usize)>,
}

/// A column that was found, and what was found with it.
pub type Find<T> = (Column, T);

impl Lineage {
    fn provides(&self, column: &Column) -> bool {
        self.columns.iter().chain(&self.hidden).any(|own| own.id == column.id)
    }

    /// Whether the column is here, or can be brought up from beneath.
    fn reaches(&self, column: &Column) -> bool {
        let had = |node: &Self| node.history.replaced.iter().any(|(old, _)| old.id == column.id);
        self.ancestors().any(|node| node.provides(column) || had(node))
    }

    /// The relation with this plan id, if it is an earlier call of the node's chain.
    fn as_of(&self, plan_id: i64) -> Option<Self> {
        let History { calls, made, replaced } = &self.history;
        let call = calls.get(&plan_id)?;
        let gone = replaced.iter().filter(|(_, by)| by > call).map(|(column, _)| column);
        let existed = |column: &&Column| made.get(&column.id).is_none_or(|by| by <= call);
        let columns = self.columns.iter().chain(gone).filter(existed).cloned().collect();
        let (hidden, inputs, history) = Default::default();
        Some(Self { plan_id: Some(plan_id), columns, hidden, inputs, transparent: true, history })
    }

    /// This relation, then the inputs whose columns can still be named, nearest first.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |node| match &node.inputs[..] {
            [input] if node.transparent => Some(&**input),
            _ => None,
        })
    }
}

/// Looks in each relation with the plan id, and keeps what `inputs` still provide. Of two finds,
/// one that is an input itself beats one that is deeper; any other pair is ambiguous.
#[recursive::recursive]
pub fn search<T>(
    inputs: &[Arc<Lineage>],
    plan_id: i64,
    reach_back: bool,
    look: &impl Fn(&Lineage) -> Result<Option<Find<T>>>,
    ambiguous: &impl Fn() -> Error,
) -> Result<Option<Find<T>>> {
    let (mut direct, mut deeper) = (Vec::new(), Vec::new());
    for node in inputs {
        let (finds, found) = match node.plan_id == Some(plan_id) {
            true => (&mut direct, look(node)?),
            false => match node.as_of(plan_id) {
                Some(earlier) => (&mut deeper, look(&earlier)?),
                None => (&mut deeper, search(&node.inputs, plan_id, reach_back, look, ambiguous)?),
            },
        };
        finds.extend(found.filter(|(column, _)| {
            if reach_back { node.reaches(column) } else { node.provides(column) }
        }));
    }
    let mut finds = if direct.is_empty() { deeper } else { direct };
    if finds.len() > 1 { Err(ambiguous()) } else { Ok(finds.pop()) }
}

impl Frame {
    /// Records the frame as a relation that is made from those which it has recorded so far.
    pub fn traced(mut self, plan_id: Option<i64>, transparent: bool) -> Result<Self> {
        crate::budget::spend(1, self.columns.len())?;
        self.lineage = vec![Arc::new(Lineage {
            plan_id,
            columns: self.columns.clone(),
            hidden: self.hidden.clone(),
            inputs: std::mem::take(&mut self.lineage),
            transparent,
            history: History::default(),
        })];
        Ok(self)
    }

    /// Makes the plan carry every column that the expression uses.
    pub fn carry(mut self, expr: &Expr) -> Result<Self> {
        for column in expr.column_refs() {
            self.plan = carry(&self.plan, column)?;
        }
        Ok(self)
    }
}

#[recursive::recursive]
fn carry(plan: &LogicalPlan, column: &PlanColumn) -> Result<LogicalPlan> {
    if plan.schema().has_column(column) {
        return Ok(plan.clone());
    }
    if column.name.ends_with(NOT_CACHED) {
        return Err(Error::analysis("UNRESOLVED_COLUMN.WITHOUT_SUGGESTION", NOT_CACHED_MESSAGE));
    }
    match (plan, &plan.inputs()[..]) {
        (LogicalPlan::Projection(projection), [input]) => {
            let exprs = projection.expr.iter().cloned().chain([Expr::Column(column.clone())]);
            let input = Arc::new(carry(input, column)?);
            Ok(LogicalPlan::Projection(Projection::try_new(exprs.collect(), input)?))
        }
        (LogicalPlan::Aggregate(_), _) | (_, [] | [_, _, ..]) => {
            let name = column.name.rsplit_once('#').map_or(&*column.name, |(name, _)| name);
            let message = format!("The column `{name}` is no longer part of this DataFrame.");
            Err(Error::analysis("UNRESOLVED_COLUMN.WITHOUT_SUGGESTION", message))
        }
        (LogicalPlan::Unnest(unnest), [input]) => {
            let builder = datafusion::logical_expr::LogicalPlanBuilder::from(carry(input, column)?);
            let (lists, options) = (unnest.exec_columns.clone(), unnest.options.clone());
            Ok(builder.unnest_columns_with_options(lists, options)?.build()?)
        }
        (_, [input]) => Ok(plan.with_new_exprs(plan.expressions(), vec![carry(input, column)?])?),
    }
}
