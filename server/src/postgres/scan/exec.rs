//! The scan as a DataFusion execution plan.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
    apply_expression_roots,
};
use parking_lot::Mutex;

use super::keys;
use super::queue::Receiver;
use super::reader::{Readers, Scan};
use super::summary::Unpushed;
use crate::error::Error;
use crate::postgres::scope::Deferred;

pub struct ScanExec {
    pub(super) scan: Arc<Scan>,
    pub estimated_rows: Option<usize>,
    pub(super) unpushed: Option<Arc<Unpushed>>,
    /// Filters that joins above fill in as they run.
    pub(super) keys: Vec<Arc<dyn PhysicalExpr>>,
    properties: Arc<PlanProperties>,
    /// The latest execution, and the partitions that it has given out.
    run: Mutex<(Arc<Run>, Vec<bool>)>,
}

/// One execution of all partitions. A reader starts when its stream is first polled, or earlier if
/// the query has to finish with its connections.
struct Run {
    scan: Arc<Scan>,
    keys: Vec<Arc<dyn PhysicalExpr>>,
    readers: OnceLock<Arc<Readers>>,
    partitions: Mutex<Vec<State>>,
}

enum State {
    Planned,
    Started(Receiver),
    Taken,
}

impl Run {
    fn new(scan: &Arc<Scan>, keys: &[Arc<dyn PhysicalExpr>]) -> (Arc<Self>, Vec<bool>) {
        let count = scan.split.partitions();
        let partitions = Mutex::new((0..count).map(|_| State::Planned).collect());
        let run = Arc::new(Self {
            scan: Arc::clone(scan),
            keys: keys.to_vec(),
            readers: OnceLock::new(),
            partitions,
        });
        scan.source.scope.flow().defer(Arc::<Self>::downgrade(&run));
        (run, vec![false; count])
    }

    fn readers(&self) -> &Arc<Readers> {
        self.readers.get_or_init(|| match self.keys.is_empty() {
            true => Readers::new(Arc::clone(&self.scan)),
            false => Readers::new(Arc::new(keys::narrowed(&self.scan, &self.keys))),
        })
    }

    fn take(&self, partition: usize) -> Receiver {
        let mut partitions = self.partitions.lock();
        match partitions.get_mut(partition).map(|state| std::mem::replace(state, State::Taken)) {
            Some(State::Started(receiver)) => receiver,
            _ => self.readers().spawn(partition),
        }
    }
}

impl Deferred for Run {
    fn start(&self) {
        for (partition, state) in self.partitions.lock().iter_mut().enumerate() {
            if matches!(state, State::Planned) {
                *state = State::Started(self.readers().spawn(partition));
            }
        }
    }
}

impl ScanExec {
    pub fn new(scan: Scan, estimated_rows: Option<usize>, unpushed: Option<Arc<Unpushed>>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&scan.schema)),
            Partitioning::UnknownPartitioning(scan.split.partitions()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        let properties = Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative));
        let scan = Arc::new(scan);
        let (run, keys) = (Mutex::new(Run::new(&scan, &[])), Vec::new());
        Self { scan, estimated_rows, unpushed, keys, properties, run }
    }

    /// Whether none of its partitions has begun to read.
    pub fn is_unstarted(&self) -> bool {
        self.run.lock().0.partitions.lock().iter().all(|state| matches!(state, State::Planned))
    }

    /// Keeps it from reading unasked, since its rows come from elsewhere.
    pub fn withdraw(&self) {
        let run = Arc::clone(&self.run.lock().0);
        let mut partitions = run.partitions.lock();
        let planned = partitions.iter_mut().filter(|state| matches!(state, State::Planned));
        planned.for_each(|state| *state = State::Taken);
    }

    /// Undoes [`Self::withdraw`].
    pub fn reinstate(&self) {
        *self.run.lock() = Run::new(&self.scan, &self.keys);
    }

    /// A partition that is asked for again begins a new execution, with every page range to read.
    fn claim(&self, partition: usize) -> Option<Arc<Run>> {
        let mut current = self.run.lock();
        if *current.1.get(partition)? {
            *current = Run::new(&self.scan, &self.keys);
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
        write!(f, "{}: {}", self.name(), self.scan.split)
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
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(&self.keys, visit)
    }

    /// Takes the filters of joins as hints: each is still applied above.
    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        offered: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let filters = offered.parent_filters.iter().map(|parent| Arc::clone(&parent.filter));
        let mut keys: Vec<_> = filters.filter(|it| it.is::<DynamicFilterPhysicalExpr>()).collect();
        let outcome = FilterPushdownPropagation::all_unsupported(offered);
        let Scan { source, filterable, .. } = &*self.scan;
        let allowed = source.options.push_join && source.options.push_filters;
        if keys.is_empty() || !allowed || filterable.is_none() {
            return Ok(outcome);
        }
        keys.extend(self.keys.iter().cloned());
        Ok(outcome.with_updated_node(Arc::new(Self {
            scan: Arc::clone(&self.scan),
            estimated_rows: self.estimated_rows,
            unpushed: self.unpushed.clone(),
            properties: Arc::clone(&self.properties),
            run: Mutex::new(Run::new(&self.scan, &keys)),
            keys,
        })))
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
        let mut statistics = Statistics::new_unknown(&self.scan.schema).with_num_rows(rows);
        for (column, distinct) in statistics.column_statistics.iter_mut().zip(&self.scan.distinct) {
            column.distinct_count = distinct.map_or(Precision::Absent, Precision::Inexact);
        }
        Ok(Arc::new(statistics))
    }
}
