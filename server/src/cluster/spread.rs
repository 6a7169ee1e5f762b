//! Which parts of a plan go to workers.
//!
//! A part is sent only whole, from its scans up to where its rows come together in one partition.
//! The steps above it therefore see the partitions and the order that they would without workers.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, displayable};
use itertools::Itertools;

use super::fragment::{Fragment, partitions, scans};
use super::{Plan, Workers, codec};
use crate::memory;
use crate::postgres::{ScanExec, Scope};

/// A join with no more rows than this on one side looks the others up by their keys.
const FEW_ROWS: usize = 10_000;

pub fn spread(
    plan: Plan,
    workers: &Arc<Workers>,
    scope: &Arc<Scope>,
    memory_limit: usize,
) -> crate::error::Result<Plan> {
    if !scope.strategy.allows_workers() {
        return Ok(plan);
    }
    Ok(Spread { workers, scope, memory_limit, sendable: HashMap::new() }.place(&plan)?)
}

struct Spread<'a> {
    workers: &'a Arc<Workers>,
    scope: &'a Arc<Scope>,
    memory_limit: usize,
    /// By the address of each node that has been looked at.
    sendable: HashMap<*const (), bool>,
}

impl Spread<'_> {
    fn place(&mut self, plan: &Plan) -> Result<Plan> {
        if !self.is_large(plan) {
            return Ok(plan.clone());
        }
        if partitions(&**plan) == 1 && self.can_send(plan) {
            return Ok(self.fragment(plan.clone()));
        }
        // A shuffle does not care which partition a row comes from.
        let is_shuffle = shuffle_keys(memory::unbound(plan)).is_some();
        let children = plan.children().into_iter().map(|child| {
            match is_shuffle && partitions(&**child) > 1 && self.can_send(child) {
                true => Ok(self.fragment(Arc::new(CoalescePartitionsExec::new(child.clone())))),
                false => self.place(child),
            }
        });
        replace_children_if_necessary(plan.clone(), children.try_collect()?)
    }

    fn fragment(&self, plan: Plan) -> Plan {
        let (workers, scope) = (self.workers.clone(), self.scope.clone());
        Arc::new(Fragment { plan, workers, scope, memory_limit: self.memory_limit })
    }

    fn is_large(&self, plan: &Plan) -> bool {
        scans(plan).into_iter().any(|scan| {
            partitions(scan) > 1 || scan.estimated_rows.unwrap_or(0) >= self.workers.least_rows
        })
    }

    fn can_send(&mut self, plan: &Plan) -> bool {
        let address = Arc::as_ptr(plan).cast();
        if let Some(known) = self.sendable.get(&address) {
            return *known;
        }
        let node = memory::unbound(plan);
        let sendable = plan.children().into_iter().all(|child| self.can_send(child))
            && codec::is_listed(node)
            && may_divide(node)
            && self.survives(node).unwrap_or_else(|error| {
                tracing::debug!(step = node.name(), %error, "a step stays on the server");
                false
            });
        self.sendable.insert(address, sendable);
        sendable
    }

    /// Whether a worker would get the node as it is, functions and all.
    fn survives(&self, node: &Plan) -> Result<bool> {
        if node.is::<ScanExec>() {
            return Ok(true);
        }
        let empty = |input: &Plan| {
            Arc::new(EmptyExec::new(input.schema()).with_partitions(partitions(&**input))) as Plan
        };
        let inputs = node.children().into_iter().map(empty).collect();
        let sent = replace_children_if_necessary(node.clone(), inputs)?.reset_state()?;
        let received = codec::round_trip(sent.clone(), &self.workers.context)?;
        let [sent, received] = [sent, received].map(|it| {
            let types = it.schema().fields().iter().map(|f| f.data_type().clone()).collect_vec();
            (displayable(&*it).one_line().to_string(), it.fetch(), types)
        });
        if sent != received {
            tracing::debug!(step = node.name(), "a step would change on its way to a worker");
        }
        Ok(sent == received)
    }
}

/// The keys of a shuffle that promises no order.
fn shuffle_keys(node: &Plan) -> Option<&[PhysicalExprRef]> {
    match node.downcast_ref::<RepartitionExec>()?.partitioning() {
        Partitioning::Hash(keys, _) if node.output_ordering().is_none() => Some(keys),
        _ => None,
    }
}

/// Whether the library would divide the node rightly, and to advantage.
fn may_divide(node: &Plan) -> bool {
    // It sends the keys of a shuffle with its own codec.
    let is_plain = |key: &PhysicalExprRef| {
        !key.exists(|expr| Ok(expr.is::<ScalarFunctionExpr>())).unwrap_or(true)
    };
    if node.is::<RepartitionExec>() {
        return shuffle_keys(node).is_some_and(|keys| keys.iter().all(is_plain));
    }
    if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        // Keys do not travel between stages, and reading through an index beats reading all.
        let has_few = |scan: &ScanExec| scan.estimated_rows.is_some_and(|rows| rows <= FEW_ROWS);
        let looks_up = join.mode == PartitionMode::CollectLeft
            && scans(join.left()).into_iter().all(has_few)
            && scans(join.right()).into_iter().any(ScanExec::awaits_indexed_keys);
        return !looks_up && join.on().iter().all(|(a, b)| is_plain(a) && is_plain(b));
    }
    // Each task of a join would keep different rows.
    !node.is::<CoalescePartitionsExec>() || node.fetch().is_none()
}
