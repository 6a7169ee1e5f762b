//! A wide node whose expressions the optimizer does not see. Filters and limits still pass it, and
//! it is an ordinary node again before pushdown.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Extension, Filter, LogicalPlan, UserDefinedLogicalNodeCore};
use itertools::Itertools;

use super::columns::Index;
use super::{WIDE, is_wide};
use crate::plan::frame::{Frame, contains, has_subquery, substitute};
use crate::spark::constant;
use crate::spark::kernel::Kernel;

#[derive(Clone, Debug)]
struct Sealed {
    /// A projection, an aggregate or a filter, whose own input is a stand-in.
    node: Arc<LogicalPlan>,
    reads: Arc<HashSet<String>>,
    input: Arc<LogicalPlan>,
}

fn with_input(node: LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    let mut input = Some(input);
    Ok(node.map_children(|old| Ok(Transformed::yes(input.take().unwrap_or(old))))?.data)
}

fn is_call(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(_))
}

/// Whether two of the expressions make the same call, which the optimizer would compute once.
fn repeat_a_call(exprs: &[Expr]) -> Result<bool> {
    let (mut first_use, mut repeats) = (HashMap::new(), false);
    for (at, expr) in exprs.iter().enumerate() {
        expr.apply(|node| {
            repeats |= is_call(node)
                && node.any_column_refs()
                && *first_use.entry(node).or_insert(at) != at;
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(repeats)
}

pub fn seal(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let input = match &plan {
        LogicalPlan::Projection(own) => &own.input,
        LogicalPlan::Aggregate(own) => &own.input,
        // The parts of a conjunction may each belong somewhere else.
        LogicalPlan::Filter(own) if split_conjunction(&own.predicate).len() == 1 => &own.input,
        _ => return Ok(Transformed::no(plan)),
    };
    if !is_wide(input) {
        return Ok(Transformed::no(plan));
    }
    let (input, exprs) = (input.clone(), plan.expressions());
    let reads: HashSet<_> =
        exprs.iter().flat_map(Expr::column_refs).map(|c| c.name.clone()).collect();
    if reads.len() <= WIDE || exprs.iter().any(has_subquery) || repeat_a_call(&exprs)? {
        return Ok(Transformed::no(plan));
    }
    let (index, names) = (Index::new(input.schema()), NamePreserver::new(&plan));
    let simplified = plan.map_expressions(|expr| {
        let is_plain = |expr: &Expr| expr.try_as_col().is_some();
        if is_plain(&expr) || Kernel::of(&expr).is_some_and(|(_, args)| args.iter().all(is_plain)) {
            return Ok(Transformed::no(expr));
        }
        let (name, schema) = (names.save(&expr), index.read_by(&expr)?);
        Ok(Transformed::yes(name.restore(constant::simplify(expr, &schema)?)))
    })?;
    let node = Arc::new(with_input(simplified.data, Frame::unit().plan)?);
    Ok(Transformed::yes(Sealed { node, reads: Arc::new(reads), input: input.clone() }.into()))
}

pub fn open(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let Some(Sealed { node, input, .. }) = Sealed::of(&plan) else {
        return Ok(Transformed::no(plan));
    };
    with_input((**node).clone(), (**input).clone()).map(Transformed::yes)
}

/// If the plan is filters on a sealed node, moves beneath it those of their parts that can go there.
pub fn pass_filters(plan: &LogicalPlan) -> Result<Option<Transformed<LogicalPlan>>> {
    let (mut predicates, mut input) = (Vec::new(), plan);
    while let LogicalPlan::Filter(filter) = input {
        predicates.push(&filter.predicate);
        input = &filter.input;
    }
    let Some(sealed) = Sealed::of(input).filter(|_| !predicates.is_empty()) else {
        return Ok(None);
    };
    let (mut below, mut above) = (Vec::new(), Vec::new());
    for part in predicates.into_iter().rev().flat_map(split_conjunction) {
        // A part that may fail stays behind the parts that guard it.
        match sealed.beneath(part)?.filter(|moved| above.is_empty() || !contains(moved, is_call)) {
            Some(moved) => below.push(moved),
            None => above.push(part.clone()),
        }
    }
    let Some(below) = conjunction(below) else { return Ok(Some(Transformed::no(plan.clone()))) };
    let input = Arc::new(LogicalPlan::Filter(Filter::try_new(below, sealed.input.clone())?));
    let passed = LogicalPlan::from(Sealed { input, ..sealed.clone() });
    Ok(Some(Transformed::yes(match conjunction(above) {
        Some(above) => LogicalPlan::Filter(Filter::try_new(above, Arc::new(passed))?),
        None => passed,
    })))
}

impl Sealed {
    fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    /// A condition on the node's output as one on its input, if it means the same there.
    fn beneath(&self, condition: &Expr) -> Result<Option<Expr>> {
        let definitions = match &*self.node {
            _ if condition.is_volatile() || has_subquery(condition) => return Ok(None),
            LogicalPlan::Projection(own) => &own.expr,
            LogicalPlan::Aggregate(own) if condition.any_column_refs() => &own.group_expr,
            LogicalPlan::Filter(_) if !contains(condition, is_call) => {
                return Ok(Some(condition.clone()));
            }
            _ => return Ok(None),
        };
        let (index, mut is_known) = (Index::new(self.node.schema()), true);
        let moved = substitute(condition.clone(), |node| {
            let Some(column) = node.try_as_col() else { return Ok(None) };
            let definition = index.position(column).and_then(|at| definitions.get(at));
            is_known &= definition.is_some_and(|expr| !expr.is_volatile());
            Ok(definition.map(|expr| expr.clone().unalias()))
        })?;
        Ok(is_known.then_some(moved))
    }

    fn is_filter(&self) -> bool {
        matches!(*self.node, LogicalPlan::Filter(_))
    }
}

impl From<Sealed> for LogicalPlan {
    fn from(sealed: Sealed) -> Self {
        Self::Extension(Extension { node: Arc::new(sealed) })
    }
}

impl UserDefinedLogicalNodeCore for Sealed {
    fn name(&self) -> &str {
        "Sealed"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        if self.is_filter() { self.input.schema() } else { self.node.schema() }
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.node.display())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self {
            input: inputs.pop().map_or_else(|| self.input.clone(), Arc::new),
            ..self.clone()
        })
    }

    fn necessary_children_exprs(&self, output: &[usize]) -> Option<Vec<Vec<usize>>> {
        let read = self.input.schema().fields().iter().positions(|f| self.reads.contains(f.name()));
        let passed = output.iter().copied().filter(|_| self.is_filter());
        Some(vec![read.chain(passed).sorted().dedup().collect()])
    }

    fn supports_limit_pushdown(&self) -> bool {
        matches!(*self.node, LogicalPlan::Projection(_))
    }
}

impl PartialEq for Sealed {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.node, &other.node) && self.input == other.input
    }
}

impl Eq for Sealed {}

impl PartialOrd for Sealed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl Hash for Sealed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.input.hash(state);
    }
}
