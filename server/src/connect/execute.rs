//! ExecutePlan and ReattachExecute: runs a plan in a task of its own, and streams its responses.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use bytes::Bytes;
use futures::{Stream, stream};
use prost::Message as _;
use prost::encoding::{WireType, encode_key, encode_varint};
use sparkgres_proto as pb;
use sparkgres_proto::command::CommandType;
use sparkgres_proto::execute_plan_request::request_option::RequestOption;
use sparkgres_proto::execute_plan_response::{self as response, ResponseType};
use sparkgres_proto::plan::OpType;
use tonic::Status;
use uuid::Uuid;

use super::grpc::{Message, total_len};
use super::ipc::{self, Encoded, Encoder};
use super::operation::{Operation, Reader, invalid_cursor};
use super::progress::Ticker;
use super::regroup::Regrouped;
use super::session::{Session, parse_handle};
use super::{decode, status};
use crate::error::{Class, Error, Result};
use crate::meter;
use crate::monitor::{Activity, Query};
use crate::plan::{Job, Rows};
use crate::spark::types::Type;
use crate::threads::Threads;

/// Only a single huge row makes a batch this large.
const MAX_CHUNK_BYTES: usize = 16 << 20;
const MIN_CHUNK_BYTES: usize = 1 << 10;
/// The number of `ExecutePlanResponse.arrow_batch`, and of `ArrowBatch.data`.
const ARROW_BATCH_FIELD: u32 = 2;
const DATA_FIELD: u32 = 2;

/// A request that repeats an operation id gets the responses of the first, and runs nothing.
pub fn start(
    session: Arc<Session>,
    activity: Arc<Activity>,
    request: pb::ExecutePlanRequest,
) -> Result<impl Stream<Item = Result<Message, Status>> + use<>> {
    if request.plan.as_ref().is_some_and(clears_models) {
        return Err(Error::unsupported("ML"));
    }
    let id = request.operation_id.as_deref().map_or_else(|| Ok(Uuid::new_v4()), parse_handle)?;
    let mut reattachable = false;
    let mut chunk_bytes = usize::MAX;
    for option in request.request_options.iter().flat_map(|option| &option.request_option) {
        match option {
            RequestOption::ReattachOptions(options) => reattachable = options.reattachable,
            RequestOption::ResultChunkingOptions(options) if options.allow_arrow_batch_chunking => {
                let preferred = options.preferred_arrow_chunk_size.and_then(|n| n.try_into().ok());
                chunk_bytes =
                    preferred.unwrap_or(usize::MAX).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES);
            }
            RequestOption::ResultChunkingOptions(_) | RequestOption::Extension(_) => {}
        }
    }

    let operation = Arc::new(Operation::new(id, request.tags, reattachable));
    let operation = session.register(&operation)?.unwrap_or_else(|| {
        let execution = Execution {
            session: session.clone(),
            operation: operation.clone(),
            chunk_bytes,
            is_pyspark: request.client_type.is_some_and(|client| client.contains(" python/")),
            schema: None,
            query: Query::new(id, session.user.clone()),
        };
        tokio::spawn(execution.run(activity, request.plan.unwrap_or_default()));
        operation
    });
    responses(session, operation, None)
}

pub fn reattach(
    session: Arc<Session>,
    request: &pb::ReattachExecuteRequest,
) -> Result<impl Stream<Item = Result<Message, Status>> + use<>> {
    let operation = session.operation(&request.operation_id)?;
    if !operation.reattachable {
        let message = "The operation was not started as reattachable.";
        return Err(invalid_cursor("INVALID_CURSOR.NOT_REATTACHABLE", message));
    }
    responses(session, operation, request.last_response_id.as_deref())
}

fn responses(
    session: Arc<Session>,
    operation: Arc<Operation>,
    after: Option<&str>,
) -> Result<impl Stream<Item = Result<Message, Status>> + use<>> {
    let owned = (!operation.reattachable).then_some(operation.id);
    let attachment = Attachment { reader: operation.attach(after)?, session, owned };
    Ok(stream::try_unfold(attachment, |attachment| async {
        match attachment.reader.next().await {
            Ok(message) => Ok(message.map(|message| (message, attachment))),
            Err(error) => Err(status::report(&attachment.session, error)),
        }
    }))
}

