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
pub async fn spool(mut batches: Batches) -> Result<Batches> {
    let Some(first) = batches.try_next().await? else { return Ok(stream::empty().boxed()) };
    let mut writer = on_disk(|| {
        StreamWriter::try_new(BufWriter::new(tempfile::tempfile()?), first.schema_ref())
    })?;
    while let Some(batch) = batches.try_next().await? {
        on_disk(|| writer.write(&batch))?;
        meter::spilled(size_of_rows(&batch));
    }
    let mut reader = on_disk(|| {
        let mut file: File = writer.into_inner()?.into_inner().map_err(std::io::Error::from)?;
        file.rewind()?;
        StreamReader::try_new(BufReader::new(file), None)
    })?;
    let rest = std::iter::from_fn(move || on_disk(|| reader.next().transpose()).transpose());
    Ok(stream::iter(std::iter::once(Ok(first)).chain(rest)).boxed())
}

fn on_disk<T>(work: impl FnOnce() -> Result<T, ArrowError>) -> Result<T> {
    block_in_place(work).map_err(|error| {
        let message = format!("Cannot keep a query's rows in a temporary file: {error}");
        Error::plain(Class::Spark, message)
    })
}
