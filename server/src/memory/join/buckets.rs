//! One side of a join, on disk, divided so that rows with equal keys are in the same bucket.

use arrow::array::{RecordBatch, UInt64Array};
use arrow::compute::take_record_batch;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalExprRef;
use futures::TryStreamExt;

use crate::memory::{SpillFile, Stored};

/// A prime, so that it divides keys that were dealt to partitions by their hash.
const COUNT: usize = 17;
/// Any seed but those of DataFusion's shuffle and hash table.
const SEED: u64 = 0x5eed_b0c4e7;

pub struct Buckets {
    pub buckets: Vec<Vec<Stored>>,
    keys: Vec<PhysicalExprRef>,
    file: SpillFile,
}

impl Buckets {
    pub fn new(keys: Vec<PhysicalExprRef>) -> Self {
        let count = if keys.is_empty() { 1 } else { COUNT };
        Self { buckets: vec![Vec::new(); count], keys, file: SpillFile::default() }
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        if let [only] = &mut self.buckets[..] {
            only.push(self.file.store(batch)?);
            return Ok(());
        }
        let keys = self.keys.iter().map(|key| key.evaluate(batch)?.into_array(batch.num_rows()));
        let keys: Vec<_> = keys.collect::<Result<_>>()?;
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(&keys, &RandomState::with_seed(SEED), &mut hashes)?;
        let mut rows = vec![Vec::new(); self.buckets.len()];
        for (row, hash) in (0..).zip(hashes) {
            rows[(hash % self.buckets.len() as u64) as usize].push(row);
        }
        for (bucket, rows) in self.buckets.iter_mut().zip(rows) {
            if !rows.is_empty() {
                bucket.push(self.file.store(&take_record_batch(batch, &UInt64Array::from(rows))?)?);
            }
        }
        Ok(())
    }

    pub async fn add_all(&mut self, mut batches: SendableRecordBatchStream) -> Result<()> {
        while let Some(batch) = batches.try_next().await? {
            self.add(&batch)?;
        }
        Ok(())
    }
}
