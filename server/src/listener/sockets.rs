//! Keeping clients' sockets from using up the process's limit on open files.
//!
//! They may take half of it. Past that, each new one closes the one that has been silent longest.
//! A gRPC client connects again by itself.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::transport::server::Connected;

/// What is assumed if the limit cannot be learnt.
const USUAL_LIMIT: u64 = 1024;
/// Some systems report no limit, and refuse more than this.
const WANTED_LIMIT: u64 = 1 << 20;
const WARN_EVERY: Duration = Duration::from_secs(10);
/// Accepting fails again at once while the process has no file to spare.
const PAUSE: Duration = Duration::from_millis(100);

static OPEN: LazyLock<Open> = LazyLock::new(|| {
    let limit = rlimit::increase_nofile_limit(WANTED_LIMIT).unwrap_or(USUAL_LIMIT);
    let room = Semaphore::new((limit.min(WANTED_LIMIT) / 2) as usize);
    let (sockets, clock, warned) = Default::default();
    Open { limit, room, sockets, clock, warned }
});

struct Open {
    limit: u64,
    room: Semaphore,
    sockets: Mutex<HashMap<u64, Arc<Activity>>>,
    /// Counts reads and writes.
    clock: AtomicU64,
    warned: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Activity {
    last: AtomicU64,
    is_closed: AtomicBool,
    waker: AtomicWaker,
}

/// Raises the limit as far as the system allows.
pub fn raise_file_limit() {
    LazyLock::force(&OPEN);
}

fn should_warn() -> bool {
    let mut warned = OPEN.warned.lock();
    let is_due = warned.is_none_or(|time| time.elapsed() > WARN_EVERY);
    is_due.then(|| warned.replace(Instant::now())).is_some()
}

pub async fn admit(accepted: io::Result<TcpStream>) -> Option<Socket> {
    let limit = OPEN.limit;
    let stream = match accepted {
        Ok(stream) => stream,
        Err(error) => {
            if should_warn() {
                tracing::warn!(%error, limit, "a connection cannot be accepted");
            }
            tokio::time::sleep(PAUSE).await;
            return None;
        }
    };
    let _room = loop {
        if OPEN.room.available_permits() == 0 {
            if should_warn() {
                tracing::warn!(limit, "closing idle sockets, for the limit on open files");
            }
            close_quietest();
        }
        if let Ok(room) = tokio::time::timeout(PAUSE, OPEN.room.acquire()).await {
            break room.ok()?;
        }
    };
    let id = OPEN.clock.fetch_add(1, Relaxed);
    let activity = Arc::new(Activity { last: id.into(), ..Activity::default() });
    OPEN.sockets.lock().insert(id, Arc::clone(&activity));
    Some(Socket { stream, id, activity, _room })
}

fn close_quietest() {
    let mut sockets = OPEN.sockets.lock();
    let quietest = sockets.iter().min_by_key(|(_, activity)| activity.last.load(Relaxed));
    if let Some(activity) = quietest.map(|(id, _)| *id).and_then(|id| sockets.remove(&id)) {
        activity.is_closed.store(true, Relaxed);
        activity.waker.wake();
    }
}

pub struct Socket {
    stream: TcpStream,
    id: u64,
    activity: Arc<Activity>,
    _room: SemaphorePermit<'static>,
}

impl Socket {
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.activity.waker.register(cx.waker());
        if self.activity.is_closed.load(Relaxed) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let outcome = io(Pin::new(&mut self.stream), cx);
        if outcome.is_ready() {
            self.activity.last.store(OPEN.clock.fetch_add(1, Relaxed), Relaxed);
        }
        outcome
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        OPEN.sockets.lock().remove(&self.id);
    }
}

impl Connected for Socket {
    type ConnectInfo = <TcpStream as Connected>::ConnectInfo;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.get_mut().poll(cx, |stream, cx| stream.poll_read(cx, out))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll(cx, |stream, cx| stream.poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
