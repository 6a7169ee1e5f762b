//! The batches between a reader and its consumer. One waits in memory; more go to a temporary
//! file, and only while the query is draining.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::error::{Class, Error, Result};
use crate::memory::size_of_rows;
use crate::meter;
use crate::postgres::scope::Flow;

type Spill = Arc<Mutex<File>>;

enum Entry {
    Memory(RecordBatch, OwnedSemaphorePermit),
    /// With where the batch begins.
    File(Spill, u64),
    End(Result<()>),
}

pub fn queue() -> (Sender, Receiver) {
    let (entries, receiver) = mpsc::unbounded_channel();
    (Sender { entries, room: Arc::new(Semaphore::new(1)), spill: None }, Receiver(receiver))
}

pub struct Sender {
    entries: mpsc::UnboundedSender<Entry>,
    room: Arc<Semaphore>,
    spill: Option<Spill>,
}

impl Sender {
    pub async fn push(&mut self, batch: RecordBatch, flow: &Flow) -> Result<()> {
        let room = tokio::select! {
            biased;
            room = Arc::clone(&self.room).acquire_owned() => room.ok(),
            () = flow.draining() => None,
        };
        let entry = match room {
            Some(room) => Entry::Memory(batch, room),
            None => {
                meter::spilled(size_of_rows(&batch));
                let spill = self.spill.take();
                let (spill, offset) = on_disk(move || write(spill, &batch)).await?;
                Entry::File(Arc::clone(self.spill.insert(spill)), offset)
            }
        };
        let _ = self.entries.send(entry);
        Ok(())
    }

    /// Resolves when the consumer has gone.
    pub fn abandoned(&self) -> impl Future<Output = ()> + use<> {
        let entries = self.entries.clone();
        async move { entries.closed().await }
    }

    pub fn end(self, outcome: Result<()>) {
        let _ = self.entries.send(Entry::End(outcome));
    }
}

pub struct Receiver(mpsc::UnboundedReceiver<Entry>);

impl Receiver {
    pub async fn pop(&mut self) -> Result<Option<RecordBatch>> {
        match self.0.recv().await {
            Some(Entry::Memory(batch, _room)) => Ok(Some(batch)),
            Some(Entry::File(spill, offset)) => {
                on_disk(move || read(&spill, offset)).await.map(Some)
            }
            Some(Entry::End(outcome)) => outcome.map(|()| None),
            None => Err(Error::internal("A scan stopped before its end.")),
        }
    }
}

async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ArrowError> + Send + 'static,
) -> Result<T> {
    let failed = |error: &dyn std::error::Error| {
        Error::plain(
            Class::Spark,
            format!("Cannot keep a scan's rows in a temporary file: {error}"),
        )
    };
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| failed(&error))?
        .map_err(|error| failed(&error))
}

fn write(spill: Option<Spill>, batch: &RecordBatch) -> Result<(Spill, u64), ArrowError> {
    let spill = spill.map_or_else(|| tempfile::tempfile().map(|file| Arc::new(file.into())), Ok)?;
    let mut file = spill.lock();
    let offset = file.seek(SeekFrom::End(0))?;
    let mut writer = StreamWriter::try_new(BufWriter::new(&mut *file), batch.schema_ref())?;
    writer.write(batch)?;
    writer.finish()?;
    writer.flush()?;
    Ok((Arc::clone(&spill), offset))
}

fn read(spill: &Spill, offset: u64) -> Result<RecordBatch, ArrowError> {
    let mut file = spill.lock();
    file.seek(SeekFrom::Start(offset))?;
    let batch = StreamReader::try_new(BufReader::new(&mut *file), None)?.next();
    batch.unwrap_or_else(|| Err(ArrowError::IpcError("the file is cut short".into())))
}
