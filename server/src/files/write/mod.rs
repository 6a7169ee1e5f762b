//! Writing a folder of files. Each partition of the rows is a `task` that writes files of its own
//! into a hidden folder; `staging` moves them into place once all are whole. In a bucket, an
//! `upload` does both.

mod staging;
mod task;
mod upload;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use tokio::task::{JoinError, spawn_blocking};
use tokio_util::sync::CancellationToken;

use self::staging::Staging;
use self::task::Task;
use self::upload::Upload;
use super::parquet::ParquetWriter;
use super::text::TextWriter;
use super::{Context, Format, store};
use crate::error::{Class, Error, Result};
use crate::meter;
use crate::spark::record::Options;
use crate::spark::types::{Field, Type};
use crate::spark::zone::Zone;

/// The rows that all tasks of a write may hold, in bytes, and the least that one task may.
const MEMORY: usize = 256 << 20;
const LEAST_MEMORY: usize = 2 << 20;
const SUCCESS: &str = "_SUCCESS";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SaveMode {
    Append,
    Overwrite,
    ErrorIfExists,
    Ignore,
}

/// Which of the target's old files go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replace {
    Nothing,
    /// All in each folder this far below the target that receives new files.
    Depth(usize),
}

/// Where the files of a write grow, out of readers' sight.
pub trait Output: Send + Sync {
    fn create_folder(&self, path: &Path) -> Result<()>;

    /// Adds to the end of a file, which it creates if need be, and with `last` ends it.
    fn append(&self, path: &Path, bytes: &[u8], last: bool) -> Result<()>;
}

/// A format with its options, for one schema.
pub trait Writer: Send + Sync {
    fn extension(&self) -> &str;
    fn begin(self: Arc<Self>) -> Result<Box<dyn Encoder>>;
}

/// Makes the bytes of one file. Each call returns those that come next.
pub trait Encoder: Send {
    fn encode(&mut self, batch: &RecordBatch) -> Result<Vec<u8>>;

    /// The memory that [`Self::release`] would free.
    fn held(&self) -> usize {
        0
    }

    /// Gives up the rows that it holds, and with `last` ends the file.
    fn release(&mut self, last: bool) -> Result<Vec<u8>>;
}

pub fn no_codec(name: &str, available: &str) -> Error {
    let message = format!("The codec {name} is not available. The codecs are {available}.");
    Error::new(
        Class::IllegalArgument,
        "CODEC_NOT_AVAILABLE.WITH_AVAILABLE_CODECS_SUGGESTION",
        message,
    )
}

/// A write that has been checked and has not begun.
pub struct Write {
    context: Context,
    target: PathBuf,
    mode: SaveMode,
    replace: Replace,
    writer: Arc<dyn Writer>,
    /// The positions of the columns that go in the files.
    stored: Vec<usize>,
    /// The columns that go in the folders' names, with their positions.
    folders: Vec<(usize, Field)>,
    zone: Zone,
    rows_per_file: usize,
    id: uuid::Uuid,
}

impl Write {
    pub fn new(
        format: Format,
        path: &str,
        mode: SaveMode,
        fields: &[Field],
        partition_by: &[String],
        options: &Options,
        context: Context,
    ) -> Result<Self> {
        let settings = &context.settings;
        super::check_names(fields, settings)?;
        let folders: Vec<_> =
            partition_by.iter().map(|name| folder_column(name, fields, &context)).try_collect()?;
        super::check_names(
            &folders.iter().map(|(_, field)| field.clone()).collect_vec(),
            settings,
        )?;
        let stored =
            (0..fields.len()).filter(|at| folders.iter().all(|(own, _)| own != at)).collect_vec();
        let columns = stored.iter().map(|at| fields[*at].clone()).collect_vec();
        if columns.is_empty() && !folders.is_empty() {
            let message = "Cannot use all columns for partition columns.";
            return Err(Error::analysis("ALL_PARTITION_COLUMNS_NOT_ALLOWED", message));
        }
        if Type::record(columns.clone()).contains(&|ty| *ty == Type::record([])) {
            let message = "Cannot write rows or structs that have no columns.";
            return Err(Error::analysis("EMPTY_SCHEMA_NOT_SUPPORTED_FOR_DATASOURCE", message));
        }
        format.check(&columns, settings)?;
        let dynamic =
            options.choice("partitionOverwriteMode", &[("static", false), ("dynamic", true)])?;
        let most = options.number::<i64>("maxRecordsPerFile")?.filter(|rows| *rows > 0);
        Ok(Self {
            target: context.store.resolve(&store::locate(path)?)?,
            replace: match mode {
                SaveMode::Overwrite if dynamic == Some(true) => Replace::Depth(folders.len()),
                SaveMode::Overwrite => Replace::Depth(0),
                _ => Replace::Nothing,
            },
            writer: match format {
                Format::Parquet => Arc::new(ParquetWriter::new(&columns, options, settings)?),
                _ => Arc::new(TextWriter::new(format, &columns, options, settings)?),
            },
            zone: options.zone(settings)?,
            rows_per_file: most.map_or(usize::MAX, |rows| rows as usize),
            id: uuid::Uuid::new_v4(),
            context,
            mode,
            stored,
            folders,
        })
    }

