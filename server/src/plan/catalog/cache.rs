//! `cache()` and `persist()`. The first action that meets a cached relation computes it whole, and
//! later ones read its rows without touching the source.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use parking_lot::Mutex;
use sparkgres_proto as pb;

use crate::error::Result;
use crate::plan::frame::{Column, Frame};
use crate::plan::lineage::Lineage;
use crate::plan::resolver::Resolver;

#[derive(Default)]
pub struct Cache(Mutex<Vec<Arc<Entry>>>);

struct Entry {
    relation: pb::Relation,
    level: pb::StorageLevel,
    kept: tokio::sync::OnceCell<Kept>,
}

struct Kept {
    columns: Vec<Column>,
    lineage: Vec<Arc<Lineage>>,
    partitions: Vec<Vec<RecordBatch>>,
}

impl Cache {
    /// A relation's plan id comes first in the comparison, so most differ at once.
    fn entry(&self, relation: &pb::Relation) -> Option<Arc<Entry>> {
        self.0.lock().iter().find(|entry| entry.relation == *relation).cloned()
    }

    pub fn add(&self, relation: &pb::Relation, level: Option<pb::StorageLevel>) {
        let memory_and_disk = pb::StorageLevel {
            use_disk: true,
            use_memory: true,
            use_off_heap: false,
            deserialized: true,
            replication: 1,
        };
        if self.entry(relation).is_none() {
            let level = level.unwrap_or(memory_and_disk);
            self.0.lock().push(Arc::new(Entry {
                relation: relation.clone(),
                level,
                kept: Default::default(),
            }));
        }
    }

    pub fn level(&self, relation: &pb::Relation) -> Option<pb::StorageLevel> {
        self.entry(relation).map(|entry| entry.level)
    }

    pub fn remove(&self, relation: &pb::Relation) {
        self.0.lock().retain(|entry| entry.relation != *relation);
    }

    /// Frees the relation's rows, but keeps it marked to be cached.
    pub fn refresh(&self, relation: &pb::Relation) {
        if let Some(level) = self.level(relation) {
            self.remove(relation);
            self.add(relation, Some(level));
        }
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
        if let Some(kept) = entry.kept.get() {
            return self.reuse(kept);
        }
        let frame = resolve()?;
        if !self.runs || frame.plan.contains_outer_reference() {
            return Ok(frame);
        }
        let streams = self.run_partitions(&frame)?;
        let keep = || async {
            let partitions =
                futures::future::try_join_all(streams.into_iter().map(TryStreamExt::try_collect))
                    .await?;
            Ok::<_, crate::error::Error>(Kept {
                columns: frame.columns,
                lineage: frame.lineage,
                partitions,
            })
        };
        self.reuse(self.wait(entry.kept.get_or_try_init(keep))?)
    }

    /// Column ids belong to one request, so each use gives the kept columns new ones.
    fn reuse(&self, kept: &Kept) -> Result<Frame> {
        let batch = |batch: &RecordBatch| (batch.columns().to_vec(), batch.num_rows());
        let partitions =
            kept.partitions.iter().map(|part| part.iter().map(batch).collect()).collect();
        let mut frame =
            self.in_memory(kept.columns.iter().map(|c| c.field.clone()).collect(), partitions)?;
        let mut ids = HashMap::new();
        for (new, old) in frame.columns.iter_mut().zip(&kept.columns) {
            new.qualifier = old.qualifier.clone();
            new.id = ids.entry(old.id.clone()).or_insert(new.id.clone()).clone();
        }
        frame.lineage = kept.lineage.iter().map(|node| renumber(node, &ids)).collect();
        Ok(frame)
    }
}

#[recursive::recursive]
fn renumber(node: &Lineage, ids: &HashMap<Arc<str>, Arc<str>>) -> Arc<Lineage> {
    let column = |old: &Column| Some(Column { id: ids.get(&old.id)?.clone(), ..old.clone() });
    Arc::new(Lineage {
        plan_id: node.plan_id,
        columns: node.columns.iter().filter_map(column).collect(),
        hidden: Vec::new(),
        inputs: node.inputs.iter().map(|input| renumber(input, ids)).collect(),
        transparent: node.transparent,
    })
}
