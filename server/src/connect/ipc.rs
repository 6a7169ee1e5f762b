//! Batches as the Arrow IPC streams that Spark sends, each with one schema and one batch.
//!
//! Spark's Arrow form differs from the engine's only in names, nullability, time zone and
//! metadata. IPC keeps all of those in the schema, so the columns themselves go out untouched.

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::{self as at, SchemaRef};
use arrow::ipc::writer::StreamEncoder;
use bytes::Bytes;
use itertools::Itertools;

use super::grpc::total_len;
use crate::error::{Error, Result};
use crate::spark::export;
use crate::spark::types::{Field, arrow_schema};
use crate::spark::zone::Zone;

const MAX_BATCH_BYTES: usize = 8 << 20;

pub struct Encoder {
    engine: SchemaRef,
    spark: at::Schema,
}

/// One IPC stream, in the buffers that make it up.
pub struct Encoded {
    pub rows: usize,
    pub parts: Vec<Bytes>,
}

impl Encoder {
    pub fn new(fields: &[Field], zone: Zone) -> Self {
        let spark = fields.iter().map(|field| export::field(field, zone));
        Self { engine: arrow_schema(fields), spark: at::Schema::new(spark.collect_vec()) }
    }

    pub fn schema(&self) -> &at::Schema {
        &self.spark
    }

    pub fn empty_batch(&self) -> RecordBatch {
        RecordBatch::new_empty(self.engine.clone())
    }

    /// Encodes a batch, halving it until each part is small enough or a single row.
    pub fn encode(&self, batch: RecordBatch) -> impl Iterator<Item = Result<Encoded>> {
        let mut remaining = vec![batch];
        std::iter::from_fn(move || {
            loop {
                let batch = remaining.pop()?;
                let rows = batch.num_rows();
                match self.stream(&batch) {
                    Ok(parts) if rows > 1 && total_len(&parts) > MAX_BATCH_BYTES => {
                        let half = rows / 2;
                        remaining.extend([batch.slice(half, rows - half), batch.slice(0, half)]);
                    }
                    parts => return Some(parts.map(|parts| Encoded { rows, parts })),
                }
            }
        })
    }

    fn stream(&self, batch: &RecordBatch) -> Result<Vec<Bytes>> {
        self.check_types(batch)?;
        let mut encoder = StreamEncoder::try_new(&self.spark)?;
        let mut buffers = encoder.encode(batch)?;
        buffers.extend(encoder.finish()?);
        Ok(buffers.into_iter().map(|buffer| Bytes::from_owner(Shared(buffer))).collect())
    }

    /// The client would read a column of another type as wrong values.
    pub fn check_types(&self, batch: &RecordBatch) -> Result<()> {
        let found = || batch.columns().iter().map(|column| column.data_type());
        let wanted = || self.engine.fields().iter().map(|field| field.data_type());
        if found().len() == wanted().len()
            && found().zip(wanted()).all(|(found, wanted)| found.equals_datatype(wanted))
        {
            return Ok(());
        }
        let (found, wanted) = (found().join(", "), wanted().join(", "));
        Err(Error::internal(format!("The query gave columns ({found}) in place of ({wanted}).")))
    }
}

/// Lets [`Bytes`] point into an Arrow buffer.
struct Shared(Buffer);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Cuts a stream into runs of at most `size` bytes.
pub fn chunks(parts: Vec<Bytes>, size: usize) -> Vec<Vec<Bytes>> {
    let (mut chunks, mut chunk, mut room) = (Vec::new(), Vec::new(), size);
    for mut part in parts {
        while part.len() > room {
            chunk.push(part.split_to(room));
            chunks.push(std::mem::take(&mut chunk));
            room = size;
        }
        room -= part.len();
        chunk.push(part);
    }
    chunks.push(chunk);
    chunks
}
