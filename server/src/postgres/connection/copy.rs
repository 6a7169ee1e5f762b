//! COPY in both directions. tokio-postgres prepares the statement under a name, so behind a pooler
//! it must run inside a transaction.

use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use tokio_postgres::{CopyInSink, CopyOutStream};

use super::wire::{CopyRows, Omit};
use super::{Connection, Described};
use crate::error::{Error, Result};

/// The COPY in progress. Dropping it abandons it.
pub enum Transfer {
    Out(Pin<Box<CopyOutStream>>),
    In(Pin<Box<CopyInSink<Bytes>>>),
}

impl Connection {
    /// Starts a `COPY ... TO STDOUT`. It also describes the query `source`, whose tables then stay
    /// locked, so the caller can check that they are as it planned.
    pub async fn copy_out(&mut self, source: &str, copy: &str) -> Result<Vec<Described>> {
        self.start(&[source, copy])?;
        self.driver.wire.state().keeps_rows = true;
        let client = &self.client;
        let started = async {
            let (source, copy) = futures::join!(client.prepare(source), client.prepare(copy));
            let (_source, copy) = (source?, copy?);
            client.copy_out(&copy).await
        };
        let started = self.driver.run(started).await;
        self.copy = Some(Transfer::Out(Box::pin(self.unless_failed(started).await?)));
        self.description()
    }

    /// The COPY rows that have arrived, or `None` once the statement has ended without error.
    pub async fn copy_rows(&mut self) -> Result<Option<CopyRows<'_>>> {
        let Some(Transfer::Out(stream)) = &mut self.copy else { return Ok(None) };
        self.driver.pace().await;
        let wire = self.driver.wire.clone();
        let mut done = false;
        let more = std::future::poll_fn(|cx| {
            loop {
                // The stream yields no rows. It ends at CopyDone, and polling on tells whether an
                // error or the statement's completion, which it does not expect, comes next.
                match stream.poll_next_unpin(cx) {
                    Poll::Ready(Some(Err(error))) => {
                        let complete = done && !error.is_closed() && error.as_db_error().is_none();
                        return Poll::Ready(if complete { Ok(false) } else { Err(error) });
                    }
                    Poll::Ready(_) => done = true,
                    Poll::Pending if wire.state().has_rows() => return Poll::Ready(Ok(true)),
                    Poll::Pending => return Poll::Pending,
                }
            }
        });
        let more = self.driver.run(more).await;
        if self.unless_failed(more).await? {
            return Ok(Some(self.driver.loan.rows(&wire)));
        }
        (self.copy, self.busy) = (None, false);
        Ok(None)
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
        match self.driver.wire.state().failed {
            true => Err(Error::internal("A COPY outside a transaction failed to commit.")),
            false => Ok(rows),
        }
    }
}

fn not_copying() -> Error {
    Error::internal("No COPY is in progress.")
}