struct Attachment {
    reader: Reader,
    session: Arc<Session>,
    /// An operation that ends with this stream, because nothing can reattach to it.
    owned: Option<Uuid>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if let Some(id) = self.owned {
            self.session.remove(id);
        }
    }
}

struct Execution {
    session: Arc<Session>,
    operation: Arc<Operation>,
    chunk_bytes: usize,
    /// PySpark answers each response with a release, so a small query is quicker in fewer of
    /// them. It reads a schema and rows from one response; the JVM client would skip the rows.
    is_pyspark: bool,
    /// Goes out with the next response.
    schema: Option<pb::DataType>,
    query: Arc<Query>,
}

impl Execution {
    async fn run(mut self, activity: Arc<Activity>, plan: pb::Plan) {
        let (operation, query) = (self.operation.clone(), self.query.clone());
        // This task stays on the network's threads, to answer an interrupt at once.
        let work = operation.cancel.run_until_cancelled(async {
            activity.admit(&query)?;
            Threads::reserve().run(async move { self.respond(plan).await }).await
        });
        let last = match status::catch_panic(work).await {
            Ok(Some(Ok(last))) => Ok(last),
            Ok(Some(Err(error))) | Err(error) if !operation.cancel.is_cancelled() => Err(error),
            _ => Err(cancellation(&query)),
        };
        activity.end(&query, last.as_ref().err());
        operation.finish(last);
    }

    /// Sends every response but the last, which it returns.
    async fn respond(&mut self, mut plan: pb::Plan) -> Result<Option<Message>> {
        decode::decompress(&mut plan)?;
        let Operation { id, cancel, .. } = &*self.operation;
        let job = Job::new(self.session.state.clone(), id.to_string(), cancel.clone())?;
        self.query.job.get_or_init(|| job.clone());
        self.operation.scope.get_or_init(|| Arc::downgrade(&job.scope));
        meter::around(job.meter(), self.answer(&job, plan)).await
    }

    async fn answer(&mut self, job: &Job, plan: pb::Plan) -> Result<Option<Message>> {
        let ticker = &mut Ticker::new(job, self.session.state.config());
        match plan.op_type {
            Some(OpType::Root(relation)) => {
                let rows = self.reporting(ticker, job.run(relation)).await?;
                let encoder = Encoder::new(&rows.fields, job.settings().zone);
                self.send_rows(rows, &encoder, ticker).await?;
            }
            Some(OpType::Command(command)) => {
                if let relation @ Some(_) = self.reporting(ticker, job.command(command)).await? {
                    let result = response::SqlCommandResult { relation };
                    self.send(Some(ResponseType::SqlCommandResult(result))).await?;
                }
            }
            _ => return Err(Error::invalid("The request has no plan.")),
        }
        if let Some(last) = ticker.last() {
            self.send(Some(ResponseType::ExecutionProgress(last))).await?;
        }
        let observed_metrics = job.observations().await?;
        if !observed_metrics.is_empty() {
            let response = pb::ExecutePlanResponse { observed_metrics, ..self.response(None) };
            self.operation.push(Message::encode(&response)?).await;
        }
        self.last_response()
    }

    fn last_response(&mut self) -> Result<Option<Message>> {
        let complete = ResponseType::ResultComplete(response::ResultComplete {});
        let reattachable = self.operation.reattachable;
        reattachable.then(|| Message::encode(&self.response(Some(complete)))).transpose()
    }

