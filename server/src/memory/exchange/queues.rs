//! The rows that wait for each output of an exchange, in the order in which they came.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::memory::pool::batch_bytes;
use crate::memory::{SpillFile, Stored};

/// About what one column of a piece takes, beside its values.
const BYTES_PER_ARRAY: usize = 128;
/// A piece keeps the whole batch that it was cut from, so an output takes even few rows once they
/// are in this many pieces, or in two for each output.
const MANY_PIECES: usize = 16;

pub struct Queues {
    schema: SchemaRef,
    /// Any one of these amounts is a batch for an output.
    batch: Amount,
    /// The inputs pause once this many rows or bytes are queued.
    enough: Amount,
    memory: Arc<MemoryReservation>,
    state: Mutex<State>,
    drained: Notify,
}

#[derive(Default)]
struct State {
    queues: Vec<Queue>,
    queued: Amount,
    inputs: usize,
    open_outputs: usize,
    waiting_outputs: usize,
    failure: Option<Arc<DataFusionError>>,
    file: SpillFile,
}

#[derive(Default)]
struct Queue {
    /// Are older than the pieces.
    spilled: VecDeque<Stored>,
    pieces: VecDeque<Piece>,
    /// Of the pieces.
    amount: Amount,
    reader: Option<Waker>,
    is_closed: bool,
}

struct Piece {
    batch: RecordBatch,
    bytes: usize,
    _whole: Arc<Claim>,
}

/// The memory of one batch of an input, until its last piece has gone.
struct Claim(Arc<MemoryReservation>, usize);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.shrink(self.1);
    }
}

#[derive(Clone, Copy, Default)]
struct Amount {
    rows: usize,
    bytes: usize,
    pieces: usize,
}

impl Amount {
    fn add(&mut self, rows: usize, bytes: usize) {
        *self = Self { rows: self.rows + rows, bytes: self.bytes + bytes, pieces: self.pieces + 1 };
    }

    fn remove(&mut self, other: Self) {
        self.rows -= other.rows;
        self.bytes -= other.bytes;
        self.pieces -= other.pieces;
    }

    fn reaches(self, other: Self) -> bool {
        self.rows >= other.rows || self.bytes >= other.bytes || self.pieces >= other.pieces
    }
}

impl Queue {
    /// The first pieces, up to about this amount.
    fn pop(&mut self, most: Amount, queued: &mut Amount) -> Vec<Piece> {
        let (mut pieces, mut taken) = (Vec::new(), Amount::default());
        while !taken.reaches(most)
            && let Some(piece) = self.pieces.pop_front()
        {
            taken.add(piece.batch.num_rows(), piece.bytes);
            pieces.push(piece);
        }
        self.amount.remove(taken);
        queued.remove(taken);
        pieces
    }
}

enum Taken {
    Spilled(Stored),
    Pieces(Vec<Piece>),
}

impl Queues {
    pub fn new(schema: SchemaRef, inputs: usize, outputs: usize, context: &TaskContext) -> Self {
        let (config, bytes) = (context.session_config(), batch_bytes(context));
        let (rows, ahead) = (config.batch_size(), 2 * config.target_partitions());
        let consumer = MemoryConsumer::new("A shuffle").with_can_spill(true);
        let queues = std::iter::repeat_with(Queue::default).take(outputs).collect();
        Self {
            schema,
            // Two halves of a batch make a batch, even if they fall a little short.
            batch: Amount {
                rows: (rows / 4 * 3).max(1),
                bytes,
                pieces: MANY_PIECES.max(2 * outputs),
            },
            enough: Amount { rows: ahead * rows, bytes: ahead * bytes, pieces: usize::MAX },
            memory: Arc::new(consumer.register(context.memory_pool())),
            state: Mutex::new(State { queues, inputs, open_outputs: outputs, ..State::default() }),
            drained: Notify::new(),
        }
    }

    /// Waits until an input should read on, or says that it can stop.
    pub async fn wants_more(&self) -> bool {
        loop {
            let drained = self.drained.notified();
            {
                let state = self.state.lock();
                if state.open_outputs == 0 || state.failure.is_some() {
                    return false;
                }
                let is_behind = || state.queues.iter().any(|queue| !queue.spilled.is_empty());
                if state.waiting_outputs > 0 || !state.queued.reaches(self.enough) && !is_behind() {
                    return true;
                }
            }
            drained.await;
        }
    }

