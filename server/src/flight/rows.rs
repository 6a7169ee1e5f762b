//! Results as Flight's messages: a schema, and then batches.

use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteOptions};
use arrow_flight::{FlightData, IpcMessage, SchemaAsIpc};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use sparkgres_proto as pb;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::client::Client;
use crate::connect::{Encoder, Regrouped};
use crate::error::Result;
use crate::meter::{self, Phase};
use crate::plan::Job;
use crate::spark::types::Field;

/// gRPC's clients accept 4 MiB unless they are told otherwise.
const MAX_BODY_BYTES: usize = 3 << 20;

pub type Messages = BoxStream<'static, Result<FlightData>>;

/// The schema that Spark Connect would send.
pub fn schema(job: &Job, fields: &[Field]) -> Schema {
    Encoder::new(fields, job.settings().zone).schema().clone()
}

pub fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    let IpcMessage(bytes) = SchemaAsIpc::new(schema, &IpcWriteOptions::default()).try_into()?;
    Ok(bytes)
}

/// Runs a relation one message ahead of the socket. Dropping the stream cancels the query.
pub fn of_relation(client: &Client, relation: pb::Relation) -> Messages {
    let (sender, receiver) = mpsc::channel(1);
    let outcome = client.run(|job, query| async move {
        let send = async |message| {
            let _waiting = meter::waiting(Phase::Client);
            // Whoever drops the receiver also cancels the query.
            if sender.send(message).await.is_err() {
                std::future::pending().await
            }
        };
        let rows = job.run(relation).await?;
        let encoder = Encoder::new(&rows.fields, job.settings().zone);
        send(heading(encoder.schema())).await;
        let mut batches = Regrouped::new(rows.batches);
        while let Some(batch) = batches.next().await? {
            encoder.check_types(&batch)?;
            let count = batch.num_rows() as u64;
            for message in encode(batch) {
                send(message?).await;
            }
            query.rows.fetch_add(count, Relaxed);
        }
        Ok(())
    });
    let failure = outcome.into_stream().filter_map(|outcome| async { outcome.err().map(Err) });
    ReceiverStream::new(receiver).map(Ok).chain(failure).boxed()
}

pub fn of_batch(batch: RecordBatch) -> Messages {
    let first = Ok(heading(batch.schema_ref()));
    futures::stream::iter(std::iter::once(first).chain(encode(batch))).boxed()
}

fn heading(schema: &Schema) -> FlightData {
    SchemaAsIpc::new(schema, &IpcWriteOptions::default()).into()
}

/// Divides a batch until each part is small enough or a single row. No result has a dictionary.
fn encode(batch: RecordBatch) -> impl Iterator<Item = Result<FlightData>> {
    let mut remaining = vec![batch];
    std::iter::from_fn(move || {
        loop {
            let batch = remaining.pop()?;
            let (rows, options) = (batch.num_rows(), IpcWriteOptions::default());
            let (tracker, context) = (&mut DictionaryTracker::new(false), &mut Default::default());
            match IpcDataGenerator::default().encode(&batch, tracker, &options, context) {
                Ok((_, data)) if rows > 1 && data.arrow_data.len() > MAX_BODY_BYTES => {
                    let step = rows.div_ceil(data.arrow_data.len() / MAX_BODY_BYTES + 1);
                    let starts = (0..rows).step_by(step).rev();
                    remaining
                        .extend(starts.map(|start| batch.slice(start, step.min(rows - start))));
                }
                outcome => return Some(outcome.map(|(_, data)| data.into()).map_err(Into::into)),
            }
        }
    })
}
