//! Rows and bytes in temporary files. A file has no name, so it goes when its last extent does,
//! and even a crash leaves nothing behind.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::buffer::Buffer;
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;

use crate::batch::size;
use crate::error::{Class, Error, Result};
use crate::meter;

/// A column that takes so little is not worth measuring closely, or copying.
const SMALL_COLUMN: usize = 256;

/// Is created by its first write.
#[derive(Default)]
pub struct SpillFile {
    file: Option<Arc<File>>,
    length: u64,
}

impl SpillFile {
    pub fn append(&mut self, bytes: &[u8]) -> Result<Extent> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(Arc::new(tempfile::tempfile().map_err(failed)?)),
        };
        file.write_all_at(bytes, self.length).map_err(failed)?;
        let extent = Extent { file: file.clone(), offset: self.length, length: bytes.len() };
        self.length += bytes.len() as u64;
        meter::spilled(bytes.len());
        Ok(extent)
    }

    pub fn store(&mut self, batch: &RecordBatch) -> Result<Stored> {
        let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
        writer.write(batch)?;
        Ok(Stored::Disk { extent: self.append(&writer.into_inner()?)?, rows: batch.num_rows() })
    }
}

/// Keeps batches in memory while the pool grants it, and otherwise in one file.
pub struct Store {
    memory: MemoryReservation,
    file: SpillFile,
}

impl Store {
    pub fn new(memory: MemoryReservation) -> Self {
        Self { memory, file: SpillFile::default() }
    }

    pub fn add(&mut self, batch: RecordBatch) -> Result<Stored> {
        let batch = compact(batch)?;
        match self.memory.try_grow(size_of_rows(&batch)) {
            Ok(()) => Ok(Stored::Memory(batch)),
            Err(_) => self.add_to_disk(&batch),
        }
    }

    pub fn add_to_disk(&mut self, batch: &RecordBatch) -> Result<Stored> {
        self.file.store(batch)
    }

    /// Frees its memory. `batches` must include all that it has there.
    pub fn spill(&mut self, batches: &mut [Stored]) -> Result<()> {
        for stored in batches {
            if let Stored::Memory(batch) = stored {
                *stored = self.file.store(batch)?;
            }
        }
        self.memory.free();
        Ok(())
    }

    /// Starts afresh, and gives the claim on the memory of the batches so far.
    pub fn hand_over(&mut self) -> MemoryReservation {
        self.file = SpillFile::default();
        self.memory.take()
    }
}

#[derive(Clone, Debug)]
pub struct Extent {
    file: Arc<File>,
    offset: u64,
    length: usize,
}

impl Extent {
    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.length];
        self.file.read_exact_at(&mut bytes, self.offset).map_err(failed)?;
        Ok(bytes)
    }
}

/// A batch, wherever it is.
#[derive(Clone, Debug)]
pub enum Stored {
    Memory(RecordBatch),
    Disk { extent: Extent, rows: usize },
}

impl Stored {
    pub fn rows(&self) -> usize {
        match self {
            Self::Memory(batch) => batch.num_rows(),
            Self::Disk { rows, .. } => *rows,
        }
    }

    /// The memory that it takes once loaded.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memory(batch) => size_of_rows(batch),
            Self::Disk { extent, .. } => extent.length,
        }
    }

    pub fn load(&self) -> Result<RecordBatch> {
        match self {
            Self::Memory(batch) => Ok(batch.clone()),
            Self::Disk { extent, .. } => {
                let batch = StreamDecoder::new().decode(&mut Buffer::from_vec(extent.read()?))?;
                batch.ok_or_else(|| failed(io::ErrorKind::UnexpectedEof.into()))
            }
        }
    }
}

/// Stored batches as a partition that can be read again and again.
#[derive(Clone, Debug)]
pub struct Replay {
    pub schema: SchemaRef,
    pub batches: Arc<[Stored]>,
}

impl Replay {
    pub fn stream(&self) -> SendableRecordBatchStream {
        let (schema, batches) = (self.schema.clone(), self.batches.clone());
        let loaded = (0..batches.len()).map(move |n| Ok(batches[n].load()?));
        let stream = RecordBatchStreamAdapter::new(schema, futures::stream::iter(loaded));
        make_cooperative(Box::pin(stream))
    }
}

impl PartitionStream for Replay {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.stream()
    }
}

/// The memory of a batch's own rows, though it be a slice of a larger one.
pub fn size_of_rows(batch: &RecordBatch) -> usize {
    size::of_all(batch.columns())
}

/// The memory that a batch keeps alive.
pub fn size_held(batch: &RecordBatch) -> usize {
    // This counts a buffer once for each array that shares it, but is much quicker to find.
    let most: usize = batch.columns().iter().map(|column| column.get_buffer_memory_size()).sum();
    if most <= SMALL_COLUMN * batch.num_columns() {
        most
    } else {
        get_record_batch_memory_size(batch)
    }
}

/// Copies a batch that is a small part of a larger one, so that it can be kept without the rest.
pub fn compact(batch: RecordBatch) -> datafusion::error::Result<RecordBatch> {
    let held = size_held(&batch);
    if held <= SMALL_COLUMN * batch.num_columns() || held / 3 < size_of_rows(&batch) {
        return Ok(batch);
    }
    Ok(take_record_batch(&batch, &UInt64Array::from_iter_values(0..batch.num_rows() as u64))?)
}

pub(super) fn failed(error: io::Error) -> Error {
    let folder = tempfile::env::temp_dir();
    let message = format!("Cannot keep rows in {} (--spill-dir): {error}", folder.display());
    Error::plain(Class::Spark, message)
}
