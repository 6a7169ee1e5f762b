//! A source as a DataFusion table, which takes columns, filters and a limit.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{
    self as df, Expr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;

use super::condition::{Condition, condition, filterable};
use super::operand::Operand;
use crate::error::{Error, Result};
use crate::postgres::catalog::{Column, Index, Relation};
use crate::postgres::options::ReadOptions;
use crate::postgres::scan::{Opened, Scan, ScanExec, Split, Unpushed};
use crate::postgres::scope::Scope;
use crate::postgres::sql::{FromItem, Op, Select, Sql};
use crate::spark::types::{Field, arrow_schema};

#[derive(Clone)]
pub struct Table {
    pub source: Arc<Opened>,
    /// The source's own statement, or a sample of it.
    pub rows: Select,
    pub unpushed: Option<Arc<Unpushed>>,
    /// How many values each column that is read is expected to have.
    pub distinct: Vec<Option<usize>>,
    pub schema: SchemaRef,
    /// `None` if the user left the split to us.
    pub requested: Option<Split>,
}

/// A sample that PostgreSQL draws, if the plan is all the rows of a table whose options ask for it.
pub fn sampled(plan: &LogicalPlan, fraction: f64, seed: i64) -> Option<LogicalPlan> {
    match plan {
        LogicalPlan::Projection(own) => {
            let input = Arc::new(sampled(&own.input, fraction, seed)?);
            df::Projection::try_new(own.expr.clone(), input).ok().map(LogicalPlan::Projection)
        }
        LogicalPlan::TableScan(scan) => {
            let mut table = Table::of(scan)?;
            let Opened { options, relation, .. } = &*table.source;
            table.rows.relation_name().filter(|_| options.push_sample && relation.is_table)?;
            let percent = (fraction * 100.0).min(100.0);
            table.rows.from = FromItem::Sampled(Box::new(table.rows.from), percent, seed);
            let source = provider_as_source(Arc::new(table));
            Some(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }))
        }
        _ => None,
    }
}

impl Table {
    pub fn new(scope: Arc<Scope>, options: ReadOptions, relation: Relation) -> Result<Self> {
        let field = |column: &Arc<Column>| Field::new(&column.name, column.ty.clone(), true);
        let schema = arrow_schema(&relation.columns.iter().map(field).collect_vec());
        let requested = Split::requested(&options.partitioning, &relation, scope.settings())?;
        let (rows, source) =
            (options.source.clone(), Arc::new(Opened { scope, options, relation }));
        Ok(Self { source, rows, unpushed: None, distinct: Vec::new(), schema, requested })
    }

    /// The table that a scan reads, if it is one of PostgreSQL's.
    pub fn of(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source).ok()?.downcast_ref::<Self>().cloned()
    }

    pub fn columns(&self, projection: Option<&Vec<usize>>) -> Vec<Arc<Column>> {
        let all = &self.source.relation.columns;
        let chosen = |at: &Vec<usize>| at.iter().filter_map(|at| all.get(*at).cloned()).collect();
        projection.map_or_else(|| all.clone(), chosen)
    }

    fn condition(&self, filter: &Expr) -> Option<Condition> {
        condition(filter, &self.source, None)
    }

    pub fn filters_exactly(&self, filter: &Expr) -> bool {
        self.condition(filter).is_some_and(|condition| condition.exact)
    }

    /// Whether a scan of either would give the same rows in the same way.
    pub fn reads_as(&self, other: &Self) -> bool {
        let (own, others) = (&self.source, &other.source);
        self.rows == other.rows
            && self.schema == other.schema
            && (Arc::ptr_eq(own, others) || own.options == others.options)
    }

    /// Whether a condition asks for one value of a unique column.
    fn finds_one(&self, condition: &Sql) -> bool {
        let Sql::Binary(left, Op::Eq, right) = condition else { return false };
        let mut unique = self.source.relation.columns.iter().filter(|c| c.index == Index::Unique);
        matches!(**right, Sql::Literal(_)) && unique.any(|c| **left == Sql::column(&c.name))
    }

    async fn plan(
        &self,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
        threads: usize,
    ) -> Result<ScanExec> {
        let (source, columns) = (Arc::clone(&self.source), self.columns(projection));
        let schema = projection.map(|at| self.schema.project(at)).transpose()?;
        let schema = schema.map_or_else(|| Arc::clone(&self.schema), Arc::new);
        let select = Select {
            columns: columns.iter().map(|it| it.select(Sql::column(&it.name))).collect(),
            filters: filters.iter().filter_map(|f| self.condition(f)).map(|c| c.sql).collect(),
            limit: limit.filter(|_| source.options.push_limit).and_then(|n| n.try_into().ok()),
            ..self.rows.clone()
        };
        let (split, rows) = if select.limit.is_some() {
            (Split::Whole, limit)
        } else if select.filters.iter().any(|condition| self.finds_one(condition)) {
            (Split::Whole, Some(1))
        } else {
            let divisible = source
                .divisible()
                .filter(|_| self.requested.is_none() && select.reads_row_by_row());
            source.divide(&select, divisible, threads).await?
        };
        let split = self.requested.clone().unwrap_or(split);
        let utf8 = source.relation.server.utf8;
        let operands = columns.iter().filter(|_| !select.is_sliced());
        let operands = operands.map(|it| Operand::new(Sql::column(&it.name), it, utf8)).collect();
        let filterable = filterable(operands);
        let distinct = self.distinct.clone();
        let scan =
            Scan { source, columns, distinct, computes: false, filterable, schema, select, split };
        Ok(ScanExec::new(scan, rows, self.unpushed.clone()))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rows)
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.condition(filter) {
            // The optimizer drops a scan beneath a filter that is always false.
            _ if !filter.any_column_refs() => TableProviderFilterPushDown::Unsupported,
            Some(Condition { exact: true, .. }) => TableProviderFilterPushDown::Exact,
            Some(_) => TableProviderFilterPushDown::Inexact,
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        // A filter that was promised as exact is applied nowhere else.
        if let Some(filter) = filters.iter().find(|filter| self.condition(filter).is_none()) {
            return Err(
                Error::internal(format!("A pushed filter has no SQL form: {filter}")).into()
            );
        }
        let plan = self.plan(projection, filters, limit, state.config().target_partitions());
        Ok(Arc::new(self.source.scope.unless_cancelled(plan).await?))
    }
}
