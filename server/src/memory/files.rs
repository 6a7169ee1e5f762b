//! The files that DataFusion's own steps spill to. Each is open only while it is written or read,
//! so that thousands of runs do not use up the process's descriptors.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::Result;
use datafusion::execution::{SpillFile, SpillWriter, TempFileFactory};
use futures::{Stream, TryStreamExt};
use tempfile::{NamedTempFile, TempPath};
use tokio_util::io::ReaderStream;

use super::spill::failed;
use crate::meter;

const READ_AT_ONCE: usize = 128 << 10;

pub struct Files;

impl TempFileFactory for Files {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let file = NamedTempFile::with_prefix("sparkgres-").map_err(failed)?;
        Ok(Arc::new(File(file.into_temp_path())))
    }
}

/// Is removed when it is dropped.
struct File(TempPath);

impl SpillFile for File {
    fn size(&self) -> Option<u64> {
        self.0.metadata().ok().map(|metadata| metadata.len())
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        let file = tokio::fs::File::from_std(std::fs::File::open(&self.0).map_err(failed)?);
        Ok(Box::pin(ReaderStream::with_capacity(file, READ_AT_ONCE).map_err(failed).err_into()))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        Ok(Box::new(Writer(OpenOptions::new().append(true).open(&self.0).map_err(failed)?)))
    }
}

struct Writer(std::fs::File);

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.0.write(bytes).inspect(|count| meter::spilled(*count));
        written.map_err(|error| io::Error::new(error.kind(), failed(error)))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Writer {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
