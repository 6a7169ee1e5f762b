//! DataFusion's three joins that hold their left side in memory, behind one interface.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode,
};

use super::Plan;

#[derive(Clone)]
pub struct Join {
    pub plan: Plan,
    pub left: Plan,
    pub right: Plan,
    pub kind: JoinType,
}

impl Join {
    /// Gives nothing for any other node.
    pub fn of(plan: &Plan) -> Option<Self> {
        let kind = (plan.downcast_ref::<HashJoinExec>().map(HashJoinExec::join_type))
            .or(plan.downcast_ref::<NestedLoopJoinExec>().map(NestedLoopJoinExec::join_type))
            .or(plan.is::<CrossJoinExec>().then_some(&JoinType::Inner))?;
        let [left, right] = plan.children()[..] else { return None };
        Some(Self { plan: plan.clone(), left: left.clone(), right: right.clone(), kind: *kind })
    }

    fn hash(&self) -> Option<&HashJoinExec> {
        self.plan.downcast_ref()
    }

    /// Whether each partition has a left side of its own.
    pub fn is_partitioned(&self) -> bool {
        self.hash().is_some_and(|join| join.mode == PartitionMode::Partitioned)
    }

    /// The keys of each side by which it can be divided. Under NOT IN there are none, since a null
    /// on the right bears on every row.
    pub fn keys(&self) -> (Vec<PhysicalExprRef>, Vec<PhysicalExprRef>) {
        self.hash()
            .filter(|join| !join.null_aware)
            .into_iter()
            .flat_map(|join| join.on().to_vec())
            .unzip()
    }

    /// The join of two other inputs of one partition each, or one of the halves of a full join.
    /// If `swapped`, it holds the right side in memory instead, and gives the same columns.
    pub fn over(&self, kind: JoinType, left: Plan, right: Plan, swapped: bool) -> Result<Plan> {
        let is_projected = (self.kind, kind) != (JoinType::Full, JoinType::RightAnti);
        if let Some(join) = self.hash() {
            let mode = PartitionMode::CollectLeft;
            let join = (join.builder().reset_state().with_fetch(None))
                .with_type(kind)
                .with_projection_ref(join.projection.clone().filter(|_| is_projected))
                .with_partition_mode(mode)
                .with_new_children(vec![left, right])?
                .build()?;
            if swapped { join.swap_inputs(mode) } else { Ok(Arc::new(join)) }
        } else if let Some(join) = self.plan.downcast_ref::<NestedLoopJoinExec>() {
            let columns = join.projection().as_deref().filter(|_| is_projected).map(Vec::from);
            let join =
                NestedLoopJoinExec::try_new(left, right, join.filter().cloned(), &kind, columns)?;
            if swapped { join.swap_inputs() } else { Ok(Arc::new(join)) }
        } else {
            Ok(Arc::new(CrossJoinExec::new(left, right)))
        }
    }
}
