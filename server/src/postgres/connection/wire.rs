//! The socket under tokio-postgres: a large read buffer, cut into the protocol's frames.
//!
//! Frames pass through unchanged, with two exceptions. The rows of a `select` stay in the buffer, to
//! be read by the decoder many at a time, and tokio-postgres sees a statement with no result.
//! And a prepared statement's description is kept back, because tokio-postgres
//! would look its types up with statements that it keeps prepared for good, which neither a pooler
//! nor a reset preserves. Behind a pooler, statements are sent `unnamed`.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::{Buf, BytesMut};
use parking_lot::{Mutex, MutexGuard};
use postgres_protocol::message::backend as tag;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::{poll_read_buf, poll_write_buf};

use super::formats::with_formats;
use super::unnamed::unname;
use crate::postgres::codec::WireFormat;

/// Large enough to make system calls rare, and small enough to be decoded from the CPU's cache.
const READ_SIZE: usize = 256 << 10;
/// A read this small is of what the server has just written. A backlog comes in larger packets.
const TRICKLE: usize = 24 << 10;
/// A reply of this size is a bulk transfer.
const LONG_REPLY: usize = 1 << 20;
/// A tag and a length.
pub const HEADER: usize = 5;
const SYNC: &[u8] = b"S\0\0\0\x04";
const NO_PARAMETERS: &[u8] = b"t\0\0\0\x06\0\0";
const NO_DATA: &[u8] = b"n\0\0\0\x04";

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A message that tokio-postgres is about to write, and that must not be sent.
#[derive(Clone, Copy)]
pub enum Omit {
    /// Ours has gone before it.
    Startup,
    /// The one that it sends on starting a COPY FROM. The server answers it only if the COPY fails
    /// early, and that answer would be taken for the next request's.
    Sync,
}

/// A handle on a socket's [`State`]. Only one task uses it at a time.
#[derive(Clone)]
pub struct Wire(Arc<Mutex<State>>);

