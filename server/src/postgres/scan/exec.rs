//! The scan as a DataFusion execution plan, and what `explain()` shows of it.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use parking_lot::Mutex;

use super::queue::Receiver;
use super::reader::{Readers, Scan};
use crate::error::Error;
use crate::postgres::scope::Deferred;

/// Of more statements than this, `explain()` shows the first ones and the last.
const SHOWN_STATEMENTS: usize = 8;

pub struct ScanExec {
    scan: Arc<Scan>,
    estimated_rows: Option<usize>,
    properties: Arc<PlanProperties>,
    /// The latest execution, and the partitions that it has given out.
    run: Mutex<(Arc<Run>, Vec<bool>)>,
}

/// One execution of all partitions. A reader starts when its stream is first polled, or earlier if
/// the query has to finish with its connections.
struct Run {
    readers: Arc<Readers>,
    partitions: Mutex<Vec<Stage>>,
}

enum Stage {
    Planned,
    Started(Receiver),
    Taken,
}

impl Run {
    fn new(scan: &Arc<Scan>) -> (Arc<Self>, Vec<bool>) {
        let count = scan.split.partitions();
        let partitions = Mutex::new((0..count).map(|_| Stage::Planned).collect());
        let run = Arc::new(Self { readers: Readers::new(Arc::clone(scan)), partitions });
        scan.source.scope.flow().defer(Arc::<Self>::downgrade(&run));
        (run, vec![false; count])
    }

    fn take(&self, partition: usize) -> Receiver {
        let mut partitions = self.partitions.lock();
        match partitions.get_mut(partition).map(|stage| std::mem::replace(stage, Stage::Taken)) {
            Some(Stage::Started(receiver)) => receiver,
            _ => self.readers.spawn(partition),
        }
    }
}

impl Deferred for Run {
    fn start(&self) {
        for (partition, stage) in self.partitions.lock().iter_mut().enumerate() {
            if matches!(stage, Stage::Planned) {
                *stage = Stage::Started(self.readers.spawn(partition));
            }
        }
    }
}

impl ScanExec {
    pub fn new(scan: Scan, estimated_rows: Option<usize>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&scan.schema)),
            Partitioning::UnknownPartitioning(scan.split.partitions()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        let scan = Arc::new(scan);
        Self { run: Mutex::new(Run::new(&scan)), scan, estimated_rows, properties }
    }

    /// A partition that is asked for again begins a new execution, with every page range to read.
    fn claim(&self, partition: usize) -> Option<Arc<Run>> {
        let mut current = self.run.lock();
        if *current.1.get(partition)? {
            *current = Run::new(&self.scan);
        }
        *current.1.get_mut(partition)? = true;
        Some(Arc::clone(&current.0))
    }
}

impl fmt::Debug for ScanExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for ScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scan { source, split, .. } = &*self.scan;
        write!(f, "{}: {}, split: {split}", self.name(), source.options.login.address)?;
        let last = split.pieces().saturating_sub(1);
        for piece in 0..last.min(SHOWN_STATEMENTS - 1) {
            write!(f, "\n      {}", self.scan.statement(piece))?;
        }
        if last >= SHOWN_STATEMENTS {
            write!(f, "\n      ... {} more", last + 1 - SHOWN_STATEMENTS)?;
        }
        write!(f, "\n      {}", self.scan.statement(last))
    }
}

impl ExecutionPlan for ScanExec {
    fn name(&self) -> &str {
        "PostgresScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let run = self
            .claim(partition)
            .ok_or_else(|| Error::internal("A scan has no such partition."))?;
        let state = (run, Arc::clone(&self.scan.source.scope), None);
        let batches =
            futures::stream::try_unfold(state, move |(run, scope, receiver)| async move {
                let mut receiver: Receiver = receiver.unwrap_or_else(|| run.take(partition));
                let batch = receiver.pop().await?;
                scope.flow().batch_taken();
                Ok(batch.map(|batch| (batch, (run, scope, Some(receiver)))))
            });
        let batches = futures::StreamExt::fuse(batches);
        Ok(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.scan.schema), batches)))
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let parts = args.partition().map_or(1, |_| self.scan.split.partitions().max(1));
        let rows =
            self.estimated_rows.map_or(Precision::Absent, |rows| Precision::Inexact(rows / parts));
        Ok(Arc::new(Statistics::new_unknown(&self.scan.schema).with_num_rows(rows)))
    }
}
