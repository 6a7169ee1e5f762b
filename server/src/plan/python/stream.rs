//! A step that gives each partition, whole and in order, to one Python process.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, StructArray,
};
use arrow::datatypes::{Field, SchemaRef};
use arrow::row::{OwnedRow, RowConverter, SortField};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use futures::StreamExt;
use itertools::Itertools;
use tokio::sync::Semaphore;

use crate::error::{Error, Result};
use crate::plan::frame::{Column, Frame};
use crate::plan::operator::{InputColumns, Operator, Partitions, Spell};
use crate::plan::resolver::Resolver;
use crate::python::{Input, Run, Task};
use crate::spark::types;
use crate::threads::cores;

/// A partition whose rows wait this long lets another start, since the step above may need both.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Stream {
    name: String,
    task: Arc<Task>,
    sent: Vec<String>,
    added: Vec<Field>,
    /// The keys by which the rows are sorted. The process also gets whether each row starts a group.
    keys: Option<Vec<String>>,
    /// Whether the process also gets the whole rows, as one last column, and gives them back.
    carries: bool,
}

impl Stream {
    pub fn new(name: &str, task: Arc<Task>, sent: Vec<String>, added: Vec<Field>) -> Self {
        Self { name: name.to_owned(), task, sent, added, keys: None, carries: false }
    }

    pub fn carrying(self) -> Self {
        Self { carries: true, ..self }
    }

    pub fn grouped(self, keys: Option<&[Column]>) -> Self {
        Self { keys: keys.map(ids), ..self }
    }

    fn input(&self, batch: RecordBatch, last_key: &mut Option<OwnedRow>) -> Result<Input> {
        let (mut sent, rows) = (columns(&batch, &self.sent)?, batch.num_rows());
        if let Some(keys) = &self.keys {
            sent.push(Arc::new(starts(columns(&batch, keys)?, rows, last_key)?));
        }
        if self.carries {
            let (schema, columns, _) = batch.into_parts();
            let fields = schema.fields().iter().map(|it| (**it).clone().with_nullable(true));
            sent.push(Arc::new(StructArray::try_new_with_length(
                fields.collect(),
                columns,
                None,
                rows,
            )?));
        }
        Ok(Input { columns: sent, rows })
    }

    fn output(
        &self,
        Input { mut columns, rows }: Input,
        schema: &SchemaRef,
    ) -> Result<RecordBatch> {
        let carried = columns.split_off(self.added.len()).pop();
        let carried = carried.as_ref().and_then(|it| it.as_struct_opt());
        let carried = carried.map(|it| it.columns().to_vec()).unwrap_or_default();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(
            schema.clone(),
            [carried, columns].concat(),
            &options,
        )?)
    }

    async fn run(
        self: Arc<Self>,
        partition: usize,
        rows: SendableRecordBatchStream,
    ) -> Result<Run> {
        let (task, mut last_key) = (Arc::clone(&self.task), None);
        let rows = rows.filter(|batch| {
            std::future::ready(batch.as_ref().map_or(true, |it| it.num_rows() > 0))
        });
        let input = rows.map(move |batch| self.input(batch?, &mut last_key));
        Run::start(task, partition, input.boxed()).await
    }
}

impl Resolver<'_> {
    /// A step with new columns for these fields.
    pub(super) fn stream(
        &self,
        name: &str,
        task: Arc<Task>,
        sent: &[Column],
        fields: Vec<types::Field>,
    ) -> (Stream, Vec<Column>) {
        let columns = fields.into_iter().map(|field| self.column(field)).collect_vec();
        let added = columns.iter().map(|it| Field::new(&*it.id, it.field.ty.arrow(), true));
        (Stream::new(name, task, ids(sent), added.collect()), columns)
    }
}

/// The frame of a step whose rows are all its own.
pub fn apply(frame: Frame, (stream, columns): (Stream, Vec<Column>)) -> Result<Frame> {
    Ok(Frame::new(frame.with_operator(stream)?.plan, columns))
}

fn ids(columns: &[Column]) -> Vec<String> {
    columns.iter().map(|column| column.id.to_string()).collect()
}

pub fn columns(batch: &RecordBatch, names: &[String]) -> Result<Vec<ArrayRef>> {
    let missing = || Error::internal("A Python function reads a column that its input lacks.");
    names.iter().map(|name| batch.column_by_name(name).cloned().ok_or_else(missing)).collect()
}

/// Whether each row's keys differ from those of the row before.
fn starts(
    mut keys: Vec<ArrayRef>,
    rows: usize,
    last: &mut Option<OwnedRow>,
) -> Result<BooleanArray> {
    keys.push(Arc::new(BooleanArray::from(vec![true; rows])));
    let fields = keys.iter().map(|key| SortField::new(key.data_type().clone()));
    let keys = RowConverter::new(fields.collect())?.convert_columns(&keys)?;
    let before = std::iter::once(last.as_ref().map(OwnedRow::row)).chain(keys.iter().map(Some));
    let starts = keys.iter().zip(before).map(|(own, before)| Some(Some(own) != before)).collect();
    *last = keys.iter().next_back().map(|row| row.owned());
    Ok(starts)
}

impl Operator for Stream {
    fn title(&self, _: Spell) -> Option<String> {
        let each = if self.keys.is_some() { "group" } else { "partition" };
        Some(format!("Python: {}, for each {each}", self.name))
    }

    fn added(&self) -> Vec<Field> {
        self.added.clone()
    }

    fn input_columns(&self) -> InputColumns {
        if self.carries { InputColumns::Padded } else { InputColumns::Dropped }
    }

    fn keeps_order(&self) -> bool {
        false
    }

    fn needs(&self) -> Vec<String> {
        self.sent.iter().chain(self.keys.iter().flatten()).cloned().collect()
    }

    fn start(
        &self,
        input: Arc<dyn ExecutionPlan>,
        output: SchemaRef,
    ) -> datafusion::error::Result<Partitions> {
        let (step, turns) = (Arc::new(self.clone()), Arc::new(Semaphore::new(cores())));
        Ok(Box::new(move |partition, context| {
            let mut builder = RecordBatchReceiverStream::builder(Arc::clone(&output), 2);
            let (sender, step, turns) = (builder.tx(), Arc::clone(&step), Arc::clone(&turns));
            let (input, schema) = (Arc::clone(&input), Arc::clone(&output));
            builder.spawn(async move {
                let mut turn = turns.acquire().await.ok();
                let rows = input.execute(partition, context)?;
                let mut run = Arc::clone(&step).run(partition, rows).await?;
                while let Some(rows) = run.next_rows().await? {
                    let mut sent = std::pin::pin!(sender.send(Ok(step.output(rows, &schema)?)));
                    let outcome = match tokio::time::timeout(PATIENCE, &mut sent).await {
                        Ok(outcome) => outcome,
                        Err(_) => {
                            drop(turn.take());
                            sent.await
                        }
                    };
                    if outcome.is_err() {
                        break;
                    }
                }
                Ok(())
            });
            Ok(builder.build())
        }))
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Python: {}", self.name)
    }
}
