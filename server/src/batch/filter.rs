//! A filter that gathers the rows that pass into batches by their bytes as well as their number.

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::{BatchCoalescer, filter_record_batch};
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::{ROWS, size, slices, target_bytes};

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub fn run(filter: &FilterExec, input: SendableRecordBatchStream) -> Batches {
    let projection = filter.projection().clone();
    let passing = slices::evaluate(input, vec![filter.predicate().clone()]).map(move |tested| {
        let (batch, tests) = tested?;
        let wanted = projection.as_ref().map(|columns| batch.project(columns)).transpose()?;
        Ok(filter_record_batch(&wanted.unwrap_or(batch), tests[0].as_boolean())?)
    });
    let gathered = BatchCoalescer::new(filter.schema(), ROWS);
    let gatherer = Gatherer {
        input: Some(passing.boxed()),
        gathered: gathered.with_biggest_coalesce_batch_size(Some(ROWS / 2)),
        bytes: 0,
        wanted: filter.fetch().unwrap_or(usize::MAX),
    };
    stream::try_unfold(gatherer, Gatherer::next).boxed()
}

struct Gatherer {
    /// Is dropped as soon as no more of it is wanted.
    input: Option<Batches>,
    gathered: BatchCoalescer,
    bytes: usize,
    wanted: usize,
}

impl Gatherer {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        loop {
            if let Some(batch) = self.gathered.next_completed_batch() {
                self.bytes = 0;
                return Ok(Some((batch, self)));
            }
            let Some(input) = &mut self.input else { return Ok(None) };
            match input.try_next().await? {
                Some(mut batch) => {
                    if batch.num_rows() > self.wanted {
                        batch = batch.slice(0, self.wanted);
                    }
                    self.wanted -= batch.num_rows();
                    self.bytes += size::of_all(batch.columns());
                    self.gathered.push_batch(batch)?;
                }
                None => self.wanted = 0,
            }
            if self.wanted == 0 {
                self.input = None;
            }
            if self.wanted == 0 || self.bytes >= target_bytes() {
                self.gathered.finish_buffered_batch()?;
            }
        }
    }
}
