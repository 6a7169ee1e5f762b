//! A socket with its buffers and time limits, cut into the protocol's frames.

use std::io;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures::FutureExt;
use postgres_protocol::message::backend::{COPY_DATA_TAG, Message};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::errors;
use crate::error::{Error, Result};

/// Large enough to make system calls rare, and small enough to be decoded from the CPU's cache.
const READ_SIZE: usize = 256 << 10;
/// PostgreSQL sends 8 KiB at a time. Once a reply is this long, a reader that has caught up pauses
/// for [`PAUSE`] rather than be woken for each piece.
const LONG_REPLY: usize = 1 << 20;
const PAUSE: Duration = Duration::from_millis(1);
/// A tag and a length.
const HEADER: usize = 5;

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

pub struct Wire {
    socket: Box<dyn Socket>,
    input: BytesMut,
    /// How much of `input` was lent out as rows.
    lent: usize,
    output: BytesMut,
    broken: bool,
    socket_timeout: Option<Duration>,
    pub query_timeout: Option<Duration>,
    progress: Progress,
}

/// Of the reply to the current request.
#[derive(Default)]
struct Progress {
    /// Time spent waiting for the server; time spent waiting for our own client does not count.
    waited: Duration,
    received: usize,
    caught_up: bool,
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, socket_timeout: Option<Duration>) -> Self {
        Self {
            socket,
            input: BytesMut::new(),
            lent: 0,
            output: BytesMut::new(),
            broken: false,
            socket_timeout,
            query_timeout: None,
            progress: Progress::default(),
        }
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Marks the connection as beyond use.
    pub fn abandon(&mut self, reason: impl std::fmt::Display) -> Error {
        self.broken = true;
        errors::lost(reason)
    }

    /// Adds all of the messages to the output, or none.
    pub fn queue(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut messages = BytesMut::new();
        write(&mut messages).map_err(|error| {
            Error::invalid(format!("This cannot be sent to PostgreSQL: {error}."))
        })?;
        self.output.unsplit(messages);
        if self.progress.received > LONG_REPLY && self.input.is_empty() {
            // A huge row must not leave a huge buffer in the pool.
            self.input = BytesMut::new();
        }
        self.progress = Progress::default();
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        let written = self.socket.write_all_buf(&mut self.output).await;
        written.and(self.socket.flush().await).map_err(|error| self.abandon(error))
    }

    pub async fn receive(&mut self) -> Result<Message> {
        self.next_is_copy_data().await?;
        match Message::parse(&mut self.input) {
            Ok(Some(message)) => Ok(message),
            Ok(None) => Err(self.abandon("a message is cut short")),
            Err(error) => Err(self.abandon(error)),
        }
    }

    /// Waits for a whole frame.
    pub async fn next_is_copy_data(&mut self) -> Result<bool> {
        self.input.advance(std::mem::take(&mut self.lent));
        loop {
            let wanted = match header(&self.input) {
                Some((_, ..HEADER)) => return Err(self.abandon("a message has no valid length")),
                Some((tag, size)) if size <= self.input.len() => return Ok(tag == COPY_DATA_TAG),
                Some((_, size)) => size,
                None => HEADER,
            };
            self.fill(wanted).await?;
        }
    }

    pub fn copy_rows(&mut self) -> CopyRows<'_> {
        CopyRows { rest: self.input.get(self.lent..).unwrap_or_default(), lent: &mut self.lent }
    }

    pub async fn terminate(&mut self) -> Result<()> {
        frontend::terminate(&mut self.output);
        self.flush().await?;
        while !self.broken {
            self.receive().await?;
        }
        Ok(())
    }

    async fn fill(&mut self, wanted: usize) -> Result<()> {
        if self.input.capacity() - self.input.len() < READ_SIZE / 4 {
            // The buffer grows with what arrives, not with what a length field claims.
            let missing = wanted.saturating_sub(self.input.len());
            self.input.reserve(missing.min(self.input.len()).max(READ_SIZE));
        }
        let (started, before) = (Instant::now(), self.input.len());
        if self.progress.caught_up && self.progress.received > LONG_REPLY {
            tokio::time::sleep(PAUSE).await;
        }
        let left = self.query_timeout.map(|limit| limit.saturating_sub(self.progress.waited));
        let limit = left.into_iter().chain(self.socket_timeout).min();
        let read = self.socket.read_buf(&mut self.input);
        let read = match limit {
            Some(limit) => tokio::time::timeout(limit, read).await.ok(),
            None => Some(read.await),
        };
        self.progress.waited += started.elapsed();
        match (read, self.query_timeout) {
            (Some(Ok(0)), _) => return Err(self.abandon("the server closed it")),
            (Some(Err(error)), _) => return Err(self.abandon(error)),
            (_, Some(limit)) if self.progress.waited >= limit => {
                return Err(errors::timed_out(limit));
            }
            (None, _) => return Err(self.abandon("nothing arrived within `socketTimeout`")),
            (Some(Ok(_)), _) => {}
        }
        // TLS yields one record at a time. A failure here shows again in the next read.
        while self.input.len() < self.input.capacity()
            && matches!(self.socket.read_buf(&mut self.input).now_or_never(), Some(Ok(1..)))
        {
        }
        let received = self.input.len() - before;
        self.progress.received = self.progress.received.saturating_add(received);
        self.progress.caught_up = received < READ_SIZE / 4;
        Ok(())
    }
}

/// The tag of the first frame, and its size with the header.
#[inline]
fn header(input: &[u8]) -> Option<(u8, usize)> {
    let [tag, length @ ..] = *input.first_chunk::<HEADER>()?;
    Some((tag, (u32::from_be_bytes(length) as usize).saturating_add(1)))
}

/// The payloads of the whole CopyData frames at the front of the buffer: one row each.
pub struct CopyRows<'a> {
    rest: &'a [u8],
    lent: &'a mut usize,
}

impl<'a> Iterator for CopyRows<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (_, size) = header(self.rest).filter(|(tag, _)| *tag == COPY_DATA_TAG)?;
        let (frame, rest) = self.rest.split_at_checked(size)?;
        let payload = frame.get(HEADER..)?;
        self.rest = rest;
        *self.lent += size;
        Some(payload)
    }
}
