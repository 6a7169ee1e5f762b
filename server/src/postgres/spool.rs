//! Running a query to its end into a file that has no name, so that nothing can leave it behind.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek};

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::task::block_in_place;

use crate::error::{Class, Error, Result};
use crate::memory::size_of_rows;
use crate::meter;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// The same batches, all computed.
pub async fn spool(batches: Batches) -> Result<Batches> {
    Spool::fill(batches).await?.batches()
}

/// The first batch, and a file of the others.
pub struct Spool {
    held: Option<(RecordBatch, File)>,
    count: u64,
}

impl Spool {
    pub async fn fill(mut batches: Batches) -> Result<Self> {
        let Some(first) = batches.try_next().await? else {
            return Ok(Self { held: None, count: 0 });
        };
        let mut count = first.num_rows() as u64;
        let mut writer = on_disk(|| {
            StreamWriter::try_new(BufWriter::new(tempfile::tempfile()?), first.schema_ref())
        })?;
        while let Some(batch) = batches.try_next().await? {
            on_disk(|| writer.write(&batch))?;
            meter::spilled(size_of_rows(&batch));
            count += batch.num_rows() as u64;
        }
        let file =
            on_disk(|| Ok(writer.into_inner()?.into_inner().map_err(std::io::Error::from)?))?;
        Ok(Self { held: Some((first, file)), count })
    }

    /// Of rows.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// From the start. The stream of an earlier call must be read no further.
    pub fn batches(&self) -> Result<Batches> {
        let Some((first, file)) = &self.held else { return Ok(stream::empty().boxed()) };
        let mut reader = on_disk(|| {
            let mut file = file.try_clone()?;
            file.rewind()?;
            StreamReader::try_new(BufReader::new(file), None)
        })?;
        let rest = std::iter::from_fn(move || on_disk(|| reader.next().transpose()).transpose());
        Ok(stream::iter(std::iter::once(Ok(first.clone())).chain(rest)).boxed())
    }
}

fn on_disk<T>(work: impl FnOnce() -> Result<T, ArrowError>) -> Result<T> {
    block_in_place(work).map_err(|error| {
        let message = format!("Cannot keep a query's rows in a temporary file: {error}");
        Error::plain(Class::Spark, message)
    })
}
