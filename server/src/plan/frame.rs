//! A resolved relation: a DataFusion plan, and the Spark columns that it provides.
//!
//! Spark's names may repeat and differ only in case, so the plan never uses them: it knows each
//! column by an id that is unique in the request. A plan may hold more columns than its frame shows.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Column as PlanColumn;
use datafusion::logical_expr::{self as df, Expr, LogicalPlan};
use itertools::Itertools;

use super::lineage::Lineage;
use super::optimizer::project;
use crate::error::Result;
use crate::spark::typed::Typed;
use crate::spark::types::Field;

#[derive(Clone, Debug)]
pub struct Column {
    pub id: Arc<str>,
    pub field: Field,
    /// The table name or alias that may be written before the column's name.
    pub qualifier: Arc<[String]>,
}

impl Column {
    pub fn expr(&self) -> Expr {
        Expr::Column(PlanColumn::new_unqualified(&*self.id))
    }

    pub fn typed(&self) -> Typed {
        Typed::new(self.expr(), self.field.ty.clone(), self.field.nullable).named(&self.field.name)
    }

    /// Gives an expression this column's id, for a plan node that computes it.
    pub fn define(&self, expr: Expr) -> Expr {
        if expr == self.expr() { expr } else { expr.alias(&*self.id) }
    }
}

#[derive(Clone)]
pub struct Frame {
    pub plan: LogicalPlan,
    pub columns: Vec<Column>,
    /// Columns that `*` leaves out and that only a qualified name finds: the keys that a join with
    /// USING merges.
    pub hidden: Vec<Column>,
    /// The relations that this frame is made from.
    pub lineage: Vec<Arc<Lineage>>,
}

impl Frame {
    pub fn new(plan: LogicalPlan, columns: Vec<Column>) -> Self {
        Self { plan, columns, hidden: Vec::new(), lineage: Vec::new() }
    }

    /// One row with no columns.
    pub fn unit() -> Self {
        let schema = Arc::new(datafusion::common::DFSchema::empty());
        let row = df::EmptyRelation { produce_one_row: true, schema };
        Self::new(LogicalPlan::EmptyRelation(row), Vec::new())
    }

    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(|column| column.field.clone()).collect()
    }

    /// Shows other columns of the same plan.
    pub fn showing(self, columns: Vec<Column>) -> Self {
        Self { columns, hidden: Vec::new(), ..self }
    }

    /// Puts a node on top of the plan.
    pub fn then(
        self,
        node: impl FnOnce(Arc<LogicalPlan>) -> datafusion::error::Result<LogicalPlan>,
    ) -> Result<Self> {
        Ok(Self { plan: node(Arc::new(self.plan))?, ..self })
    }

    pub fn filter(self, condition: Expr) -> Result<Self> {
        if let Some((before, after)) = super::operator::steps_around(&self.plan, &condition)? {
            return Self { plan: before, ..self }.filter(condition)?.with_operator(after);
        }
        self.then(|input| df::Filter::try_new(condition, input).map(LogicalPlan::Filter))
    }

    pub fn sort(self, expr: Vec<df::SortExpr>) -> Result<Self> {
        self.then(|input| Ok(LogicalPlan::Sort(df::Sort { expr, input, fetch: None })))
    }

    pub fn slice(self, skip: i64, fetch: Option<i64>) -> Result<Self> {
        let count = |rows: i64| Box::new(df::lit(rows));
        let (skip, fetch) = ((skip > 0).then(|| count(skip)), fetch.map(count));
        self.then(|input| Ok(LogicalPlan::Limit(df::Limit { skip, fetch, input })))
    }

    /// Computes exactly these columns.
    pub fn project(self, outputs: Vec<(Column, Expr)>) -> Result<Self> {
        let columns = outputs.iter().map(|(column, _)| column.clone()).collect();
        let exprs = outputs.into_iter().unique_by(|(column, _)| column.id.clone());
        let exprs = exprs.map(|(column, expr)| column.define(expr)).collect_vec();
        if exprs.iter().all(|expr| matches!(expr, Expr::Column(_))) {
            return Ok(self.showing(columns));
        }
        Ok(self.then(|input| projection(exprs, input))?.showing(columns))
    }

    /// Computes more columns for the plan, and leaves the frame's own as they are.
    pub fn extend(self, extra: impl IntoIterator<Item = (Column, Expr)>) -> Result<Self> {
        let kept = self.plan.schema().columns().into_iter().map(Expr::Column);
        let exprs = kept.chain(extra.into_iter().map(|(column, expr)| column.define(expr)));
        let exprs = exprs.collect();
        self.then(|input| projection(exprs, input))
    }

    /// A plan with the frame's columns alone, in their order.
    pub fn output(&self) -> Result<LogicalPlan> {
        let mut seen = HashSet::new();
        let exprs = self.columns.iter().enumerate().map(|(position, column)| {
            match seen.insert(&column.id) {
                true => column.expr(),
                false => column.expr().alias(format!("{}.{position}", column.id)),
            }
        });
        Ok(project(exprs.collect(), Arc::new(self.plan.clone()))?)
    }

    /// Whether the rows come in an order that the user asked for.
    pub fn is_sorted(&self) -> bool {
        let mut plan = &self.plan;
        loop {
            plan = match plan {
                LogicalPlan::Sort(_) => return true,
                LogicalPlan::Extension(_) => match super::operator::order_kept_from(plan) {
                    Some(input) => input,
                    None => return false,
                },
                LogicalPlan::Projection(df::Projection { input, .. })
                | LogicalPlan::Filter(df::Filter { input, .. })
                | LogicalPlan::Limit(df::Limit { input, .. }) => input,
                _ => return false,
            };
        }
    }
}

