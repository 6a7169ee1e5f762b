//! A socket that passes from query to query.
//!
//! A socket is watched by the runtime that opened it, whose threads may by now be busy with another
//! query. This one moves to the runtime that uses it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Handle, Id};

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Sized {
    /// The same socket, in the current runtime.
    fn moved(self) -> io::Result<Self>;
}

impl Socket for TcpStream {
    fn moved(self) -> io::Result<Self> {
        Self::from_std(self.into_std()?)
    }
}

impl Socket for UnixStream {
    fn moved(self) -> io::Result<Self> {
        Self::from_std(self.into_std()?)
    }
}

pub struct Roaming<S> {
    /// `None` once a move has failed.
    socket: Option<S>,
    runtime: Id,
}

impl<S: Socket> Roaming<S> {
    pub fn new(socket: S) -> Self {
        Self { socket: Some(socket), runtime: Handle::current().id() }
    }

    fn here(&mut self) -> io::Result<Pin<&mut S>> {
        let here = Handle::try_current().map_or(self.runtime, |runtime| runtime.id());
        if std::mem::replace(&mut self.runtime, here) != here {
            self.socket = self.socket.take().map(S::moved).transpose()?;
        }
        self.socket.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }
}

impl<S: Socket> AsyncRead for Roaming<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_read(cx, out)
    }
}

impl<S: Socket> AsyncWrite for Roaming<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().here()?.poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().here()?.poll_shutdown(cx)
    }
}
