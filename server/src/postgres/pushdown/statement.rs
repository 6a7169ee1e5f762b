//! A pushed part of a plan, as a table that DataFusion scans.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, TableScanBuilder, TableType, ident,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use itertools::Itertools;

use super::condition::filterable;
use super::operand::Operand;
use super::part::Part;
use crate::error::Result;
use crate::postgres::catalog::Column;
use crate::postgres::scan::{AttemptExec, Fallback, Opened, Scan, ScanExec, Split, Unpushed};
use crate::postgres::sql::Select;

pub struct Statement {
    /// For a write to build on.
    pub part: Part,
    pub source: Arc<Opened>,
    pub select: Select,
    pub columns: Vec<Operand>,
    /// Whether it takes more conditions as it stands: it neither groups nor limits.
    pub is_plain: bool,
    pub schema: SchemaRef,
    /// `None` if PostgreSQL has not been asked yet.
    pub rows: Option<usize>,
    /// How many values each column is expected to have.
    pub distinct: Vec<Option<usize>>,
    /// Whether it reads one source row by row.
    pub divisible: bool,
    /// Present if it may fail where Spark would not.
    pub fallback: Option<Arc<Fallback>>,
    pub unpushed: Option<Arc<Unpushed>>,
}

impl Statement {
    /// Stands in for a plan with this schema.
    pub fn into_plan(self, schema: &DFSchemaRef) -> Result<LogicalPlan> {
        // The builder would reject two columns that differ only in their qualifiers.
        let source = provider_as_source(Arc::new(self));
        let mut scan =
            TableScanBuilder::new("postgres", source).with_projection(Some(Vec::new())).build()?;
        (scan.projection, scan.projected_schema) = (None, Arc::clone(schema));
        Ok(LogicalPlan::TableScan(scan))
    }

    /// What a column is called between the scan and its finishing. The plan's names may repeat.
    fn name(&self, position: usize) -> String {
        let own = self.schema.fields().get(position).map_or("", |field| field.name());
        format!("{own}.{position}")
    }

    async fn read(&self, threads: usize) -> Result<ScanExec> {
        let columns = self.columns.iter().map(|it| Arc::clone(&it.column)).collect_vec();
        let field = |(at, column): (usize, &Arc<Column>)| {
            Field::new(self.name(at), column.ty.arrow(), true)
        };
        let schema = Arc::new(Schema::new(columns.iter().enumerate().map(field).collect_vec()));
        let (split, rows) = match self.rows.filter(|_| !self.divisible) {
            Some(rows) => (Split::Whole, Some(rows)),
            None => {
                let source = self.source.divisible().filter(|_| self.divisible);
                self.source.divide(&self.select, source, threads).await?
            }
        };
        let (source, select) = (Arc::clone(&self.source), self.select.clone());
        let filterable = filterable(self.columns.clone()).filter(|_| self.is_plain);
        let distinct = self.distinct.clone();
        let scan =
            Scan { source, columns, distinct, computes: true, filterable, schema, select, split };
        Ok(ScanExec::new(scan, rows, self.unpushed.clone()))
    }
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.select)
    }
}

#[async_trait]
impl TableProvider for Statement {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    /// The optimizer has already run, so there is nothing to project, filter or limit.
    async fn scan(
        &self,
        state: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let read = self.read(state.config().target_partitions());
        let scan: Arc<dyn ExecutionPlan> =
            Arc::new(self.source.scope.unless_cancelled(read).await?);
        let decoded = DFSchema::try_from(scan.schema())?;
        let mut outputs = Vec::new();
        for (at, (Operand { pending, .. }, field)) in
            self.columns.iter().zip(self.schema.fields()).enumerate()
        {
            let value = pending.iter().fold(ident(self.name(at)), |value, f| f.call(vec![value]));
            let value = value.cast_to(field.data_type(), &decoded)?;
            outputs.push((state.create_physical_expr(value, &decoded)?, field.name().clone()));
        }
        let plan = Arc::new(ProjectionExec::try_new(outputs, scan)?);
        Ok(match &self.fallback {
            Some(fallback) => Arc::new(AttemptExec::new(plan, Arc::clone(fallback))),
            None => plan,
        })
    }
}