    /// Whether the save mode lets the write go on, given what is at the path now.
    fn may_proceed(&self) -> Result<bool> {
        let path = store::qualified(&self.target);
        let message = match (self.context.store.status(&self.target)?, self.mode) {
            (Some(_), SaveMode::Ignore) => return Ok(false),
            (Some(_), SaveMode::ErrorIfExists) => {
                format!("Path {path} already exists. Use mode(\"overwrite\") to replace it.")
            }
            (Some(status), SaveMode::Append) if !status.is_folder() => {
                format!("Path {path} is a file. Rows can be appended only to a folder.")
            }
            _ => return Ok(true),
        };
        Err(Error::analysis("PATH_ALREADY_EXISTS", message).with_parameter("outputPath", path))
    }

    /// Blocks until the write is whole or undone. `start` is called only if there is to be one.
    pub fn run(
        self,
        start: impl FnOnce() -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>>,
    ) -> Result<()> {
        if !self.may_proceed()? {
            return Ok(());
        }
        let (store, write) = (self.context.store.clone(), Arc::new(self));
        if let Some((bucket, target)) = store.bucket(&write.target)? {
            let upload = Arc::new(Upload::new(bucket, target, write.replace)?);
            let upload = scopeguard::guard(upload, |upload| upload.undo());
            write.fill(start()?, Arc::<Upload>::clone(&upload), &write.target)?;
            return upload.commit(write.replace, || write.may_proceed());
        }
        let partitions = start()?;
        let staging = Staging::new(&store, &write.target)?;
        write.fill(partitions, Arc::new(store), &staging.files())?;
        staging.commit(write.replace, || write.may_proceed())
    }

    fn fill(
        self: &Arc<Self>,
        partitions: Vec<BoxStream<'static, Result<RecordBatch>>>,
        output: Arc<dyn Output>,
        root: &Path,
    ) -> Result<()> {
        let memory = (MEMORY / partitions.len().max(1)).max(LEAST_MEMORY);
        let stop = CancellationToken::new();
        let tasks = partitions.into_iter().enumerate().map(|(number, batches)| {
            let (task, stop) = (
                Task::new(self.clone(), output.clone(), root.into(), number, memory),
                stop.clone(),
            );
            let cancel = self.context.cancel.clone();
            let batches = batches.take_until(cancel.cancelled_owned());
            let batches = batches.take_until(stop.clone().cancelled_owned());
            tokio::spawn(meter::inherit(async move {
                let on_failure = stop.drop_guard();
                drive(task, batches.boxed()).await.map(|()| drop(on_failure.disarm()))
            }))
        });
        // Every task ends before the hidden folder goes, even when one has failed.
        let outcomes = tokio::runtime::Handle::current().block_on(futures::future::join_all(tasks));
        self.context.check_cancelled()?;
        outcomes.into_iter().try_for_each(|outcome| outcome.map_err(stopped)?)
    }
}

fn stopped(error: JoinError) -> Error {
    Error::internal(format!("Writing a file failed: {error}"))
}

/// Computes each batch while a blocking thread writes the one before.
async fn drive(mut task: Task, mut batches: BoxStream<'static, Result<RecordBatch>>) -> Result<()> {
    let mut next = batches.try_next().await?;
    while let Some(batch) = next {
        let written =
            spawn_blocking(meter::inherit_blocking(move || task.write(batch).map(|()| task)));
        let following = batches.try_next().await;
        task = written.await.map_err(stopped)??;
        next = following?;
    }
    spawn_blocking(meter::inherit_blocking(move || task.finish())).await.map_err(stopped)?
}

fn folder_column(name: &str, fields: &[Field], context: &Context) -> Result<(usize, Field)> {
    match fields.iter().find_position(|field| context.settings.same_name(&field.name, name)) {
        Some((_, field))
            if field.ty.is_nested() || matches!(field.ty, Type::Interval | Type::Variant) =>
        {
            let message = format!("Cannot partition by `{name}`, which is a {}.", field.ty.sql());
            Err(Error::analysis("INVALID_PARTITION_COLUMN_DATA_TYPE", message))
        }
        Some((at, field)) => Ok((at, Field::new(name, field.ty.clone(), true))),
        None => {
            let schema = Type::record(fields.iter().cloned());
            let message = format!("Partition column `{name}` not found in schema {schema}.");
            Err(Error::plain(Class::Analysis, message))
        }
    }
}
