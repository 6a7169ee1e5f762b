//! Keeps queries within `--memory-limit`.
//!
//! A quarter of the limit is for what sessions keep: cached rows, uploads and views. The rest is the
//! [`pool`] of running operators. [`bound`] puts steps that spill in place of DataFusion's: a
//! [`join`], [`sort`], [`window`] or [`exchange`]. Its groupings spill by themselves, once their
//! batches [`fit`]. What the pool refuses goes to [`spill`].

mod allocator;
mod exchange;
mod files;
mod fit;
mod given;
mod join;
mod pool;
mod sort;
mod spill;
mod step;
mod window;

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::config::{ConfigNonZeroUsize, ConfigOptions};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation, human_readable_size,
};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::StreamExt;
use futures::stream::BoxStream;

pub use self::allocator::trim_while;
use self::pool::Pool;
pub use self::spill::{Extent, Replay, SpillFile, Store, Stored, compact, size_of_rows};
pub use self::step::bounded;
pub use self::window::{Boundaries, WindowTask, window_spelling};
use crate::batch;
use crate::error::{Class, Error, Result};

type Plan = Arc<dyn ExecutionPlan>;
type Batches = BoxStream<'static, datafusion::error::Result<RecordBatch>>;

/// More sorted runs than this are merged in several passes, so that one merge leaves room for others.
const MERGED_AT_ONCE: usize = 16;

/// About what even the smallest plan takes once it is decoded.
const BYTES_PER_PLAN: usize = 2 << 10;

/// A plan is counted until this is dropped.
pub struct KeptPlan {
    _claims: [MemoryReservation; 2],
}

pub struct Memory {
    pub limit: usize,
    working: Arc<Pool>,
    kept: Arc<dyn MemoryPool>,
    /// Counts a part of `kept` again: what cannot go to disk.
    definitions: Arc<dyn MemoryPool>,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        batch::fit_to(limit);
        let kept = limit / 4;
        let working = Arc::new(Pool::new(limit - kept));
        let pool = || Arc::new(GreedyMemoryPool::new(kept));
        Self { limit, working, kept: pool(), definitions: pool() }
    }

    /// Half of the machine's memory, or of the container's. The limit does not count rows in
    /// transit, and PostgreSQL or the client may share the machine.
    pub fn default_limit() -> usize {
        let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
        let machine = read("/proc/meminfo".as_ref()).lines().find_map(|line| {
            let kib = line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?;
            kib.parse::<usize>().ok()?.checked_mul(1024)
        });
        let groups = read("/proc/self/cgroup".as_ref());
        let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
        let root = Path::new("/sys/fs/cgroup");
        let files = Path::new(own).ancestors().map(|group| root.join(group).join("memory.max"));
        let files = files.chain([root.join("memory/memory.limit_in_bytes")]);
        let container = files.filter_map(|file| read(&file).trim().parse().ok());
        container.chain(machine).min().unwrap_or(8 << 30) / 2
    }

    pub fn runtime(&self) -> Result<Arc<RuntimeEnv>> {
        let disk = DiskManagerBuilder::default()
            .with_temp_file_factory(Arc::new(files::Files))
            .with_max_spill_merge_fan_in(MERGED_AT_ONCE);
        let builder = RuntimeEnvBuilder::new().with_memory_pool(self.working.clone());
        Ok(builder.with_disk_manager_builder(disk).build_arc()?)
    }

    /// Counts the plan of a view or a cached frame, with the rows that are written into it. Rows
    /// that are cached later make way for it.
    pub fn keep_plan(&self, plan: &impl prost::Message) -> Result<KeptPlan> {
        let bytes = BYTES_PER_PLAN + plan.encoded_len();
        let claims = [MemoryConsumer::new("plans").register(&self.definitions), self.keep()];
        if claims[0].try_grow(bytes).is_err() {
            let [bytes, most] = [bytes, self.limit / 4].map(human_readable_size);
            let message = format!(
                "There is no room for a plan of {bytes}: those of temporary views and cached \
                 DataFrames may take {most}, with their createDataFrame input. Drop or unpersist \
                 some, or raise the server's --memory-limit."
            );
            return Err(Error::new(Class::Spark, "UNABLE_TO_ACQUIRE_MEMORY", message));
        }
        claims[1].grow(bytes);
        Ok(KeptPlan { _claims: claims })
    }

    /// An empty claim on the memory for cached rows and uploads.
    pub fn keep(&self) -> MemoryReservation {
        MemoryConsumer::new("kept").register(&self.kept)
    }

    pub fn used(&self) -> usize {
        self.working.reserved() + self.kept.reserved()
    }

    /// How often an operator was refused memory.
    pub fn refusals(&self) -> u64 {
        self.working.refusals()
    }
}

/// Keeps a `RepartitionExec` that [`bound`] cannot replace from deadlocking: the one with which a
/// worker's task ends. Its reader waits on the oldest file that is unfinished, though the batch that
/// it needs may be in another. With a file for each batch, none stays unfinished.
pub fn spill_batches_singly(options: &mut ConfigOptions) -> datafusion::error::Result<()> {
    options.execution.max_spill_file_size_bytes = ConfigNonZeroUsize::try_new(1)?;
    Ok(())
}

/// The same batches. The memory is given back as soon as they end.
fn holding(batches: Batches, memory: MemoryReservation) -> Batches {
    let next = |(mut batches, memory): (Batches, MemoryReservation)| async move {
        Some((batches.next().await?, (batches, memory)))
    };
    futures::stream::unfold((batches, memory), next).fuse().boxed()
}

/// Rewrites a finished plan so that it can run within this limit.
pub fn bound(
    plan: Arc<dyn ExecutionPlan>,
    limit: usize,
) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
    let bounded = plan.transform_up(|node| {
        let node = sort::as_one_partition(&node).unwrap_or(node);
        Ok(Transformed::yes(match node.downcast_ref::<SortExec>() {
            Some(sort) => sort::spilling(sort, limit),
            None => batch::sized(join::spilling(bounded(node))),
        }))
    });
    Ok(bounded?.data)
}

/// DataFusion's own node in place of one that [`bound`] has added.
pub fn unbound(node: &Arc<dyn ExecutionPlan>) -> &Arc<dyn ExecutionPlan> {
    let node = step::wrapped(node).unwrap_or(node);
    join::wrapped(node).or(batch::wrapped(node)).unwrap_or(node)
}