    /// Queues the pieces of a batch of so many rows and bytes. Says whether an output was woken.
    pub fn add(
        &self,
        pieces: Vec<(usize, RecordBatch)>,
        rows: usize,
        bytes: usize,
    ) -> Result<bool> {
        let all = bytes + pieces.len() * self.schema.fields().len() * BYTES_PER_ARRAY;
        let fits = self.memory.try_grow(all).is_ok();
        if !fits {
            self.memory.grow(all);
        }
        let (claim, mut woke) = (Arc::new(Claim(self.memory.clone(), all)), false);
        let state = &mut *self.state.lock();
        for (output, batch) in pieces {
            let queue = &mut state.queues[output];
            if queue.is_closed || batch.num_rows() == 0 {
                continue;
            }
            let bytes = bytes * batch.num_rows() / rows;
            queue.amount.add(batch.num_rows(), bytes);
            state.queued.add(batch.num_rows(), bytes);
            queue.pieces.push_back(Piece { batch, bytes, _whole: claim.clone() });
            woke |= queue.amount.reaches(self.batch) && state.wake(output);
        }
        if !fits {
            for output in 0..state.queues.len() {
                let queue = &mut state.queues[output];
                while !queue.pieces.is_empty() {
                    let batch = self.join(&queue.pop(self.batch, &mut state.queued))?;
                    queue.spilled.push_back(state.file.store(&batch)?);
                }
                woke |= !queue.spilled.is_empty() && state.wake(output);
            }
        }
        Ok(woke)
    }

    pub fn end_input(&self, outcome: Result<()>) {
        let mut state = self.state.lock();
        state.inputs -= 1;
        if let Err(error) = outcome {
            state.failure.get_or_insert(Arc::new(error));
        }
        if state.inputs == 0 || state.failure.is_some() {
            for output in 0..state.queues.len() {
                state.wake(output);
            }
            self.drained.notify_waiters();
        }
    }

    pub async fn take(&self, output: usize) -> Result<Option<RecordBatch>> {
        Ok(match std::future::poll_fn(|context| self.poll_take(output, context)).await? {
            Taken::Spilled(stored) => Some(stored.load()?),
            Taken::Pieces(pieces) if pieces.is_empty() => None,
            Taken::Pieces(pieces) => Some(self.join(&pieces)?),
        })
    }

    fn poll_take(&self, output: usize, context: &Context) -> Poll<Result<Taken>> {
        let state = &mut *self.state.lock();
        if let Some(error) = &state.failure {
            return Poll::Ready(Err(DataFusionError::Shared(error.clone())));
        }
        self.drained.notify_waiters();
        let queue = &mut state.queues[output];
        if let Some(stored) = queue.spilled.pop_front() {
            return Poll::Ready(Ok(Taken::Spilled(stored)));
        }
        if state.inputs == 0 || queue.amount.reaches(self.batch) {
            return Poll::Ready(Ok(Taken::Pieces(queue.pop(self.batch, &mut state.queued))));
        }
        if queue.reader.replace(context.waker().clone()).is_none() {
            state.waiting_outputs += 1;
        }
        Poll::Pending
    }

    /// Drops what is queued for an output, and all that comes for it later.
    pub fn close(&self, output: usize) {
        let mut state = self.state.lock();
        let closed = Queue { is_closed: true, ..Queue::default() };
        let queue = std::mem::replace(&mut state.queues[output], closed);
        state.queued.remove(queue.amount);
        state.open_outputs -= usize::from(!queue.is_closed);
        state.waiting_outputs -= usize::from(queue.reader.is_some());
        self.drained.notify_waiters();
    }

    fn join(&self, pieces: &[Piece]) -> Result<RecordBatch> {
        Ok(concat_batches(&self.schema, pieces.iter().map(|piece| &piece.batch))?)
    }
}

impl State {
    /// Says whether the output was waiting.
    fn wake(&mut self, output: usize) -> bool {
        let Some(reader) = self.queues[output].reader.take() else { return false };
        self.waiting_outputs -= 1;
        reader.wake();
        true
    }
}
