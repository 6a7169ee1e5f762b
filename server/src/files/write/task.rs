//! Writes one partition of the rows: a file for each folder, unless `maxRecordsPerFile` asks for
//! more. No file stays open, so the rows may fall into any number of folders.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use itertools::Itertools;

use super::{Encoder, Output, Write};
use crate::batch;
use crate::error::Result;
use crate::files::partition;
use crate::spark::value::Value;

pub struct Task {
    write: Arc<Write>,
    output: Arc<dyn Output>,
    root: PathBuf,
    number: usize,
    memory: usize,
    /// By the values of the partition columns.
    positions: HashMap<Vec<Value>, usize>,
    /// Two keys may name one folder, as NULL and the empty string do.
    stems: HashMap<PathBuf, usize>,
    folders: Vec<Folder>,
    /// The batches whose rows wait in the folders, so that each folder gets many rows at once.
    waiting: Vec<RecordBatch>,
    waiting_bytes: usize,
}

struct Folder {
    output: Arc<dyn Output>,
    /// The path of its files, up to their numbers.
    stem: PathBuf,
    files: usize,
    open: Option<File>,
    /// A waiting batch, and a row of it.
    rows: Vec<(usize, usize)>,
}

struct File {
    path: PathBuf,
    encoder: Box<dyn Encoder>,
    rows: usize,
}

impl Task {
    pub fn new(
        write: Arc<Write>,
        output: Arc<dyn Output>,
        root: PathBuf,
        number: usize,
        memory: usize,
    ) -> Self {
        let (positions, stems, folders, waiting) = Default::default();
        Self {
            write,
            output,
            root,
            number,
            memory,
            positions,
            stems,
            folders,
            waiting,
            waiting_bytes: 0,
        }
    }

    pub fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let write = self.write.clone();
        if write.folders.is_empty() {
            let (memory, folder) = (self.memory, self.folder(Vec::new())?);
            folder.write(batch, &write)?;
            let is_full = folder.open.as_ref().is_some_and(|file| file.encoder.held() > memory);
            return if is_full { folder.release(false) } else { Ok(()) };
        }
        let keys = write.folders.iter().map(|(at, _)| batch.column(*at).clone()).collect_vec();
        let (stored, position) = (batch.project(&write.stored)?, self.waiting.len());
        for row in 0..batch.num_rows() {
            self.folder(Value::read_row(&keys, row)?)?.rows.push((position, row));
        }
        self.waiting_bytes += stored.get_array_memory_size() + 16 * stored.num_rows();
        self.waiting.push(stored);
        if self.waiting_bytes > self.memory { self.distribute(false) } else { Ok(()) }
    }

    /// The first task writes a file even for no rows, so that the schema is kept.
    pub fn finish(mut self) -> Result<()> {
        let write = self.write.clone();
        if self.number == 0 && write.folders.is_empty() && self.folder(Vec::new())?.files == 0 {
            self.folder(Vec::new())?.file(&write)?;
        }
        self.distribute(true)
    }

    fn distribute(&mut self, last: bool) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let waiting = waiting.iter().collect_vec();
        self.waiting_bytes = 0;
        for folder in &mut self.folders {
            self.write.context.check_cancelled()?;
            for rows in std::mem::take(&mut folder.rows).chunks(batch::ROWS) {
                folder.write(interleave_record_batch(&waiting, rows)?, &self.write)?;
            }
            folder.release(last)?;
        }
        Ok(())
    }

    fn folder(&mut self, key: Vec<Value>) -> Result<&mut Folder> {
        if let Some(&at) = self.positions.get(&key) {
            return Ok(&mut self.folders[at]);
        }
        let mut path = self.root.clone();
        for (value, (_, field)) in key.iter().zip(&self.write.folders) {
            path.push(partition::folder_name(field, value, self.write.zone)?);
        }
        self.output.create_folder(&path)?;
        let stem = path.join(format!("part-{:05}-{}-c", self.number, self.write.id));
        let at = *self.stems.entry(stem.clone()).or_insert(self.folders.len());
        if at == self.folders.len() {
            let output = self.output.clone();
            self.folders.push(Folder { output, stem, files: 0, open: None, rows: Vec::new() });
        }
        self.positions.insert(key, at);
        Ok(&mut self.folders[at])
    }
}

impl Folder {
    fn file(&mut self, write: &Write) -> Result<&mut File> {
        let file = match self.open.take() {
            Some(file) => file,
            None => {
                let mut path = self.stem.clone().into_os_string();
                path.push(format!("{:03}{}", self.files, write.writer.extension()));
                self.files += 1;
                File { path: path.into(), encoder: write.writer.clone().begin()?, rows: 0 }
            }
        };
        Ok(self.open.insert(file))
    }

    fn write(&mut self, mut batch: RecordBatch, write: &Write) -> Result<()> {
        let output = self.output.clone();
        while batch.num_rows() > 0 {
            let file = self.file(write)?;
            let rows = batch.num_rows().min(write.rows_per_file - file.rows);
            output.append(&file.path, &file.encoder.encode(&batch.slice(0, rows))?, false)?;
            file.rows += rows;
            if file.rows == write.rows_per_file {
                self.release(true)?;
            }
            batch = batch.slice(rows, batch.num_rows() - rows);
        }
        Ok(())
    }

    fn release(&mut self, last: bool) -> Result<()> {
        if let Some(file) = &mut self.open {
            self.output.append(&file.path, &file.encoder.release(last)?, last)?;
        }
        self.open.take_if(|_| last);
        Ok(())
    }
}
