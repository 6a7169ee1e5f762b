//! `COPY ... FROM STDIN`. It takes several exchanges, so behind a pooler it must run inside a
//! transaction.

use bytes::Bytes;
use futures::SinkExt;

use super::wire::Omit;
use super::{Connection, Transfer};
use crate::error::{Error, Result};

impl Connection {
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
        self.transfer = Some(Transfer::Copy(Box::pin(self.unless_failed(started).await?)));
        Ok(())
    }

    /// Waits while the server is behind, and reports an error that it has already raised.
    pub async fn copy_send(&mut self, data: Bytes) -> Result<()> {
        let Some(Transfer::Copy(sink)) = &mut self.transfer else { return Err(not_copying()) };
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
        let Some(Transfer::Copy(mut sink)) = self.transfer.take() else {
            return Err(not_copying());
        };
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
