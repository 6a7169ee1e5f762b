//! Rows that workers make from a query's scans. They hold connections as the scans would, so they
//! too finish into a file when they are not taken and somebody waits.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::queue;
use crate::error::{Error, Result};
use crate::postgres::scope::Scope;

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub fn relay(scope: Arc<Scope>, mut batches: Batches) -> Batches {
    let (mut output, receiver) = queue::queue();
    let (reading, finished) = (scope.flow().reading.enter(), scope.reading_finished());
    let (own, abandoned) = (Arc::clone(&scope), output.abandoned());
    tokio::spawn(async move {
        let pass_on = async {
            while let Some(batch) = batches.try_next().await? {
                output.push(batch, own.flow()).await?;
            }
            Ok(())
        };
        let outcome = tokio::select! {
            biased;
            () = abandoned => Ok(()),
            () = finished => Err(Error::internal("A scan outlived its query's reading.")),
            outcome = own.unless_cancelled(pass_on) => outcome,
        };
        output.end(outcome);
        drop(reading);
    });
    let taken = stream::try_unfold((receiver, scope), |(mut receiver, scope)| async move {
        let batch = receiver.pop().await?;
        scope.flow().batch_taken();
        Ok(batch.map(|batch| (batch, (receiver, scope))))
    });
    taken.fuse().boxed()
}
