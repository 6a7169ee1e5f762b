//! The connection to one Python process. A frame is its kind, its length in 8 bytes, and its bytes.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::unix::net::UnixStream;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::batch::{self, room};
use crate::error::{Class, Error, Result};

/// From the server: a task's description. From the process: an answer. Both are JSON.
pub const JSON: u8 = b'J';
pub const PICKLE: u8 = b'P';
/// An Arrow IPC stream of one batch.
pub const ROWS: u8 = b'R';
/// From the process, it holds a byte if all the input was read.
pub const END: u8 = b'E';
/// A traceback.
const FAILURE: u8 = b'F';
/// From the parent: how the process ended.
const DEATH: u8 = b'D';

/// The tasks that a process keeps ready.
const MOST_LOADED: usize = 16;
/// A batch fits in fewer writes than with the usual buffer.
const SOCKET_BYTES: usize = 1 << 20;

/// Dropping it ends the process.
pub struct Process {
    pub socket: UnixStream,
    pub loaded: Loaded,
}

/// The numbers of the tasks whose pickles a process has, oldest first.
#[derive(Default)]
pub struct Loaded(VecDeque<u64>);

impl Process {
    pub fn new(socket: UnixStream) -> Result<Self> {
        let _ = socket2::SockRef::from(&socket).set_send_buffer_size(SOCKET_BYTES);
        socket.set_nonblocking(true).map_err(|error| died(&error.to_string()))?;
        Ok(Self { socket, loaded: Loaded::default() })
    }

    /// A process that is idle says nothing unless it has died.
    pub fn is_alive(&self) -> bool {
        (&self.socket).read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

impl Loaded {
    /// Returns whether the task is new, and the one that makes way for it.
    pub fn add(&mut self, task: u64) -> (bool, Option<u64>) {
        if self.0.contains(&task) {
            return (false, None);
        }
        self.0.push_back(task);
        (true, (self.0.len() > MOST_LOADED).then(|| self.0.pop_front()).flatten())
    }
}

pub async fn write(
    socket: &mut (impl AsyncWrite + Unpin),
    kind: u8,
    bytes: &[u8],
) -> io::Result<()> {
    let mut head = [kind; 9];
    head[1..].copy_from_slice(&(bytes.len() as u64).to_le_bytes());
    socket.write_all_buf(&mut bytes::Buf::chain(&head[..], bytes)).await
}

/// A frame that tells of a failure becomes that error.
pub async fn read(socket: &mut (impl AsyncRead + Unpin)) -> Result<(u8, Vec<u8>)> {
    let lost = |_| died("its connection closed");
    let kind = socket.read_u8().await.map_err(lost)?;
    let length = socket.read_u64_le().await.map_err(lost)? as usize;
    if ![JSON, PICKLE, ROWS, END, FAILURE, DEATH].contains(&kind) {
        return Err(died("it wrote to the server's connection"));
    }
    if length > batch::most_bytes() {
        return Err(room::too_large(length));
    }
    let mut bytes = vec![0; length];
    socket.read_exact(&mut bytes).await.map_err(lost)?;
    match kind {
        FAILURE => Err(Error::plain(Class::Python, String::from_utf8_lossy(&bytes))),
        DEATH => Err(died(&String::from_utf8_lossy(&bytes))),
        _ => Ok((kind, bytes)),
    }
}

pub fn died(how: &str) -> Error {
    Error::plain(Class::Spark, format!("Python worker exited unexpectedly (crashed): {how}."))
}
