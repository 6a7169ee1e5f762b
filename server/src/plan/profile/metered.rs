//! A plan node that counts the rows of another, and makes its work that of one meter. The nodes
//! beneath it that have no meter, such as shuffles, count with it.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, stream};

use crate::cluster::Fragment;
use crate::memory::size_of_rows;
use crate::meter::{Meter, Phase};
use crate::plan::explain::{NodeId, Step};
use crate::plan::reuse::ReuseExec;

type Plan = Arc<dyn ExecutionPlan>;
pub type Meters = HashMap<NodeId, Arc<Meter>>;

/// Puts a meter on the node of each step.
pub fn attach(plan: &Plan, top: &Step, query: &Arc<Meter>) -> Result<(Plan, Meters)> {
    let (mut wanted, mut pending) = (HashSet::new(), vec![top]);
    while let Some(step) = pending.pop() {
        wanted.extend(step.node);
        pending.extend(&step.inputs);
    }
    let mut meters = Meters::new();
    Ok((wrap(plan, &wanted, query, &mut meters, &mut HashSet::new())?, meters))
}

#[recursive::recursive]
fn wrap(
    plan: &Plan,
    wanted: &HashSet<NodeId>,
    query: &Arc<Meter>,
    meters: &mut Meters,
    parts: &mut HashSet<usize>,
) -> Result<Plan> {
    if let Some(reuse) = plan.downcast_ref::<ReuseExec>()
        && let (number, part) = reuse.part()
        && parts.insert(number)
    {
        reuse.replace_plan(wrap(&part, wanted, query, meters, parts)?);
    }
    // Workers must get their part as it is.
    let node = if plan.is::<Fragment>() {
        Arc::clone(plan)
    } else {
        let children = plan.children().into_iter().map(|it| wrap(it, wanted, query, meters, parts));
        replace_children_if_necessary(Arc::clone(plan), children.collect::<Result<_>>()?)?
    };
    let id = NodeId::of(plan);
    if !wanted.contains(&id) {
        return Ok(node);
    }
    let meter = meters.entry(id).or_insert_with(|| Meter::new(Some(Arc::clone(query))));
    Ok(Arc::new(Metered { node, meter: Arc::clone(meter) }))
}

struct Metered {
    node: Plan,
    meter: Arc<Meter>,
}

impl ExecutionPlan for Metered {
    fn name(&self) -> &str {
        self.node.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.node.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.node]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let node = children.pop().unwrap_or_else(|| Arc::clone(&self.node));
        Ok(Arc::new(Self { node, meter: Arc::clone(&self.meter) }))
    }

    fn execute(&self, part: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (meter, is_remote) = (Arc::clone(&self.meter), self.node.is::<Fragment>());
        let _entered = meter.enter(Some(Phase::Computing));
        let (mut batches, mut waiting) = (self.node.execute(part, context)?, None);
        let counted = stream::poll_fn(move |context| {
            let _entered = meter.enter(Some(Phase::Computing));
            let next = batches.poll_next_unpin(context);
            if let Poll::Ready(Some(Ok(batch))) = &next {
                meter.add_rows(batch.num_rows(), size_of_rows(batch));
            }
            drop(waiting.take());
            waiting = (is_remote && next.is_pending()).then(|| meter.waiting(Phase::Workers));
            next
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted)))
    }
}

impl fmt::Debug for Metered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Metered")
    }
}

impl DisplayAs for Metered {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
