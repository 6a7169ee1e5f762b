//! Joins small batches, because each response has a fixed cost in the client.

use std::time::Duration;

use arrow::array::{Array, RecordBatch};
use arrow::compute::concat_batches;
use futures::stream::{BoxStream, Fuse};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout_at};

use crate::error::Result;

/// A batch of this size is not worth the copy that joining takes.
const LARGE_BYTES: usize = 512 << 10;
const TARGET_BYTES: usize = 1 << 20;
/// How long rows wait for company.
const LINGER: Duration = Duration::from_millis(100);

pub struct Regrouped {
    batches: Fuse<BoxStream<'static, Result<RecordBatch>>>,
    /// A large batch that ended the previous group.
    held: Option<RecordBatch>,
}

impl Regrouped {
    pub fn new(batches: BoxStream<'static, Result<RecordBatch>>) -> Self {
        let with_rows = batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        Self { batches: with_rows.boxed().fuse(), held: None }
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(large) = self.held.take() {
            return Ok(Some(large));
        }
        let Some(first) = self.batches.try_next().await? else { return Ok(None) };
        let mut bytes = size(&first)?;
        if bytes >= LARGE_BYTES {
            return Ok(Some(first));
        }
        let deadline = Instant::now() + LINGER;
        let mut rest = Vec::new();
        while bytes < TARGET_BYTES && Instant::now() < deadline {
            let Ok(Some(batch)) = timeout_at(deadline, self.batches.next()).await else { break };
            let batch = batch?;
            let size = size(&batch)?;
            if size >= LARGE_BYTES {
                self.held = Some(batch);
                break;
            }
            bytes += size;
            rest.push(batch);
        }
        if rest.is_empty() {
            return Ok(Some(first));
        }
        Ok(Some(concat_batches(first.schema_ref(), std::iter::once(&first).chain(&rest))?))
    }
}

/// Each row counts for a byte, so that rows without data add up too.
fn size(batch: &RecordBatch) -> Result<usize> {
    let columns = batch.columns().iter().map(|column| column.to_data().get_slice_memory_size());
    Ok(batch.num_rows() + columns.sum::<Result<usize, _>>()?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Int64Array};
    use futures::stream;

    use super::*;

    fn batch(rows: usize) -> Result<RecordBatch> {
        let column: ArrayRef = Arc::new(Int64Array::from(vec![0; rows]));
        Ok(RecordBatch::try_from_iter([("n", column)])?)
    }

    #[tokio::test]
    async fn rows_go_out_while_the_source_is_silent() {
        let source = stream::iter([batch(1)]).chain(stream::pending());
        let first = Regrouped::new(source.boxed()).next().await.unwrap();
        assert_eq!(first.unwrap().num_rows(), 1);
    }

    #[tokio::test]
    async fn a_large_batch_keeps_its_place_and_is_not_joined() {
        let source = stream::iter([1, 0, 200_000, 2].map(batch));
        let mut batches = Regrouped::new(source.boxed());
        let mut sizes = Vec::new();
        while let Some(batch) = batches.next().await.unwrap() {
            sizes.push(batch.num_rows());
        }
        assert_eq!(sizes, [1, 200_000, 2]);
    }
}