/// Joins a projection to the one beneath it when it uses nothing that that one computes. A long
/// chain of `withColumn` calls then stays one node, which the optimizer handles far faster.
fn projection(exprs: Vec<Expr>, input: Arc<LogicalPlan>) -> datafusion::error::Result<LogicalPlan> {
    if let LogicalPlan::Projection(below) = &*input {
        let passed: HashSet<_> = below.expr.iter().filter_map(Expr::try_as_col).collect();
        let added = exprs.iter().filter(|expr| !matches!(expr, Expr::Column(_))).collect_vec();
        let independent = |expr: &&Expr| {
            !has_subquery(expr) && expr.column_refs().iter().all(|used| passed.contains(used))
        };
        if added.iter().all(independent) {
            let added = added.into_iter().cloned().collect_vec();
            let more = project(added.clone(), below.input.clone())?;
            let schema = Arc::new(below.schema.join(more.schema())?);
            let exprs = below.expr.iter().cloned().chain(added).collect();
            let joined = df::Projection::try_new_with_schema(exprs, below.input.clone(), schema)?;
            return Ok(LogicalPlan::Projection(joined));
        }
    }
    project(exprs, input)
}

/// Equality under which NULL equals NULL.
pub fn same(left: Expr, right: Expr) -> Expr {
    df::binary_expr(left, df::Operator::IsNotDistinctFrom, right)
}

/// Whether any part of an expression passes the test.
pub fn contains(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    use datafusion::common::tree_node::TreeNode;
    expr.exists(|node| Ok(test(node))).unwrap_or(false)
}

pub fn has_subquery(expr: &Expr) -> bool {
    contains(expr, |node| {
        matches!(node, Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_))
    })
}

/// Replaces each outermost part of an expression for which `replace` has something.
pub fn substitute(
    expr: Expr,
    mut replace: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Expr> {
    use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
    let rewritten = expr.transform_down(|node| {
        Ok(match replace(&node)? {
            Some(other) => Transformed::new(other, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    });
    Ok(rewritten?.data)
}