pub struct State {
    socket: Box<dyn Socket>,
    pub input: BytesMut,
    /// The frames that tokio-postgres has yet to read.
    passed: BytesMut,
    /// Whether the frames are those of a bound statement's result, as opposed to a simple query's.
    in_result: bool,
    /// Whether the rows of that result wait to be taken. If not, they are thrown away.
    pub keeps_rows: bool,
    /// What the next Bind asks for.
    formats: Option<Vec<WireFormat>>,
    pub omit: Option<Omit>,
    pub unnames: bool,
    /// Rewritten frames that the socket has yet to take.
    output: BytesMut,
    describing: bool,
    /// The last RowDescription that was kept back.
    pub description: BytesMut,
    /// The transaction status of the last ReadyForQuery.
    pub status: u8,
    /// The process that the server says it is.
    pub process_id: i32,
    /// Whether the current request has met an error.
    pub failed: bool,
    pub last_traffic: Instant,
    received: usize,
    caught_up: bool,
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>) -> Self {
        Self(Arc::new(Mutex::new(State {
            socket,
            input: BytesMut::new(),
            passed: BytesMut::new(),
            in_result: false,
            keeps_rows: false,
            formats: None,
            omit: None,
            unnames: false,
            output: BytesMut::new(),
            describing: false,
            description: BytesMut::new(),
            status: b'I',
            process_id: 0,
            failed: false,
            last_traffic: Instant::now(),
            received: 0,
            caught_up: false,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Waits for a whole frame, and returns a copy of it.
    pub async fn peek(&self) -> io::Result<BytesMut> {
        std::future::poll_fn(|cx| {
            let mut state = self.state();
            loop {
                match state.front()?.and_then(|(_, size)| state.input.get(..size)) {
                    Some(frame) => return Poll::Ready(Ok(frame.into())),
                    None => ready!(state.poll_fill(cx))?,
                }
            }
        })
        .await
    }

    /// Waits for the server to close the socket.
    pub async fn closed(&self) {
        while self.peek().await.is_ok() {
            self.state().input.clear();
        }
    }
}

impl State {
    pub fn start_request(&mut self) {
        if self.received > LONG_REPLY {
            // A huge row must not leave a huge buffer in the pool.
            self.input = self.input.as_ref().into();
            self.passed = self.passed.as_ref().into();
        }
        self.description.clear();
        (self.received, self.failed, self.keeps_rows) = (0, false, false);
        self.formats = None;
    }

    pub fn expect_rows(&mut self, formats: &[WireFormat]) {
        (self.keeps_rows, self.formats) = (true, Some(formats.to_vec()));
    }

    pub fn has_rows(&self) -> bool {
        self.in_result && matches!(self.front(), Ok(Some((tag::DATA_ROW_TAG, _))))
    }

    /// Whether a long reply is read faster than the server sends it.
    pub fn outruns_server(&self) -> bool {
        self.caught_up && self.received > LONG_REPLY && matches!(self.front(), Ok(None))
    }

    /// The tag and size of the first frame, once all of it is here.
    fn front(&self) -> io::Result<Option<(u8, usize)>> {
        match header(&self.input) {
            Some((_, ..HEADER)) => Err(io::Error::other("a message has no valid length")),
            frame => Ok(frame.filter(|(_, size)| *size <= self.input.len())),
        }
    }

    fn pass_frames(&mut self) -> io::Result<()> {
        while let Some((tag, size)) = self.front()? {
            let mut frame = self.input.get(..size).unwrap_or_default();
            let mut body = frame.get(HEADER..).unwrap_or_default();
            match tag {
                tag::BIND_COMPLETE_TAG => self.in_result = true,
                tag::DATA_ROW_TAG if self.in_result && self.keeps_rows => break,
                tag::DATA_ROW_TAG if self.in_result => frame = &[],
                tag::ROW_DESCRIPTION_TAG if self.in_result => frame = NO_DATA,
                // Only an init statement starts a COPY TO, and its rows go nowhere.
                tag::COPY_DATA_TAG | tag::COPY_DONE_TAG => frame = &[],
                tag::COPY_OUT_RESPONSE_TAG => frame = NO_DATA,
                tag::PARAMETER_DESCRIPTION_TAG => (self.describing, frame) = (true, NO_PARAMETERS),
                tag::ROW_DESCRIPTION_TAG if self.describing => {
                    (self.description, frame) = (frame.into(), NO_DATA);
                }
                tag::READY_FOR_QUERY_TAG => {
                    self.status = body.try_get_u8()?;
                    (self.describing, self.in_result) = (false, false);
                }
                tag::BACKEND_KEY_DATA_TAG => self.process_id = body.try_get_i32()?,
                tag::ERROR_RESPONSE_TAG => self.failed = true,
                _ => {}
            }
            self.passed.extend_from_slice(frame);
            self.input.advance(size);
        }
        Ok(())
    }

    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            if ready!(poll_write_buf(Pin::new(&mut self.socket), cx, &mut self.output))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.last_traffic = Instant::now();
        }
        self.output = BytesMut::new();
        Poll::Ready(Ok(()))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let before = self.input.len();
        if self.input.capacity() - before < READ_SIZE / 4 {
            // The buffer grows with what arrives, not with what a length field claims.
            let missing = header(&self.input).map_or(0, |(_, size)| size.saturating_sub(before));
            self.input.reserve(missing.min(before).max(READ_SIZE));
        }
        let mut read = |input: &mut _| poll_read_buf(Pin::new(&mut self.socket), cx, input);
        if ready!(read(&mut self.input))? == 0 {
            return Poll::Ready(Err(io::Error::other("the server closed it")));
        }
        // TLS yields one record at a time. A failure here shows again in the next read.
        while self.input.len() < self.input.capacity()
            && matches!(read(&mut self.input), Poll::Ready(Ok(1..)))
        {}
        let received = self.input.len() - before;
        self.received = self.received.saturating_add(received);
        self.caught_up = received < TRICKLE;
        self.last_traffic = Instant::now();
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.state();
        loop {
            state.pass_frames()?;
            if !state.passed.is_empty() {
                let size = state.passed.len().min(out.remaining());
                out.put_slice(&state.passed.split_to(size));
                return Poll::Ready(Ok(()));
            }
            if state.has_rows() {
                // No waker is needed: the task that polls is the one that takes the rows.
                return Poll::Pending;
            }
            ready!(state.poll_fill(cx))?;
        }
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        let wanted = match state.omit {
            None => bytes,
            Some(Omit::Startup) => &[],
            Some(Omit::Sync) => bytes.strip_suffix(SYNC).unwrap_or(bytes),
        };
        if wanted.is_empty() {
            state.omit = None;
            return Poll::Ready(Ok(bytes.len()));
        }
        ready!(state.poll_drain(cx))?;
        if state.unnames || state.formats.is_some() {
            // All that is offered is taken, so the next offer begins with a frame too.
            let frames = with_formats(wanted, &mut state.formats);
            match state.unnames {
                true => unname(&frames, &mut state.output),
                false => state.output.extend_from_slice(&frames),
            }
            return Poll::Ready(Ok(wanted.len()));
        }
        let written = ready!(Pin::new(&mut state.socket).poll_write(cx, wanted));
        state.last_traffic = Instant::now();
        Poll::Ready(written)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        ready!(state.poll_drain(cx))?;
        Pin::new(&mut state.socket).poll_flush(cx)
    }

    /// The server is left to close first: PgBouncer drops a cancel request whose sender has gone.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

/// The tag of the first frame, and its size with the header.
#[inline]
pub fn header(input: &[u8]) -> Option<(u8, usize)> {
    let [tag, length @ ..] = *input.first_chunk::<HEADER>()?;
    Some((tag, (u32::from_be_bytes(length) as usize).saturating_add(1)))
}

/// The read buffer, while it is out of the [`Wire`] and its rows are being decoded.
#[derive(Default)]
pub struct RowBuffer {
    input: Option<BytesMut>,
    taken: usize,
}

impl RowBuffer {
    pub fn rows(&mut self, wire: &Wire) -> DataRows<'_> {
        let rest = self.input.insert(std::mem::take(&mut wire.state().input));
        DataRows { rest, taken: &mut self.taken }
    }

    pub fn put_back(&mut self, wire: &Wire) {
        if let Some(mut input) = self.input.take() {
            input.advance(std::mem::take(&mut self.taken));
            wire.state().input = input;
        }
    }
}

/// The payloads of the whole DataRow frames at the front of the buffer.
pub struct DataRows<'a> {
    rest: &'a [u8],
    taken: &'a mut usize,
}

impl DataRows<'_> {
    /// Leaves the rows beyond this many bytes for later, but never the first.
    pub fn within(mut self, bytes: usize) -> Self {
        let first = header(self.rest).map_or(0, |(_, size)| size);
        self.rest = self.rest.get(..bytes.max(first)).unwrap_or(self.rest);
        self
    }
}

impl<'a> Iterator for DataRows<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (_, size) = header(self.rest).filter(|(tag, _)| *tag == tag::DATA_ROW_TAG)?;
        let (frame, rest) = self.rest.split_at_checked(size)?;
        let payload = frame.get(HEADER..)?;
        self.rest = rest;
        *self.taken += size;
        Some(payload)
    }
}
