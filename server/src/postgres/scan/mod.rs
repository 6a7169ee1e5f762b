//! A source as a DataFusion table. Planning a scan settles its SQL and its `split`; running it is
//! `exec`, whose partitions each have a `reader` that fills a `queue`.

mod exec;
mod queue;
mod reader;
mod split;

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;

use self::exec::ScanExec;
use self::reader::Scan;
use self::split::Split;
use super::catalog::{self, Column, Estimate, Relation};
use super::options::ReadOptions;
use super::pushdown::{self, Condition};
use super::scope::Scope;
use super::sql::Select;
use crate::error::{Error, Result};
use crate::spark::types::{Field, arrow_schema};

/// What all scans of one source share.
struct Opened {
    scope: Arc<Scope>,
    options: ReadOptions,
    relation: Relation,
}

pub struct Table {
    source: Arc<Opened>,
    schema: SchemaRef,
    /// `None` if the user left the split to us.
    requested: Option<Split>,
}

impl Table {
    pub fn new(scope: Arc<Scope>, options: ReadOptions, relation: Relation) -> Result<Self> {
        let field = |column: &Column| Field::new(&column.name, column.ty.clone(), true);
        let schema = arrow_schema(&relation.columns.iter().map(field).collect_vec());
        let requested = Split::requested(&options.partitioning, &relation, scope.settings())?;
        Ok(Self { source: Arc::new(Opened { scope, options, relation }), schema, requested })
    }

    fn condition(&self, filter: &Expr) -> Option<Condition> {
        let Opened { options, relation, .. } = &*self.source;
        options.push_filters.then(|| pushdown::condition(filter, relation)).flatten()
    }

    async fn plan(
        &self,
        projection: Vec<usize>,
        filters: &[Expr],
        limit: Option<usize>,
        threads: usize,
    ) -> Result<ScanExec> {
        let Opened { scope, options, relation } = &*self.source;
        let schema = Arc::new(self.schema.project(&projection)?);
        let columns = projection.iter().filter_map(|index| relation.columns.get(*index));
        let select = Select {
            columns: columns.map(|column| column.selected.clone()).collect(),
            filters: filters.iter().filter_map(|f| self.condition(f)).map(|c| c.sql).collect(),
            limit: limit.filter(|_| options.push_limit).and_then(|rows| rows.try_into().ok()),
            ..options.source.clone()
        };
        let most = options.max_connections.unwrap_or(threads.max(2)).min(scope.connection_cap());
        let estimate = match limit {
            Some(_) if select.limit.is_some() => Estimate { rows: limit, heap: None },
            _ => {
                let may_split = self.requested.is_none() && most > 1;
                catalog::estimate(&mut *scope.borrow(options).await?, &select, may_split).await?
            }
        };
        let by_pages = || estimate.heap.and_then(|heap| Split::pages(heap, most));
        let split = self.requested.clone().or_else(by_pages).unwrap_or(Split::Whole);
        let scan = Scan { source: Arc::clone(&self.source), projection, schema, select, split };
        Ok(ScanExec::new(scan, estimate.rows))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.options.source.from.fmt(f)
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
        let projection =
            projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let plan = self.plan(projection, filters, limit, state.config().target_partitions());
        Ok(Arc::new(self.source.scope.unless_cancelled(plan).await?))
    }
}
