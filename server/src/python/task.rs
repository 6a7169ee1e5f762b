//! A Python function, with all that a process needs to run it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes as at;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use serde_json::{Value as Json, json};

use super::run::Reply;
use super::{Pool, Run};
use crate::batch;
use crate::error::{Error, Result};
use crate::spark::types::{Field, Type};
use crate::spark::zone::Zone;
use crate::spark::{export, import};

pub struct Task {
    pub(super) pool: Arc<Pool>,
    pub(super) number: u64,
    /// What the Python side's `Task` reads.
    pub(super) description: Json,
    pub(super) pickles: Vec<Bytes>,
    inputs: Vec<at::Field>,
    outputs: Vec<Type>,
}

/// A batch for a task. Columns beyond those that it declares go as they are.
pub struct Input {
    pub columns: Vec<ArrayRef>,
    pub rows: usize,
}

impl Task {
    pub fn new(
        pool: &Arc<Pool>,
        mut description: Json,
        pickles: Vec<Bytes>,
        (inputs, zone): (&[Field], Zone),
        outputs: Vec<Type>,
    ) -> Result<Arc<Self>> {
        static MADE: AtomicU64 = AtomicU64::new(0);
        pool.python.check_allowed()?;
        let numbered =
            outputs.iter().zip(0..).map(|(ty, at)| Field::new(format!("_{at}"), ty.clone(), true));
        description["outputs"] = Type::record(numbered).to_json();
        description["inputs"] = Type::record(inputs.iter().cloned()).to_json();
        description["pickles"] = pickles.len().into();
        description["artifacts"] = pool.artifacts.describe();
        description["is_private"] = pool.python.is_private.into();
        let inputs = inputs.iter().map(|it| export::field(it, zone).with_nullable(true)).collect();
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        Ok(Arc::new(Self { pool: Arc::clone(pool), number, description, pickles, inputs, outputs }))
    }

    /// Runs the function on one batch, in whichever of the session's processes is free. The results
    /// come in parts, and those beyond a batch's size wait in the process.
    pub async fn call(
        self: Arc<Self>,
        partition: usize,
        input: Input,
    ) -> Result<BoxStream<'static, Result<ArrayRef>>> {
        let pool = Arc::clone(&self.pool);
        let _slot = pool.slots.acquire().await;
        let run = Run::start(self, partition, stream::iter([Ok(input)]).boxed()).await?;
        let next = |mut run: Run| async {
            let part = run.next_rows().await?.and_then(|rows| rows.columns.into_iter().next());
            Ok(part.map(|part| (part, run)))
        };
        let (mut rest, mut parts, mut bytes) =
            (stream::try_unfold(run, next).boxed().fuse(), Vec::new(), 0);
        while bytes < batch::target_bytes()
            && let Some(part) = rest.try_next().await?
        {
            bytes += batch::size::of(&part);
            parts.push(Ok(part));
        }
        Ok(stream::iter(parts).chain(rest).boxed())
    }

    /// Runs a step of planning, which answers with JSON and pickles.
    pub async fn ask(self: Arc<Self>, input: Option<Input>) -> Result<(Json, Vec<Bytes>)> {
        let mut run = Run::start(self, 0, stream::iter(input.map(Ok)).boxed()).await?;
        let (mut answer, mut pickles) = (json!({}), Vec::new());
        while let Some(reply) = run.next().await? {
            match reply {
                Reply::Answer(json) => answer = json,
                Reply::Pickle(bytes) => pickles.push(bytes),
                Reply::Rows(_) => return Err(misfit("rows")),
            }
        }
        Ok((answer, pickles))
    }

    /// Spark's Arrow form differs from the engine's only in the schema.
    pub(super) fn encode(&self, Input { columns, rows }: Input) -> Result<Vec<u8>> {
        let own = columns.iter().map(|it| at::Field::new("", it.data_type().clone(), true));
        let own = own.collect_vec();
        let named = self.inputs.iter().chain(own.iter().skip(self.inputs.len())).cloned();
        let named = at::Schema::new(named.collect_vec());
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch =
            RecordBatch::try_new_with_options(at::Schema::new(own).into(), columns, &options)?;
        let mut writer = StreamWriter::try_new(Vec::new(), &named)?;
        writer.write(&batch)?;
        Ok(writer.into_inner()?)
    }

    pub(super) fn decode(&self, bytes: &[u8]) -> Result<Input> {
        let batch =
            StreamReader::try_new(bytes, None)?.next().ok_or_else(|| misfit("no batch"))??;
        let (_, mut columns, rows) = batch.into_parts();
        if columns.len() < self.outputs.len() {
            return Err(misfit("too few columns"));
        }
        for (column, ty) in columns.iter_mut().zip(&self.outputs) {
            *column = import::array(column, ty)?;
        }
        Ok(Input { columns, rows })
    }
}

pub(super) fn misfit(what: &str) -> Error {
    Error::internal(format!("A Python process answered with {what}."))
}
