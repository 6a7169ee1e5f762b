//! `cache()` and `persist()`. The first action that meets a cached relation computes it whole, and
//! later ones read its rows without touching the source. What memory has no room for is on disk.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use itertools::Itertools;
use parking_lot::Mutex;
use sparkgres_proto as pb;

use super::TableName;
use crate::error::Result;
use crate::memory::{KeptPlan, Memory, Replay, Store};
use crate::meter;
use crate::plan::frame::{Column, Frame};
use crate::plan::lineage::{History, Lineage, NOT_CACHED, is_not_cached};
use crate::plan::relation::numbered;
use crate::plan::resolver::Resolver;

/// No more partitions than this, or than there are cores, hold their files and buffers at once.
const READ_AT_ONCE: usize = 64;

#[derive(Default)]
pub struct Cache(Mutex<Vec<Arc<Entry>>>);

struct Entry {
    relation: pb::Relation,
    level: pb::StorageLevel,
    kept: tokio::sync::OnceCell<Kept>,
    counted: Arc<KeptPlan>,
}

struct Kept {
    columns: Vec<Column>,
    lineage: Vec<Arc<Lineage>>,
    tables: Vec<TableName>,
    /// Their columns are named by number.
    partitions: Vec<Replay>,
    _store: Store,
}

impl Cache {
    /// A relation's plan id comes first in the comparison, so most differ at once.
    fn entry(&self, relation: &pb::Relation) -> Option<Arc<Entry>> {
        self.0.lock().iter().find(|entry| entry.relation == *relation).cloned()
    }

    pub fn add(
        &self,
        relation: &pb::Relation,
        level: Option<pb::StorageLevel>,
        memory: &Memory,
    ) -> Result<()> {
        let memory_and_disk = pb::StorageLevel {
            use_disk: true,
            use_memory: true,
            use_off_heap: false,
            deserialized: true,
            replication: 1,
        };
        if self.entry(relation).is_none() {
            let level = level.unwrap_or(memory_and_disk);
            let counted = Arc::new(memory.keep_plan(relation)?);
            self.0.lock().push(Arc::new(Entry {
                relation: relation.clone(),
                level,
                kept: Default::default(),
                counted,
            }));
        }
        Ok(())
    }

    pub fn level(&self, relation: &pb::Relation) -> Option<pb::StorageLevel> {
        self.entry(relation).map(|entry| entry.level)
    }

    pub fn remove(&self, relation: &pb::Relation) {
        self.0.lock().retain(|entry| entry.relation != *relation);
    }

    /// Frees the relation's rows, but keeps it marked to be cached.
    pub fn refresh(&self, relation: &pb::Relation) {
        if let Some(entry) = self.0.lock().iter_mut().find(|entry| entry.relation == *relation) {
            let (relation, counted) = (relation.clone(), entry.counted.clone());
            *entry =
                Arc::new(Entry { relation, level: entry.level, kept: Default::default(), counted });
        }
    }

