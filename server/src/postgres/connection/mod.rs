//! One connection, speaking the messages of `postgres-protocol` over a socket.
//!
//! It has no task and no channel: COPY rows are lent to the decoder where they lie in the read
//! buffer. It prepares only unnamed statements, which a pooler passes through. Any of its futures
//! may be dropped; [`Connection::interrupt`] then brings it back to rest.

mod errors;
mod startup;
mod tls;
mod wire;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::{DataRowBody, Message, RowDescriptionBody};
use postgres_protocol::message::frontend;

use self::startup::CancelKey;
pub use self::wire::CopyRows;
use self::wire::Wire;
use super::options::Login;
use crate::error::Result;

/// How long a server may take to answer a ping, a cancel request or a goodbye.
const COURTESY: Duration = Duration::from_secs(5);

/// A row in text format.
pub type Row = Vec<Option<String>>;

/// A column of a result, as PostgreSQL describes it. A domain appears as its base type.
#[derive(Clone, Debug)]
pub struct Described {
    pub name: String,
    pub type_oid: u32,
    pub type_modifier: i32,
    /// The relation and attribute that it comes from unchanged, or zeros.
    pub origin: (u32, i16),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Server {
    pub major_version: u32,
    /// Whether the database stores text as UTF-8.
    pub utf8: bool,
}

pub struct Connection {
    wire: Wire,
    login: Arc<Login>,
    cancel_key: CancelKey,
    server: Server,
    opened: Instant,
    /// The requests that the server has not yet finished.
    unanswered: usize,
    /// The transaction status of the last ReadyForQuery.
    status: u8,
    copying_in: bool,
}

impl Connection {
    pub fn login(&self) -> &Arc<Login> {
        &self.login
    }

    pub fn server(&self) -> Server {
        self.server
    }

    pub fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    pub fn in_transaction(&self) -> bool {
        self.status != b'I'
    }

    /// Whether it can take a statement now.
    pub fn is_ready(&self) -> bool {
        self.unanswered == 0 && self.status != b'E' && !self.wire.is_broken()
    }

    /// Whether the connection was lost, so that the fate of its last statement is unknown.
    pub fn is_broken(&self) -> bool {
        self.wire.is_broken()
    }

    /// Limits the time that each later request may keep us waiting.
    pub fn set_query_timeout(&mut self, limit: Option<Duration>) {
        self.wire.query_timeout = limit;
    }

    /// Runs statements, and returns the rows of them all.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<Row>> {
        self.request(|out| frontend::query(sql, out)).await?;
        let mut rows = Vec::new();
        loop {
            match self.reply().await? {
                Message::DataRow(body) => rows.push(row(&body).map_err(errors::garbled)?),
                Message::CopyInResponse(_) => {
                    return Err(self.wire.abandon("it asks for COPY data"));
                }
                Message::ReadyForQuery(_) => return Ok(rows),
                _ => {}
            }
        }
    }

    /// The columns of a query, which is not run.
    pub async fn describe(&mut self, sql: &str) -> Result<Vec<Described>> {
        self.request(|out| describe(sql, out).map(|()| frontend::sync(out))).await?;
        self.description(|message| matches!(message, Message::ReadyForQuery(_))).await
    }

    /// Starts a `COPY ... TO STDOUT`. The same round trip describes the query `source`, whose
    /// tables then stay locked, so the caller can check that they are as it planned.
    pub async fn copy_out(&mut self, source: &str, copy: &str) -> Result<Vec<Described>> {
        self.request(|out| {
            describe(source, out)?;
            frontend::parse("", copy, [], out)?;
            let no_value = |(), _: &mut BytesMut| Ok(postgres_protocol::IsNull::Yes);
            frontend::bind("", "", [], [], no_value, [], out)
                .map_err(|_| std::io::Error::other("the statement cannot be bound"))?;
            frontend::execute("", 0, out).map(|()| frontend::sync(out))
        })
        .await?;
        self.description(|message| matches!(message, Message::CopyOutResponse(_))).await
    }

