//! Rows for which there is room to build a hash table.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream;
use parking_lot::Mutex;

use super::Plan;
use crate::memory::Stored;

/// The most that a row takes in DataFusion's hash table.
const TABLE_BYTES_PER_ROW: usize = 44;

pub struct Held {
    pub batches: Vec<Stored>,
    reservation: MemoryReservation,
}

impl Held {
    pub fn new(context: &TaskContext) -> Self {
        let consumer = MemoryConsumer::new("A join").with_can_spill(true);
        Self { batches: Vec::new(), reservation: consumer.register(context.memory_pool()) }
    }

    /// Takes the batch if there is room for it, for the copy that the join makes and for the table.
    pub fn add(&mut self, batch: &Stored) -> bool {
        let bytes = 2 * batch.bytes() + TABLE_BYTES_PER_ROW * batch.rows();
        let fits = self.reservation.try_grow(bytes).is_ok();
        self.batches.extend(fits.then(|| batch.clone()));
        fits
    }

    /// As many of the first batches as fit, but at least one, so that each call gets further.
    pub fn first_of(batches: &[Stored], context: &TaskContext) -> Self {
        let mut held = Self::new(context);
        if batches.iter().take_while(|batch| held.add(batch)).count() == 0 {
            held.batches.extend(batches.first().cloned());
        }
        held
    }

    /// Gives the memory up batch by batch, as the join claims it for itself.
    pub fn stream(self, schema: &SchemaRef) -> SendableRecordBatchStream {
        let Self { batches, reservation } = self;
        let batches = batches.into_iter().map(move |batch| {
            reservation.shrink(reservation.size().min(2 * batch.bytes()));
            Ok(batch.load()?)
        });
        Box::pin(RecordBatchStreamAdapter::new(schema.clone(), stream::iter(batches)))
    }
}

/// A plan whose partitions are these streams. It can run only once.
pub fn source(
    schema: &SchemaRef,
    streams: impl IntoIterator<Item = SendableRecordBatchStream>,
) -> Result<Plan> {
    let once = |stream| Arc::new(Once(schema.clone(), Mutex::new(Some(stream)))) as _;
    let partitions = streams.into_iter().map(once).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema.clone(), partitions, None, [], false, None)?))
}

struct Once(SchemaRef, Mutex<Option<SendableRecordBatchStream>>);

impl PartitionStream for Once {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.1.lock().take().unwrap_or_else(|| {
            // A nested-loop join starts again if another query has taken the memory meant for it.
            let message = "a join found no room within the server's --memory-limit.";
            let error = DataFusionError::ResourcesExhausted(message.into());
            Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), stream::iter([Err(error)])))
        })
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Once")
    }
}
