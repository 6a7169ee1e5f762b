//! A sort with a limit. DataFusion keeps only the best rows, which is quick but cannot spill. So it
//! gets the rows only while they are narrow, and a whole sort takes over from its result.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::error::Result;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::Sorter;
use crate::memory::given::over;
use crate::memory::pool::batch_bytes;
use crate::memory::{Batches, size_of_rows};

/// The best rows may take as much as this many batches.
const MOST_BATCHES: usize = 24;

pub(super) async fn best(sorter: Sorter, input: Batches, limit: usize) -> Result<Batches> {
    let widest = MOST_BATCHES * batch_bytes(&sorter.context) / limit.max(1);
    let is_wide = move |batch: &RecordBatch| size_of_rows(batch) / batch.num_rows().max(1) > widest;
    let rest = Arc::new(Mutex::new(None::<Batches>));
    let narrow = stream::unfold((input, rest.clone()), move |(mut input, rest)| async move {
        match input.next().await? {
            Ok(batch) if is_wide(&batch) => {
                *rest.lock() = Some(stream::iter([Ok(batch)]).chain(input).boxed());
                None
            }
            next => Some((next, (input, rest))),
        }
    });
    let step = over(Arc::new(sorter.step.clone()), [(sorter.part, narrow.fuse().boxed())])?;
    let found: Vec<_> = step.execute(sorter.part, sorter.context.clone())?.collect().await;
    let (found, rest) = (stream::iter(found), rest.lock().take());
    match rest {
        Some(rest) => sorter.sort(found.chain(rest).boxed()).await,
        None => Ok(found.boxed()),
    }
}
