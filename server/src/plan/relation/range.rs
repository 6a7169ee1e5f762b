//! `spark.range`.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::MemTable;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use sparkgres_proto as pb;

use crate::error::{Error, Result};
use crate::plan::frame::Frame;
use crate::plan::operator::partition_count;
use crate::plan::resolver::Resolver;
use crate::spark::types::{Field, Type, arrow_schema};

const BATCH_ROWS: i128 = 8192;
/// Up to this size a range is made at once, so that a join sees that it is the small side.
const KNOWN_ROWS: i128 = 1 << 14;

impl Resolver<'_> {
    pub(super) fn range(&self, message: &pb::Range) -> Result<Frame> {
        let (start, step) = (i128::from(message.start.unwrap_or(0)), i128::from(message.step));
        if step == 0 {
            return Err(Error::invalid("The step of a range cannot be 0."));
        }
        let rows = ((i128::from(message.end) - start + step - step.signum()) / step).max(0);
        let parts = partition_count(message.num_partitions.unwrap_or(1))? as i128;
        self.expect_rows(rows.try_into().unwrap_or(usize::MAX));
        let fields = vec![Field::new("id", Type::Long, false)];
        let schema = arrow_schema(&fields);
        let name = format!("range({start}, {}, {step})", message.end);
        if parts == 1 && rows <= KNOWN_ROWS {
            let table = MemTable::try_new(
                schema.clone(),
                vec![vec![batch(&schema, start, step, 0..rows)?]],
            )?;
            return self.scan(&name, fields, Arc::new(table));
        }
        let part = |n| -> Arc<dyn PartitionStream> {
            let rows = rows * n / parts..rows * (n + 1) / parts;
            Arc::new(Part { schema: schema.clone(), start, step, rows })
        };
        let table = StreamingTable::try_new(schema.clone(), (0..parts).map(part).collect())?;
        self.scan(&name, fields, Arc::new(table))
    }
}

#[derive(Debug)]
struct Part {
    schema: SchemaRef,
    start: i128,
    step: i128,
    rows: Range<i128>,
}

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (schema, start, step, end) =
            (self.schema.clone(), self.start, self.step, self.rows.end);
        let batches =
            self.rows.clone().step_by(BATCH_ROWS as usize).map(move |first| {
                Ok(batch(&schema, start, step, first..end.min(first + BATCH_ROWS))?)
            });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), futures::stream::iter(batches)))
    }
}

fn batch(schema: &SchemaRef, start: i128, step: i128, rows: Range<i128>) -> Result<RecordBatch> {
    let ids = Int64Array::from_iter_values(rows.map(|row| (start + row * step) as i64));
    Ok(RecordBatch::try_new(schema.clone(), vec![Arc::new(ids)])?)
}