    /// The COPY rows that have arrived, or `None` once the statement has ended without error.
    pub async fn copy_rows(&mut self) -> Result<Option<CopyRows<'_>>> {
        while self.unanswered > 0 {
            if self.wire.next_is_copy_data().await? {
                return Ok(Some(self.wire.copy_rows()));
            }
            self.reply().await?;
        }
        Ok(None)
    }

    /// Starts a `COPY ... FROM STDIN`, inside a transaction.
    pub async fn copy_in(&mut self, sql: &str) -> Result<()> {
        self.request(|out| frontend::query(sql, out)).await?;
        self.copying_in = true;
        let started = self.description(|message| matches!(message, Message::CopyInResponse(_)));
        started.await.map(drop)
    }

    /// Waits while the server is behind, and reports an error that it has already raised.
    pub async fn copy_send(&mut self, data: Bytes) -> Result<()> {
        while futures::FutureExt::now_or_never(self.wire.next_is_copy_data()).is_some() {
            self.reply().await?;
        }
        self.wire.queue(|out| frontend::CopyData::new(data).map(|data| data.write(out)))?;
        self.wire.flush().await
    }

    /// Ends the COPY, and returns how many rows the server took.
    pub async fn copy_finish(&mut self) -> Result<u64> {
        self.wire.queue(|out| Ok(frontend::copy_done(out)))?;
        self.copying_in = false;
        self.wire.flush().await?;
        let mut rows = None;
        while self.unanswered > 0 {
            if let Message::CommandComplete(body) = self.reply().await? {
                rows = body.tag().ok().and_then(|tag| tag.strip_prefix("COPY ")?.parse().ok());
            }
        }
        rows.ok_or_else(|| self.wire.abandon("it did not confirm the COPY"))
    }

    /// Whether the server still answers.
    pub async fn ping(&mut self) -> bool {
        matches!(tokio::time::timeout(COURTESY, self.query("")).await, Ok(Ok(_)))
    }

    /// Cancels the statement that is running, if any. Returns whether the connection is still good.
    pub async fn interrupt(&mut self) -> bool {
        self.set_query_timeout(None);
        if std::mem::take(&mut self.copying_in) {
            let _ = self.wire.queue(|out| frontend::copy_fail("interrupted", out));
        }
        let stop = async {
            // A request that arrives before its statement starts is lost, so it is repeated.
            while self.unanswered > 0 {
                self.cancel_key.send().await;
                let drained = tokio::time::timeout(COURTESY / 10, self.discard_replies()).await;
                if self.wire.is_broken() || matches!(drained, Ok(Err(_))) {
                    return false;
                }
            }
            !self.wire.is_broken()
        };
        tokio::time::timeout(COURTESY, stop).await.unwrap_or(false)
    }

    /// Waits for the backend to leave, so that its successor never stands beside it.
    pub async fn close(mut self) {
        let _ = tokio::time::timeout(COURTESY, self.wire.terminate()).await;
    }

    async fn request(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>,
    ) -> Result<()> {
        self.wire.queue(write)?;
        self.unanswered += 1;
        self.wire.flush().await
    }

    /// The next message. An error is returned once the server is ready again.
    async fn reply(&mut self) -> Result<Message> {
        match self.receive().await? {
            Message::ErrorResponse(body) => {
                // After a fatal error the socket closes, and the error says more than that does.
                let _ = self.discard_replies().await;
                Err(errors::from_statement(&body))
            }
            message => Ok(message),
        }
    }

    async fn receive(&mut self) -> Result<Message> {
        let message = self.wire.receive().await?;
        match &message {
            Message::ReadyForQuery(body) => {
                self.unanswered = self.unanswered.saturating_sub(1);
                self.status = body.status();
            }
            Message::ParameterStatus(body) => match (body.name(), body.value()) {
                (Ok("server_encoding"), Ok(name)) => self.server.utf8 = name == "UTF8",
                (Ok("server_version"), Ok(version)) => {
                    let major = version.split(|c: char| !c.is_ascii_digit()).next();
                    self.server.major_version = major.and_then(|n| n.parse().ok()).unwrap_or(0);
                }
                (Ok("client_encoding"), Ok(name)) if name != "UTF8" => {
                    return Err(self.wire.abandon("client_encoding was changed from UTF8"));
                }
                _ => {}
            },
            _ => {}
        }
        Ok(message)
    }

    async fn discard_replies(&mut self) -> Result<()> {
        self.wire.flush().await?;
        while self.unanswered > 0 {
            match self.wire.next_is_copy_data().await? {
                true => self.wire.copy_rows().for_each(drop),
                false => drop(self.receive().await?),
            }
        }
        Ok(())
    }

    async fn description(&mut self, is_last: fn(&Message) -> bool) -> Result<Vec<Described>> {
        let mut columns = Vec::new();
        while self.unanswered > 0 {
            match self.reply().await? {
                Message::RowDescription(body) => {
                    columns = described(&body).map_err(errors::garbled)?;
                }
                message if is_last(&message) => return Ok(columns),
                _ => {}
            }
        }
        Err(self.wire.abandon("it did not start the COPY"))
    }
}

fn describe(sql: &str, out: &mut BytesMut) -> std::io::Result<()> {
    frontend::parse("", sql, [], out)?;
    frontend::describe(b'S', "", out)
}

fn described(body: &RowDescriptionBody) -> std::io::Result<Vec<Described>> {
    let columns = body.fields().map(|field| {
        Ok(Described {
            name: field.name().to_owned(),
            type_oid: field.type_oid(),
            type_modifier: field.type_modifier(),
            origin: (field.table_oid(), field.column_id()),
        })
    });
    columns.collect()
}

fn row(body: &DataRowBody) -> std::io::Result<Row> {
    let text = |range| body.buffer().get(range).map(|bytes| String::from_utf8_lossy(bytes).into());
    body.ranges().map(|range| Ok(range.and_then(text))).collect()
}
