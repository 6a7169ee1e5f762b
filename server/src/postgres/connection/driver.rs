//! Runs tokio-postgres's I/O inside the task that waits for it, under the time limits.

use std::fmt::Display;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::errors;
use super::tls::Negotiated;
use super::wire::{RowBuffer, Wire};
use crate::error::{Error, Result};
use crate::meter::{self, Phase};
use crate::postgres::gauge::{Counted, Gauge};
use crate::postgres::options::Login;

/// PostgreSQL sends 8 KiB at a time. A reader that has caught up with a long reply pauses for this
/// long rather than be woken for each piece.
const PAUSE: Duration = Duration::from_millis(1);
/// A server that keeps us waiting for this long may be waiting for a lock.
const SILENCE: Duration = Duration::from_secs(3);

/// Some connections, and those of them that the server has kept waiting for [`SILENCE`].
#[derive(Clone, Default)]
pub struct Watch {
    pub open: Gauge,
    pub silent: Gauge,
}

pub type Io = tokio_postgres::Connection<Wire, Negotiated>;

pub struct Driver {
    /// `None` once the connection is lost. The mutex only makes it `Sync`.
    io: Mutex<Option<Box<Io>>>,
    pub wire: Wire,
    pub row_buffer: RowBuffer,
    socket_timeout: Option<Duration>,
    shows_error_detail: bool,
    pub query_timeout: Option<Duration>,
    pub progress_timeout: Option<Duration>,
    /// Where its silence is counted, and its place among the open connections.
    pub watch: Option<(Gauge, Counted)>,
    /// For the server, in the current request. Time spent waiting for our own client does not count.
    waited: Duration,
}

impl Driver {
    pub fn new(io: Io, wire: Wire, login: &Login) -> Self {
        let Login { socket_timeout, shows_error_detail, .. } = *login;
        let (row_buffer, query_timeout, progress_timeout, watch, waited) = Default::default();
        let io = Mutex::new(Some(Box::new(io)));
        Self {
            io,
            wire,
            row_buffer,
            socket_timeout,
            shows_error_detail,
            query_timeout,
            progress_timeout,
            watch,
            waited,
        }
    }

    pub fn is_broken(&self) -> bool {
        self.io.lock().is_none()
    }

    /// Marks the connection as beyond use.
    pub fn abandon(&mut self, reason: impl Display) -> Error {
        *self.io.get_mut() = None;
        errors::lost(reason)
    }

    pub fn start_request(&mut self) {
        self.row_buffer.put_back(&self.wire);
        self.wire.state().start_request();
        self.waited = Duration::ZERO;
    }

    pub async fn pace(&mut self) {
        self.row_buffer.put_back(&self.wire);
        if self.wire.state().outruns_server() {
            let _waiting = meter::waiting(Phase::Postgres);
            tokio::time::sleep(PAUSE).await;
            self.waited += PAUSE;
        }
    }

    /// Moves bytes until `work`, a call on the client, is done.
    pub async fn run<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T> {
        let (mut work, _waiting) = (pin!(work), meter::waiting(Phase::Postgres));
        self.wire.state().last_traffic = Instant::now();
        loop {
            let silent = self.wire.state().last_traffic.elapsed();
            let (started, limit) = (Instant::now(), self.time_left(silent)?);
            let watch = self.watch.as_ref().filter(|_| silent >= SILENCE);
            let _silent = watch.map(|(silent, _)| silent.enter());
            let step = std::future::poll_fn(|cx| {
                let ended = match work.as_mut().poll(cx) {
                    Poll::Pending => self.poll_io(cx),
                    done => return done,
                };
                // What ended the connection says more than that it is closed.
                work.as_mut().poll(cx).map_err(|e| ended.filter(|_| e.is_closed()).unwrap_or(e))
            });
            let outcome = match limit {
                Some(limit) => tokio::time::timeout(limit, step).await.ok(),
                None => Some(step.await),
            };
            self.waited += started.elapsed();
            if let Some(outcome) = outcome {
                return self.checked(outcome);
            }
        }
    }

    /// Moves what bytes can move without waiting.
    pub fn flush(&mut self) {
        self.poll_io(&mut Context::from_waker(std::task::Waker::noop()));
    }

    /// Says goodbye once the client is dropped, and waits for the backend to leave.
    pub async fn finish(mut self) {
        self.start_request();
        if let Some(io) = self.io.into_inner() {
            let _ = io.await;
            self.wire.closed().await;
        }
    }

    /// Returns the error, if one ends the connection now.
    fn poll_io(&mut self, cx: &mut Context<'_>) -> Option<tokio_postgres::Error> {
        let io = self.io.get_mut();
        loop {
            match io.as_mut()?.poll_message(cx) {
                Poll::Pending => return None,
                Poll::Ready(Some(Ok(_notice))) => {}
                Poll::Ready(end) => {
                    *io = None;
                    return end?.err();
                }
            }
        }
    }

    /// The time until a limit has to be looked at again.
    fn time_left(&mut self, silent: Duration) -> Result<Option<Duration>> {
        if self.socket_timeout.is_some_and(|limit| silent >= limit) {
            return Err(self.abandon("nothing arrived within `socketTimeout`"));
        }
        if let Some(limit) = self.query_timeout.filter(|limit| self.waited >= *limit) {
            return Err(errors::timed_out(limit));
        }
        if let Some(limit) = self.progress_timeout.filter(|limit| silent >= *limit) {
            return Err(errors::no_progress(limit));
        }
        let limits = [
            (self.socket_timeout, silent),
            (self.query_timeout, self.waited),
            (self.progress_timeout, silent),
            (
                self.watch.as_ref().map(|_| SILENCE),
                if silent < SILENCE { silent } else { SILENCE / 2 },
            ),
        ];
        Ok(limits.into_iter().filter_map(|(limit, used)| limit?.checked_sub(used)).min())
    }

    fn checked<T>(&mut self, outcome: Result<T, tokio_postgres::Error>) -> Result<T> {
        let encoding = self.io.get_mut().as_ref().and_then(|io| io.parameter("client_encoding"));
        if encoding.is_some_and(|name| name != "UTF8") {
            return Err(self.abandon("client_encoding was changed from UTF8"));
        }
        outcome.map_err(|error| match error.as_db_error() {
            Some(error) => errors::from_statement(error, self.shows_error_detail),
            None => self.abandon(errors::cause(&error)),
        })
    }
}
