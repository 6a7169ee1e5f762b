//! A SELECT whose rows are read in bulk. It costs a backend less than `COPY ... TO STDOUT`, which
//! copies each row once more and has one format for all columns.

use std::pin::Pin;
use std::task::Poll;

use futures::future::OptionFuture;
use futures::{StreamExt, TryStreamExt};
use postgres_types::Type;
use tokio_postgres::{RowStream, SimpleQueryStream, Statement};

use super::wire::DataRows;
use super::{Connection, Described, Row, Transfer, text_rows};
use crate::error::{Error, Result};
use crate::postgres::codec::WireFormat;

/// What is sent in one round trip, in this order. Behind a pooler it must be in a transaction.
pub struct Pipeline<'a> {
    pub setup: Option<&'a str>,
    /// A query that is only described. Its tables then stay locked, so the caller can check that
    /// they are as it planned.
    pub described: &'a str,
    pub check_before: Option<&'a str>,
    pub select: &'a str,
    /// One for each column of the `select`.
    pub formats: &'a [WireFormat],
    pub check_after: &'a str,
}

pub struct Selection {
    /// Gives only the end or an error, for the rows stay in the wire.
    outcome: Pin<Box<RowStream>>,
    check_after: Pin<Box<SimpleQueryStream>>,
    /// Dropping it sends a message. A backend that dies with one unread resets the socket, and its
    /// last error is lost.
    _described: Statement,
}

impl Connection {
    /// Returns the description, and the rows of `check_before`.
    pub async fn start_select(&mut self, sent: Pipeline<'_>) -> Result<(Vec<Described>, Vec<Row>)> {
        self.start(&[sent.described, sent.select])?;
        self.driver.wire.state().expect_rows(sent.formats);
        self.session.notifies |=
            self.behind_pooler && sent.select.to_lowercase().contains("pg_notify");
        let client = &self.client;
        let started = async {
            let (setup, described, checked, outcome, check_after) = futures::join!(
                OptionFuture::from(sent.setup.map(|sql| client.batch_execute(sql))),
                client.prepare(sent.described),
                OptionFuture::from(sent.check_before.map(|sql| client.simple_query(sql))),
                client.query_typed_raw(sent.select, std::iter::empty::<(i32, Type)>()),
                client.simple_query_raw(sent.check_after),
            );
            setup.transpose()?;
            let (_described, checked) = (described?, checked.transpose()?.unwrap_or_default());
            let (outcome, check_after) = (Box::pin(outcome?), Box::pin(check_after?));
            Ok((Selection { outcome, check_after, _described }, checked))
        };
        let started = self.driver.run(started).await;
        let (selection, checked) = self.unless_failed(started).await?;
        self.transfer = Some(Transfer::Select(selection));
        Ok((self.description()?, text_rows(&checked)?))
    }

    /// The rows that have arrived, or `None` once the statement has ended without error.
    pub async fn selected_rows(&mut self) -> Result<Option<DataRows<'_>>> {
        let Some(Transfer::Select(Selection { outcome, .. })) = &mut self.transfer else {
            return Err(Error::internal("No SELECT is in progress."));
        };
        self.driver.pace().await;
        let wire = self.driver.wire.clone();
        let more = std::future::poll_fn(|cx| match outcome.poll_next_unpin(cx) {
            Poll::Ready(end) => Poll::Ready(end.transpose().map(|_| false)),
            Poll::Pending if wire.state().has_rows() => Poll::Ready(Ok(true)),
            Poll::Pending => Poll::Pending,
        });
        let more = self.driver.run(more).await;
        Ok(self.unless_failed(more).await?.then(|| self.driver.row_buffer.rows(&wire)))
    }

    /// Follows the last rows, and returns those of `check_after`.
    pub async fn end_select(&mut self) -> Result<Vec<Row>> {
        let mut messages = Vec::new();
        if let Some(Transfer::Select(Selection { check_after, .. })) = self.transfer.take() {
            let answer = self.driver.run(check_after.try_collect()).await;
            messages = self.unless_failed(answer).await?;
        }
        self.busy = false;
        text_rows(&messages)
    }
}