    /// The same, for every relation whose rows came from this table.
    pub(super) fn refresh_readers(&self, table: &TableName) {
        let reads =
            |entry: &&Arc<Entry>| entry.kept.get().is_some_and(|k| k.tables.contains(table));
        let readers = self.0.lock().iter().filter(reads).cloned().collect_vec();
        readers.iter().for_each(|entry| self.refresh(&entry.relation));
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl Resolver<'_> {
    /// The relation's cached rows if it has them, and otherwise what `resolve` gives.
    pub fn cached_or(
        &self,
        relation: &pb::Relation,
        resolve: impl FnOnce() -> Result<Frame>,
    ) -> Result<Frame> {
        let Some(entry) = self.session.cache.entry(relation) else { return resolve() };
        if let Some(left) = self.caches_to_skip.get().checked_sub(1) {
            self.caches_to_skip.set(left);
            return resolve();
        }
        if let Some(kept) = entry.kept.get() {
            return self.reuse(kept);
        }
        let tables_before = self.tables_used.borrow().len();
        let frame = resolve()?;
        if !self.runs || frame.plan.contains_outer_reference() {
            return Ok(frame);
        }
        let streams = self.run_partitions(&frame)?;
        let tables = self.tables_used.borrow().iter().skip(tables_before).cloned().collect();
        let keep = || async {
            let schema = numbered(&frame.fields());
            let store = Mutex::new(Store::new(self.session.engine.memory.keep()));
            let mut reads = Vec::new();
            for (number, batches) in streams.into_iter().enumerate() {
                let read = read(batches, &schema, &store, entry.level.use_memory);
                reads.push(read.map_ok(move |replay| (number, replay)).boxed());
            }
            let at_once = READ_AT_ONCE.max(self.state().config().target_partitions());
            let mut read: Vec<_> =
                stream::iter(reads).buffer_unordered(at_once).try_collect().await?;
            read.sort_by_key(|(number, _)| *number);
            let partitions = read.into_iter().map(|(_, replay)| replay).collect();
            let Frame { columns, lineage, .. } = frame;
            let kept = Kept { columns, lineage, tables, partitions, _store: store.into_inner() };
            Ok::<_, crate::error::Error>(kept)
        };
        self.reuse(self.wait(meter::inherit(entry.kept.get_or_try_init(keep)))?)
    }

    /// A filter or sort may name a column that a cached frame beneath it left out. As in Spark, that
    /// frame is then computed again.
    pub fn past_caches(&self, resolve: impl Fn() -> Result<Frame>) -> Result<Frame> {
        let (mut frame, mut count) = (resolve(), 0);
        while frame.as_ref().is_err_and(is_not_cached) && count < self.session.cache.0.lock().len()
        {
            count += 1;
            self.caches_to_skip.set(count);
            frame = resolve();
            self.caches_to_skip.set(0);
        }
        frame
    }

    /// Column ids belong to one request, so each use gives the kept columns new ones.
    fn reuse(&self, kept: &Kept) -> Result<Frame> {
        self.tables_used.borrow_mut().extend(kept.tables.iter().cloned());
        let fields = kept.columns.iter().map(|column| column.field.clone()).collect();
        let mut frame = self.stored_rows("cache", fields, &kept.partitions)?;
        let mut ids = HashMap::new();
        for (new, old) in frame.columns.iter_mut().zip(&kept.columns) {
            new.qualifier = old.qualifier.clone();
            new.id = ids.entry(old.id.clone()).or_insert(new.id.clone()).clone();
        }
        frame.lineage = kept.lineage.iter().map(|node| renumber(node, &ids)).collect();
        Ok(frame)
    }
}

async fn read(
    mut stream: BoxStream<'static, Result<RecordBatch>>,
    schema: &SchemaRef,
    store: &Mutex<Store>,
    use_memory: bool,
) -> Result<Replay> {
    let mut batches = Vec::new();
    while let Some(batch) = stream.try_next().await? {
        let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let batch =
            RecordBatch::try_new_with_options(schema.clone(), batch.columns().into(), &rows)?;
        batches.push(match use_memory {
            true => store.lock().add(batch)?,
            false => store.lock().add_to_disk(&batch)?,
        });
    }
    Ok(Replay { schema: schema.clone(), batches: batches.into() })
}

#[recursive::recursive]
fn renumber(node: &Lineage, ids: &HashMap<Arc<str>, Arc<str>>) -> Arc<Lineage> {
    let id = |old: &Arc<str>| {
        ids.get(old).cloned().unwrap_or_else(|| format!("{old}{NOT_CACHED}").into())
    };
    let column = |old: &Column| Column { id: id(&old.id), ..old.clone() };
    let made = node.history.made.iter().map(|(old, by)| (id(old), *by));
    Arc::new(Lineage {
        plan_id: node.plan_id,
        columns: node.columns.iter().map(column).collect(),
        hidden: Vec::new(),
        inputs: node.inputs.iter().map(|input| renumber(input, ids)).collect(),
        transparent: node.transparent,
        history: History {
            calls: node.history.calls.clone(),
            made: made.collect(),
            replaced: node.history.replaced.iter().map(|(old, by)| (column(old), *by)).collect(),
        },
    })
}
