//! A task at work in one process. Its input is written while its output is read.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use futures::TryStreamExt;
use futures::future::OptionFuture;
use futures::stream::BoxStream;
use serde_json::{Value as Json, json};
use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};

use super::process::{self, END, JSON, Loaded, PICKLE, Process, ROWS, died};
use super::task::{Input, Task, misfit};
use crate::error::Result;

pub enum Reply {
    Rows(Input),
    Answer(Json),
    Pickle(Bytes),
}

/// Dropping it before its end ends the process.
pub struct Run {
    task: Arc<Task>,
    /// `None` after the end.
    reader: Option<BufReader<OwnedReadHalf>>,
    /// It gives the socket back, unless the process stopped reading.
    feeder: Option<SpawnedTask<Result<Option<OwnedWriteHalf>>>>,
    writer: Option<OwnedWriteHalf>,
    loaded: Loaded,
}

impl Run {
    pub async fn start(
        task: Arc<Task>,
        partition: usize,
        input: BoxStream<'static, Result<Input>>,
    ) -> Result<Self> {
        let Process { socket, mut loaded } = task.pool.take().await?;
        let socket = UnixStream::from_std(socket).map_err(|error| died(&error.to_string()))?;
        let (reader, writer) = socket.into_split();
        let (is_new, forget) = loaded.add(task.number);
        let new = is_new.then_some(&task.description);
        let head =
            json!({ "task": task.number, "partition": partition, "new": new, "forget": forget });
        let feeder = SpawnedTask::spawn(feed(writer, Arc::clone(&task), head, input));
        let reader = Some(BufReader::new(reader));
        Ok(Self { task, reader, feeder: Some(feeder), writer: None, loaded })
    }

    pub async fn next_rows(&mut self) -> Result<Option<Input>> {
        match self.next().await? {
            Some(Reply::Rows(rows)) => Ok(Some(rows)),
            Some(_) => Err(misfit("something other than rows")),
            None => Ok(None),
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Reply>> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        let (kind, bytes) = {
            let mut frame = std::pin::pin!(process::read(reader));
            loop {
                tokio::select! {
                    frame = &mut frame => break frame?,
                    Some(fed) = OptionFuture::from(self.feeder.as_mut()) => {
                        self.feeder = None;
                        self.writer = fed.map_err(|error| died(&error.to_string()))??;
                    }
                }
            }
        };
        Ok(Some(match kind {
            ROWS => Reply::Rows(self.task.decode(&bytes)?),
            PICKLE => Reply::Pickle(bytes.into()),
            JSON => Reply::Answer(serde_json::from_slice(&bytes).map_err(|_| misfit("bad JSON"))?),
            _ => {
                self.finish(!bytes.is_empty()).await;
                return Ok(None);
            }
        }))
    }

    /// A process that has read all its input can take another task.
    async fn finish(&mut self, has_read_all: bool) {
        let (reader, feeder) = (self.reader.take(), self.feeder.take());
        if let Some(feeder) = feeder.filter(|_| has_read_all) {
            self.writer = feeder.await.ok().and_then(Result::ok).flatten();
        }
        let halves = reader.zip(self.writer.take()).filter(|_| has_read_all);
        let socket = halves.and_then(|(reader, writer)| reader.into_inner().reunite(writer).ok());
        if let Some(socket) = socket.and_then(|socket| socket.into_std().ok()) {
            self.task.pool.give_back(Process { socket, loaded: std::mem::take(&mut self.loaded) });
        }
    }
}

/// A failure to write is left for the reader, which learns its cause.
async fn feed(
    mut socket: OwnedWriteHalf,
    task: Arc<Task>,
    head: Json,
    mut input: BoxStream<'static, Result<Input>>,
) -> Result<Option<OwnedWriteHalf>> {
    let mut is_open = process::write(&mut socket, JSON, head.to_string().as_bytes()).await.is_ok();
    if !head["new"].is_null() {
        for pickle in &task.pickles {
            is_open &= process::write(&mut socket, PICKLE, pickle).await.is_ok();
        }
    }
    while is_open {
        match input.try_next().await.and_then(|next| next.map(|it| task.encode(it)).transpose()) {
            Ok(Some(bytes)) => is_open = process::write(&mut socket, ROWS, &bytes).await.is_ok(),
            Ok(None) => break,
            Err(error) => {
                // Closing it would make the process fail too, and hide the cause.
                socket.forget();
                return Err(error);
            }
        }
    }
    Ok((is_open && process::write(&mut socket, END, &[]).await.is_ok()).then_some(socket))
}
