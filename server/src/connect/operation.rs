//! The queue between a running query and its client, which outlives a broken connection.
//!
//! Responses are numbered from 1, and the number is the response id. One that has been sent stays
//! until the client releases it, so a client that reattaches continues exactly where it stopped.
//! The query waits while too much is unsent or unreleased.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::grpc::Message;
use crate::error::{Class, Error, Result};
use crate::meter::{self, Phase};
use crate::postgres::Scope;

/// Enough to have the next response ready when the socket is.
const MAX_UNSENT_BYTES: usize = 2 << 20;
/// Enough to cover what sockets hold and the delay of a release.
const MAX_KEPT_BYTES: usize = 16 << 20;
/// How long a full queue waits for its first release. Some clients never send one.
const FIRST_RELEASE_WAIT: Duration = Duration::from_secs(2);
/// The part of the reattach timeout for which a query may keep others waiting.
const IN_THE_WAY_PART: u32 = 10;

pub struct Operation {
    pub id: Uuid,
    pub tags: Vec<String>,
    pub reattachable: bool,
    pub cancel: CancellationToken,
    pub scope: OnceLock<Weak<Scope>>,
    queue: watch::Sender<Queue>,
}

struct Queue {
    kept: VecDeque<Message>,
    /// The number of the last response that is no longer kept.
    dropped: usize,
    /// The number of the last response given to the current reader.
    sent: usize,
    outcome: Option<Result<()>>,
    /// Counts attachments: only the newest reader is served.
    reader: u64,
    detached_at: Option<Instant>,
    releases: Releases,
}

#[derive(Clone, Copy, PartialEq)]
enum Releases {
    NoneYet,
    Seen,
    /// Responses are dropped once sent.
    NotExpected,
}

impl Queue {
    fn produced(&self) -> usize {
        self.dropped + self.kept.len()
    }

    fn bytes_after(&self, number: usize) -> usize {
        self.kept.iter().skip(number.saturating_sub(self.dropped)).map(Message::len).sum()
    }

    fn drop_until(&mut self, number: usize) {
        let count = number.min(self.sent).saturating_sub(self.dropped);
        self.kept.drain(..count);
        self.dropped += count;
    }

    fn position(&self, response_id: &str) -> Result<usize> {
        let number = response_id.parse().ok().filter(|n| (1..=self.produced()).contains(n));
        number.ok_or_else(|| {
            let message = format!("The operation has no response {response_id}.");
            invalid_cursor("INVALID_CURSOR.POSITION_NOT_FOUND", message)
        })
    }
}

impl Operation {
    pub fn new(id: Uuid, tags: Vec<String>, reattachable: bool) -> Self {
        let queue = watch::Sender::new(Queue {
            kept: VecDeque::new(),
            dropped: 0,
            sent: 0,
            outcome: None,
            reader: 0,
            detached_at: Some(Instant::now()),
            releases: if reattachable { Releases::NoneYet } else { Releases::NotExpected },
        });
        Self {
            id,
            tags,
            reattachable,
            cancel: CancellationToken::new(),
            scope: OnceLock::new(),
            queue,
        }
    }

    pub fn next_response_id(&self) -> String {
        (self.queue.borrow().produced() + 1).to_string()
    }

    /// Adds a response once there is room for it.
    pub async fn push(&self, message: Message) {
        let _waiting = meter::waiting(Phase::Client);
        self.wait_until(|queue| queue.bytes_after(queue.sent) < MAX_UNSENT_BYTES).await;
        let has_room = |queue: &Queue| queue.bytes_after(0) < MAX_KEPT_BYTES;
        while tokio::time::timeout(FIRST_RELEASE_WAIT, self.wait_until(has_room)).await.is_err() {
            self.queue.send_modify(|queue| {
                if queue.releases == Releases::NoneYet && queue.detached_at.is_none() {
                    queue.releases = Releases::NotExpected;
                    queue.drop_until(queue.sent);
                }
            });
        }
        self.queue.send_modify(|queue| queue.kept.push_back(message));
    }

    /// Ends the operation with its last response, if it has one, or with an error.
    pub fn finish(&self, last: Result<Option<Message>>) {
        self.queue.send_modify(|queue| {
            queue.outcome = Some(last.map(|message| queue.kept.extend(message)));
        });
    }

    /// Cancels the operation, and tells whether it was running.
    pub fn interrupt(&self) -> bool {
        let running = self.queue.borrow().outcome.is_none() && !self.cancel.is_cancelled();
        if running {
            self.cancel.cancel();
        }
        running
    }

    pub fn release_until(&self, response_id: &str) -> Result<()> {
        let number = self.queue.borrow().position(response_id)?;
        self.queue.send_modify(|queue| {
            queue.releases = Releases::Seen;
            queue.drop_until(number);
        });
        Ok(())
    }

    pub fn detached_time(&self) -> Duration {
        self.queue.borrow().detached_at.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Whether its client has been away for too long. That is less long if it keeps a connection
    /// that another query waits for, as a write does, or a statement that sends no rows.
    pub fn is_abandoned(&self, timeout: Duration) -> bool {
        let is_in_the_way = || self.scope.get()?.upgrade().map(|scope| scope.is_in_the_way());
        let away = self.detached_time();
        away > timeout || away > timeout / IN_THE_WAY_PART && is_in_the_way() == Some(true)
    }

    /// Reads what follows a response, or everything. Any earlier reader is cut off.
    pub fn attach(self: Arc<Self>, last_response_id: Option<&str>) -> Result<Reader> {
        let after = last_response_id.map_or(Ok(0), |id| self.queue.borrow().position(id))?;
        let mut number = None;
        self.queue.send_modify(|queue| {
            if after >= queue.dropped {
                queue.sent = after;
                queue.detached_at = None;
                queue.reader += 1;
                number = Some(queue.reader);
            }
        });
        let number = number.ok_or_else(|| {
            let message = "The responses to continue from have been released.";
            invalid_cursor("INVALID_CURSOR.POSITION_NOT_AVAILABLE", message)
        })?;
        Ok(Reader { operation: self, number })
    }

    async fn wait_until(&self, condition: impl FnMut(&Queue) -> bool) {
        // This fails only when the sender is dropped, and `self` holds it.
        drop(self.queue.subscribe().wait_for(condition).await);
    }
}

/// One client stream's view of an operation.
pub struct Reader {
    operation: Arc<Operation>,
    number: u64,
}

impl Reader {
    pub async fn next(&self) -> Result<Option<Message>> {
        let replaced = |queue: &Queue| queue.reader != self.number;
        let ready = |q: &Queue| replaced(q) || q.sent < q.produced() || q.outcome.is_some();
        self.operation.wait_until(ready).await;
        let mut next = Ok(None);
        self.operation.queue.send_modify(|queue| {
            if replaced(queue) {
                let message = "Another stream has attached to the operation.";
                next = Err(invalid_cursor("INVALID_CURSOR.DISCONNECTED", message));
            } else if let Some(message) = queue.kept.get(queue.sent - queue.dropped) {
                next = Ok(Some(message.clone()));
                queue.sent += 1;
                if queue.releases == Releases::NotExpected {
                    queue.drop_until(queue.sent);
                }
            } else if let Some(Err(error)) = &queue.outcome {
                next = Err(error.clone());
            }
        });
        next
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.operation.queue.send_modify(|queue| {
            if queue.reader == self.number {
                queue.detached_at = Some(Instant::now());
            }
        });
    }
}

pub fn invalid_cursor(condition: &'static str, message: impl Into<String>) -> Error {
    Error::new(Class::Spark, condition, message).with_sql_state("HY109")
}
