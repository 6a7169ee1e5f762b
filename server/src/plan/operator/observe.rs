//! `observe`: aggregates over the rows that pass a point of the plan, computed as they pass.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use parking_lot::Mutex;
use sparkgres_proto as pb;
use sparkgres_proto::execute_plan_response::ObservedMetrics;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;

use super::{Operator, Partitions};
use crate::error::{Error, Result};
use crate::plan::expression::{Names, literal};
use crate::plan::frame::{Frame, contains};
use crate::plan::relation::is_aggregate;
use crate::plan::resolver::Resolver;
use crate::spark::constant::is_constant;
use crate::spark::types::{Field, arrow_schema};
use crate::spark::value::Value;

/// The aggregates of one `observe`, at work on another task.
pub struct Observer {
    /// `None` ends the rows.
    rows: mpsc::Sender<Option<RecordBatch>>,
    metrics: AbortOnDropHandle<Result<ObservedMetrics>>,
}

impl Observer {
    pub async fn finish(self) -> Result<ObservedMetrics> {
        // If the task has stopped listening, its result says why.
        self.rows.send(None).await.ok();
        self.metrics.await.map_err(|error| Error::internal(format!("observe failed: {error}")))?
    }
}

impl Resolver<'_> {
    pub fn observe(&self, message: &pb::CollectMetrics, plan_id: i64) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let items = self.items(&message.metrics, Names::of(&frame))?;
        let mut values = items.iter().map(|item| &item.value);
        if let Some(plain) =
            values.find(|v| !contains(&v.expr, is_aggregate) && !is_constant(&v.expr))
        {
            let message = format!("The observed metric \"{}\" must be an aggregate.", plain.name);
            let condition = "INVALID_OBSERVED_METRICS.NON_AGGREGATE_FUNC_ARG_IS_ATTRIBUTE";
            return Err(Error::analysis(condition, message));
        }
        // A frame that a query uses twice is observed once.
        if !self.runs || !self.observed.borrow_mut().insert(plan_id) {
            return Ok(frame);
        }
        let is_used = |c: &&crate::plan::frame::Column| {
            items.iter().any(|i| contains(&i.value.expr, |e| *e == c.expr()))
        };
        let used = frame.columns.iter().filter(is_used).unique_by(|c| &c.id).cloned().collect_vec();
        let fields =
            used.iter().map(|c| Field::new(&*c.id, c.field.ty.clone(), true)).collect_vec();
        let (schema, (sender, receiver)) = (arrow_schema(&fields), mpsc::channel(2));
        let feed = Feed { schema: schema.clone(), rows: Mutex::new(Some(receiver)) };
        let table = StreamingTable::try_new(schema.clone(), vec![Arc::new(feed)])?;
        let fed = self.scan("observed", fields, Arc::new(table))?;
        let renamed =
            used.into_iter().zip(fed.columns.iter().map(|column| column.expr())).collect();
        let block = crate::plan::relation::Block {
            items,
            grouping: Some(Default::default()),
            ..Default::default()
        };
        let result = self.run(self.block(fed.project(renamed)?, block)?)?;

        let name = message.name.clone();
        let metrics = tokio::spawn(async move {
            let batches: Vec<_> = result.batches.try_collect().await?;
            let mut metrics = ObservedMetrics { name, plan_id, ..Default::default() };
            for batch in batches.iter().filter(|batch| batch.num_rows() > 0) {
                for (value, field) in
                    Value::read_row(batch.columns(), 0)?.iter().zip(&result.fields)
                {
                    metrics.keys.push(field.name.clone());
                    metrics.values.push(literal::to_proto(value, &field.ty)?);
                }
            }
            Ok(metrics)
        });
        let observer = Observer { rows: sender.clone(), metrics: AbortOnDropHandle::new(metrics) };
        self.job.observers.lock().push(observer);
        frame.with_operator(Observe { schema, rows: sender })
    }
}

#[derive(Debug)]
struct Feed {
    schema: SchemaRef,
    rows: Mutex<Option<mpsc::Receiver<Option<RecordBatch>>>>,
}

impl PartitionStream for Feed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = futures::stream::iter(self.rows.lock().take()).flat_map(ReceiverStream::new);
        let batches = tokio_stream::StreamExt::map_while(rows, |batch| batch.map(Ok));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

struct Observe {
    schema: SchemaRef,
    rows: mpsc::Sender<Option<RecordBatch>>,
}

impl fmt::Debug for Observe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observe")
    }
}

impl Operator for Observe {
    fn needs(&self) -> Vec<String> {
        self.schema.fields().iter().map(|field| field.name().clone()).collect()
    }

    fn start(
        &self,
        input: Arc<dyn ExecutionPlan>,
        output: SchemaRef,
    ) -> datafusion::error::Result<Partitions> {
        let indices: Vec<_> =
            self.needs().iter().map(|name| output.index_of(name)).try_collect()?;
        let (schema, rows) = (self.schema.clone(), self.rows.clone());
        Ok(Box::new(move |partition, context| {
            let (schema, rows, indices) = (schema.clone(), rows.clone(), indices.clone());
            let passed = input.execute(partition, context)?.and_then(move |batch| {
                let columns = indices.iter().map(|&index| batch.column(index).clone()).collect();
                let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                let (copy, rows) = (
                    RecordBatch::try_new_with_options(schema.clone(), columns, &options),
                    rows.clone(),
                );
                async move {
                    rows.send(Some(copy?)).await.ok();
                    Ok(batch)
                }
            });
            Ok(Box::pin(RecordBatchStreamAdapter::new(output.clone(), passed)))
        }))
    }
}