    /// Sends progress messages for as long as the work takes.
    async fn reporting<T>(
        &mut self,
        ticker: &mut Ticker,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                progress = ticker.next() => {
                    self.send(Some(ResponseType::ExecutionProgress(progress))).await?;
                }
                outcome = &mut work => return outcome,
            }
        }
    }

    async fn send_rows(
        &mut self,
        rows: Rows,
        encoder: &Encoder,
        ticker: &mut Ticker,
    ) -> Result<()> {
        self.schema = Some(Type::record(rows.fields).to_proto());
        if !self.is_pyspark {
            self.send(None).await?;
        }
        let mut batches = Regrouped::new(rows.batches);
        while let Some(batch) = self.reporting(ticker, batches.next()).await? {
            self.send_batch(batch, encoder).await?;
        }
        if self.query.rows.load(Relaxed) == 0 {
            // The client learns the Arrow schema from a batch.
            self.send_batch(encoder.empty_batch(), encoder).await?;
        }
        Ok(())
    }

    async fn send_batch(&mut self, batch: RecordBatch, encoder: &Encoder) -> Result<()> {
        for encoded in encoder.encode(batch) {
            let Encoded { rows, parts } = encoded?;
            let chunks = ipc::chunks(parts, self.chunk_bytes);
            let count = (chunks.len() > 1).then_some(chunks.len() as i64);
            for (index, chunk) in (0..).zip(chunks) {
                let header = response::ArrowBatch {
                    row_count: rows as i64,
                    start_offset: Some(self.query.rows.load(Relaxed) as i64),
                    chunk_index: count.and(Some(index)),
                    num_chunks_in_batch: count,
                    data: Bytes::new(),
                };
                let message = with_batch(&self.response(None), &header, chunk)?;
                self.operation.push(message).await;
            }
            self.query.rows.fetch_add(rows as u64, Relaxed);
        }
        Ok(())
    }

    async fn send(&mut self, response_type: Option<ResponseType>) -> Result<()> {
        let message = Message::encode(&self.response(response_type))?;
        self.operation.push(message).await;
        Ok(())
    }

    fn response(&mut self, response_type: Option<ResponseType>) -> pb::ExecutePlanResponse {
        pb::ExecutePlanResponse {
            session_id: self.session.id.clone(),
            server_side_session_id: self.session.server_id.clone(),
            operation_id: self.operation.id.to_string(),
            response_id: self.operation.next_response_id(),
            schema: self.schema.take(),
            observed_metrics: Vec::new(),
            response_type,
        }
    }
}

/// PySpark sends this when a script ends without `stop()`. It is no query, and PySpark ignores
/// an error. The refusal ends the call in one step: a stream whose end arrives while Python shuts
/// down can leave gRPC's lock with a thread that will never run again.
fn clears_models(plan: &pb::Plan) -> bool {
    /// An `MlCommand` whose field 7, `clean_cache`, is an empty message.
    const CLEAN_CACHE: &[u8] = b"\x3a\0";
    let Some(OpType::Command(command)) = &plan.op_type else { return false };
    matches!(&command.command_type, Some(CommandType::MlCommand(ml)) if ml == CLEAN_CACHE)
}

/// What the client of a cancelled query is told.
pub fn cancellation(query: &Query) -> Error {
    if query.job.get().is_some_and(|job| job.scope.has_sent_commit()) {
        let message = "The write was interrupted during COMMIT, so its outcome is unknown: it is either whole or absent.";
        return Error::plain(Class::Spark, message).with_sql_state("08007");
    }
    Error::new(Class::Spark, "OPERATION_CANCELED", "The operation was canceled.")
        .with_sql_state("HY008")
}

/// Encodes a response that holds a batch, without copying the batch's data. Protobuf's fields may
/// come in any order, so the data goes last.
fn with_batch(
    response: &pb::ExecutePlanResponse,
    header: &response::ArrowBatch,
    mut data: Vec<Bytes>,
) -> Result<Message> {
    let open_field = |number, length: usize, buffer: &mut Vec<u8>| {
        encode_key(number, WireType::LengthDelimited, buffer);
        encode_varint(length as u64, buffer);
    };
    let length = total_len(&data);
    let mut batch = header.encode_to_vec();
    open_field(DATA_FIELD, length, &mut batch);
    let mut head = response.encode_to_vec();
    open_field(ARROW_BATCH_FIELD, batch.len() + length, &mut head);
    head.append(&mut batch);
    data.insert(0, head.into());
    Message::from_parts(data)
}
