//! A join on `<=>` can hash its keys too, but DataFusion has one setting for all the keys of a join,
//! and its rules move keys between joins without regard to it. `=` would then match NULL with NULL.
//! So `<=>` stays a plain condition while the rules run, and becomes a key only at the end.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// Replaces the rule that finds the keys of a join, and leaves any other as it is.
pub fn with_strict_keys(rule: Rule) -> Rule {
    if rule.name() == StrictKeys.name() { Arc::new(StrictKeys) } else { rule }
}

/// Gives keys to the joins that have none, once no rule will run again.
pub fn hash_null_safe_joins(
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<LogicalPlan> {
    let keyed = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Join(join) if join.on.is_empty() => {
            ExtractEquijoinPredicate.rewrite(node, config)
        }
        _ => Ok(Transformed::no(node)),
    });
    Ok(keyed?.data)
}

#[derive(Debug)]
struct StrictKeys;

impl OptimizerRule for StrictKeys {
    fn name(&self) -> &str {
        ExtractEquijoinPredicate.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        ExtractEquijoinPredicate.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if !matches!(plan, LogicalPlan::Join(_)) {
            return Ok(Transformed::no(plan));
        }
        let keyed = ExtractEquijoinPredicate.rewrite(plan.clone(), config)?;
        Ok(match &keyed.data {
            LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull => {
                Transformed::no(plan)
            }
            _ => keyed,
        })
    }
}
