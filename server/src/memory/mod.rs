//! Keeps queries within `--memory-limit`.
//!
//! A quarter of the limit is for what sessions keep: cached rows and uploads. The rest is the
//! [`pool`] of running operators. DataFusion's sorts and aggregates spill by themselves when the
//! pool refuses them, and [`join`] teaches its joins to. What does not fit goes to [`spill`].

mod allocator;
mod join;
mod pool;
mod sort;
mod spill;

use std::path::Path;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryPool, MemoryReservation,
};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

pub use self::allocator::trim_while;
use self::pool::Pool;
pub use self::spill::{Extent, Replay, SpillFile, Stored, size_of_rows};
use crate::batch;
use crate::error::Result;

/// More sorted runs than this are merged in several passes, so that one merge leaves room for others.
const MERGED_AT_ONCE: usize = 16;

pub struct Memory {
    pub limit: usize,
    working: Arc<Pool>,
    kept: Arc<dyn MemoryPool>,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        batch::fit_to(limit);
        let kept = limit / 4;
        let working = Arc::new(Pool::new(limit - kept));
        Self { limit, working, kept: Arc::new(GreedyMemoryPool::new(kept)) }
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

    pub fn runtime(&self, options: &mut ConfigOptions) -> Result<Arc<RuntimeEnv>> {
        // Each partition of a sort sets this much aside before it has seen a row.
        let execution = &mut options.execution;
        let share = self.limit / 64 / execution.target_partitions.max(1);
        execution.sort_spill_reservation_bytes = execution.sort_spill_reservation_bytes.min(share);
        let builder = RuntimeEnvBuilder::new()
            .with_memory_pool(self.working.clone())
            .with_temp_file_path(tempfile::env::temp_dir())
            .with_max_temp_directory_size(u64::MAX)
            .with_max_spill_merge_fan_in(MERGED_AT_ONCE);
        Ok(builder.build_arc()?)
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

/// Rewrites a finished plan so that it can run within this limit.
pub fn bound(
    plan: Arc<dyn ExecutionPlan>,
    limit: usize,
) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
    let bounded = plan.transform_up(|node| {
        Ok(Transformed::yes(match node.downcast_ref::<SortExec>() {
            Some(sort) => sort::spilling(sort, limit),
            None => batch::sized(join::spilling(node)),
        }))
    });
    Ok(bounded?.data)
}

/// DataFusion's own node in place of one that [`bound`] has added.
pub fn unbound(node: &Arc<dyn ExecutionPlan>) -> &Arc<dyn ExecutionPlan> {
    let node = sort::wrapped(node).unwrap_or(node);
    join::wrapped(node).or(batch::wrapped(node)).unwrap_or(node)
}
