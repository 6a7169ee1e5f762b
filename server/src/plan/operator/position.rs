//! Numbers the rows of each partition, for `spark_partition_id` and its kin.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::StreamExt;

use super::{Operator, Partitions, Spell};
use crate::error::Result;
use crate::plan::frame::{Column, Frame, contains, substitute};
use crate::plan::resolver::Resolver;
use crate::spark::position::{ROW_BITS, is_position, is_row_number};
use crate::spark::types::{self, Type};

impl Resolver<'_> {
    /// Adds each row's position to the plan. That also pins the order of the rows beneath.
    pub fn number_rows(&self, frame: Frame) -> Result<(Frame, Column)> {
        let column = self.column(types::Field::new("position", Type::Long, false));
        Ok((frame.with_operator(NumberRows { column: column.id.clone() })?, column))
    }

    /// Gives the expressions the row's position, if any of them asks for it.
    pub fn provide_position<'e>(
        &self,
        frame: Frame,
        exprs: impl IntoIterator<Item = &'e mut Expr>,
    ) -> Result<Frame> {
        let mut exprs: Vec<_> = exprs.into_iter().collect();
        let frame = frame.provide_file_name(&mut exprs)?;
        let asking: Vec<_> = exprs.into_iter().filter(|expr| contains(expr, is_position)).collect();
        if asking.is_empty() {
            return Ok(frame);
        }
        // A seeded sample or an id must go to the same row in every action.
        if asking.iter().any(|expr| contains(expr, is_row_number)) {
            self.job.scope.strategy.keep_order_stable();
        }
        let (frame, column) = self.number_rows(frame)?;
        for expr in asking {
            let replace = |node: &Expr| Ok(is_position(node).then(|| column.expr()));
            *expr = substitute(std::mem::take(expr), replace)?;
        }
        Ok(frame)
    }
}

#[derive(Debug)]
struct NumberRows {
    column: Arc<str>,
}

impl Operator for NumberRows {
    fn title(&self, _: Spell) -> Option<String> {
        Some("Number the rows: position".to_owned())
    }

    fn added(&self) -> Vec<Field> {
        vec![Field::new(&*self.column, DataType::Int64, false)]
    }

    fn start(
        &self,
        input: Arc<dyn ExecutionPlan>,
        output: SchemaRef,
    ) -> datafusion::error::Result<Partitions> {
        Ok(Box::new(move |partition, context| {
            let (mut next, schema) = ((partition as i64) << ROW_BITS, output.clone());
            let numbered = input.execute(partition, context)?.map(move |batch| {
                let (_, mut columns, rows) = batch?.into_parts();
                columns.push(Arc::new(Int64Array::from_iter_values(next..next + rows as i64)));
                next += rows as i64;
                Ok(RecordBatch::try_new(schema.clone(), columns)?)
            });
            Ok(Box::pin(RecordBatchStreamAdapter::new(output.clone(), numbered)))
        }))
    }
}
