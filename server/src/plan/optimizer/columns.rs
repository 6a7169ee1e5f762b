//! Finds the columns of a wide node by hashing their names.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema, ExprSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection};
use itertools::Itertools;

use super::is_wide;

#[derive(Debug)]
pub struct Index<'a> {
    schema: &'a DFSchema,
    positions: HashMap<&'a str, usize>,
}

impl<'a> Index<'a> {
    /// Columns have unique ids, and a table's own names are seen only by the node above its scan.
    pub fn new(schema: &'a DFSchema) -> Self {
        Self {
            schema,
            positions: schema.fields().iter().map(|f| f.name().as_str()).zip(0..).collect(),
        }
    }

    pub fn position(&self, column: &Column) -> Option<usize> {
        self.positions.get(column.name.as_str()).copied()
    }

    /// The schema of just the columns that an expression reads.
    pub fn read_by(&self, expr: &Expr) -> Result<Arc<DFSchema>> {
        let read = expr.column_refs().into_iter().filter_map(|column| self.position(column));
        subset(self.schema, read.unique())
    }
}

impl ExprSchema for Index<'_> {
    fn field_from_column(&self, column: &Column) -> Result<&arrow::datatypes::FieldRef> {
        match self.position(column) {
            Some(position) => Ok(&self.schema.fields()[position]),
            None => self.schema.field_from_column(column),
        }
    }
}

pub fn subset(schema: &DFSchema, positions: impl Iterator<Item = usize>) -> Result<Arc<DFSchema>> {
    let fields =
        positions.map(|at| (schema.qualified_field(at).0.cloned(), schema.fields()[at].clone()));
    DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone()).map(Arc::new)
}

/// A projection, made in linear time however wide its input is.
pub fn project(exprs: Vec<Expr>, input: Arc<LogicalPlan>) -> Result<LogicalPlan> {
    if !is_wide(&input) {
        return Projection::try_new(exprs, input).map(LogicalPlan::Projection);
    }
    let index = Index::new(input.schema());
    let fields = exprs.iter().map(|expr| expr.to_field(&index)).try_collect()?;
    let schema = DFSchema::new_with_metadata(fields, index.schema.metadata().clone())?;
    Projection::try_new_with_schema(exprs, input, Arc::new(schema)).map(LogicalPlan::Projection)
}
