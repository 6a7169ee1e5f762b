//! COPY in both directions. Each takes several exchanges, so behind a pooler it must run inside a
//! transaction.

use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use futures::future::OptionFuture;
use futures::{SinkExt, StreamExt, TryStreamExt};
use postgres_types::Type;
use tokio_postgres::{CopyInSink, RowStream, SimpleQueryStream, Statement};

use super::wire::{CopyRows, Omit};
use super::{Connection, Described, Row, text_rows};
use crate::error::{Error, Result};

/// The COPY in progress. Dropping it abandons it.
pub enum Transfer {
    Out {
        copy: Pin<Box<RowStream>>,
        sequel: Pin<Box<SimpleQueryStream>>,
        /// Dropping it sends a message. A backend that dies with one unread resets the socket,
        /// and its last error is lost.
        _source: Statement,
    },
    In(Pin<Box<CopyInSink<Bytes>>>),
}

impl Connection {
    /// Starts a `COPY ... TO STDOUT`. In the same round trip it describes the query `source`, whose
    /// tables then stay locked, so the caller can check that they are as it planned; and it queues
    /// a `sequel`, whose rows [`copy_end`](Self::copy_end) returns. A `prelude` runs before all.
    pub async fn copy_out(
        &mut self,
        prelude: Option<&str>,
        source: &str,
        copy: &str,
        sequel: &str,
    ) -> Result<Vec<Described>> {
        self.start(&[source, copy])?;
        self.driver.wire.state().keeps_rows = true;
        self.session.notifies |= self.behind_pooler && copy.to_lowercase().contains("pg_notify");
        let client = &self.client;
        let started = async {
            let (prelude, source, copy, sequel) = futures::join!(
                OptionFuture::from(prelude.map(|sql| client.batch_execute(sql))),
                client.prepare(source),
                client.query_typed_raw(copy, std::iter::empty::<(i32, Type)>()),
                client.simple_query_raw(sequel),
            );
            prelude.transpose()?;
            let (_source, copy) = (source?, Box::pin(copy?));
            Ok(Transfer::Out { copy, sequel: Box::pin(sequel?), _source })
        };
        let started = self.driver.run(started).await;
        self.copy = Some(self.unless_failed(started).await?);
        self.description()
    }

    /// The COPY rows that have arrived, or `None` once the statement has ended without error.
    pub async fn copy_rows(&mut self) -> Result<Option<CopyRows<'_>>> {
        let Some(Transfer::Out { copy, .. }) = &mut self.copy else { return Err(not_copying()) };
        self.driver.pace().await;
        let wire = self.driver.wire.clone();
        let more = std::future::poll_fn(|cx| match copy.poll_next_unpin(cx) {
            Poll::Ready(end) => Poll::Ready(end.transpose().map(|_| false)),
            Poll::Pending if wire.state().has_rows() => Poll::Ready(Ok(true)),
            Poll::Pending => Poll::Pending,
        });
        let more = self.driver.run(more).await;
        Ok(self.unless_failed(more).await?.then(|| self.driver.row_buffer.rows(&wire)))
    }

    /// Follows the last rows of a COPY, and returns those of its sequel.
    pub async fn copy_end(&mut self) -> Result<Vec<Row>> {
        let mut messages = Vec::new();
        if let Some(Transfer::Out { sequel, .. }) = self.copy.take() {
            let answer = self.driver.run(sequel.try_collect()).await;
            messages = self.unless_failed(answer).await?;
        }
        self.busy = false;
        text_rows(&messages)
    }

    /// Starts a `COPY ... FROM STDIN`.
    pub async fn copy_in(&mut self, sql: &str) -> Result<()> {
        self.start(&[sql])?;
        let (client, wire) = (&self.client, self.driver.wire.clone());
        let started = async {
            let statement = client.prepare(sql).await?;
            wire.state().omit = Some(Omit::Sync);
            client.copy_in(&statement).await
        };
        let started = self.driver.run(started).await;
        self.copy = Some(Transfer::In(Box::pin(self.unless_failed(started).await?)));
        Ok(())
    }

    /// Waits while the server is behind, and reports an error that it has already raised.
    pub async fn copy_send(&mut self, data: Bytes) -> Result<()> {
        let Some(Transfer::In(sink)) = &mut self.copy else { return Err(not_copying()) };
        let sent = self.driver.run(sink.send(data)).await;
        self.driver.flush();
        if self.driver.wire.state().failed {
            // The server's error comes out at the end.
            self.copy_finish().await?;
        }
        self.unless_failed(sent).await
    }

    /// Ends the COPY, and returns how many rows the server took.
    pub async fn copy_finish(&mut self) -> Result<u64> {
        let Some(Transfer::In(mut sink)) = self.copy.take() else { return Err(not_copying()) };
        let rows = self.driver.run(sink.as_mut().finish()).await;
        drop(sink);
        let rows = self.unless_failed(rows).await?;
        self.settle().await?;
        if !self.driver.wire.state().failed {
            return Ok(rows);
        }
        // The error may be the last word of a backend that was killed just after its answer.
        self.settle().await?;
        Err(Error::internal("A COPY outside a transaction failed to commit."))
    }
}

fn not_copying() -> Error {
    Error::internal("No COPY is in progress.")
}
