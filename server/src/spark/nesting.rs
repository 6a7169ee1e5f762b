//! Keeps nested expressions from growing faster than their text.
//!
//! A function may use an argument twice, as `nullif(a, b)` becomes `if(a = b, NULL, a)`. Small
//! copies stay, since the optimizer and pushdown understand them. A large one is computed once, by
//! a [`closure`]. So is an expression too deep for DataFusion, which takes cubic time in the depth
//! and twice the time for each nested `CASE`.

use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, LogicalPlan, Operator, ident, lit};
use itertools::Itertools;

use super::closure::{self, enclose, is_input, replace};
use super::constant;
use super::kernel::Kernel;
use super::typed::Typed;
use super::types::Type;
use crate::budget;
use crate::error::Result;

/// From this many nodes, a part is not copied.
pub const LARGE: usize = 64;
/// From this many nodes, what the query itself repeats is computed once too.
const HUGE: usize = 250;
/// The same for `AND`, whose parts may be the keys of a join.
const HUGE_CONJUNCTION: usize = 5000;
const MOST_CALLS: usize = 48;
const MOST_CASES: usize = 5;

fn children(expr: &Expr) -> Vec<&Expr> {
    let mut all = Vec::new();
    let _infallible = expr.apply_children(|child| {
        all.push(child);
        Ok(TreeNodeRecursion::Continue)
    });
    all
}

/// The nodes that are computed for a row, hidden ones included.
pub fn size(expr: &Expr) -> usize {
    sizes(expr, &mut |_, _| {})
}

#[recursive::recursive]
fn sizes<'a>(expr: &'a Expr, see: &mut dyn FnMut(&'a Expr, usize)) -> usize {
    let own = match expr {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. }) => steps(&subquery.subquery),
        _ => Kernel::of(expr).map_or(1, |(kernel, _)| kernel.hidden().saturating_add(1)),
    };
    let parts = children(expr).into_iter().map(|child| sizes(child, see));
    let size = parts.fold(own, usize::saturating_add);
    see(expr, size);
    size
}

/// The steps of a plan, as far as it takes to know that it is large.
fn steps(plan: &LogicalPlan) -> usize {
    let mut count = 0;
    let _infallible = plan.apply_with_subqueries(|_| {
        count += 1;
        Ok(if count < LARGE { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    });
    count
}

/// The most calls, and the most `CASE`s, that lie one within another. A `CASE` that is the ELSE of
/// another only adds branches to it.
#[recursive::recursive]
fn depth(expr: &Expr) -> (usize, usize) {
    if is_input(expr) {
        return (0, 0);
    }
    let otherwise = if let Expr::Case(case) = expr { case.else_expr.as_deref() } else { None };
    let within = children(expr).into_iter().map(|child| {
        let (calls, cases) = depth(child);
        let continues = otherwise.is_some_and(|own| std::ptr::eq(own, child));
        (calls, cases.saturating_sub((continues && matches!(child, Expr::Case(_))).into()))
    });
    let (calls, cases) = within.fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
    match expr {
        Expr::Case(_) => (calls + 1, cases + 1),
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => (calls, cases),
        Expr::Alias(_) => (calls, cases),
        _ => (calls + 1, cases),
    }
}

/// DataFusion turns a `CASE` of booleans, or one of constants that is then compared, into `AND`s and
/// `OR`s that repeat its tests. It does not if the `CASE` has a subject.
fn keep_tests_single(value: &mut Typed) {
    let Expr::Case(case @ Case { expr: None, .. }) = &mut value.expr else { return };
    let branches = || case.when_then_expr.iter();
    if (value.ty == Type::Boolean
        || branches().all(|(_, then)| matches!(**then, Expr::Literal(..))))
        && branches().any(|(test, _)| size(test) >= LARGE)
    {
        case.expr = Some(Box::new(lit(true)));
    }
}

/// Hides a value that has become too deep.
pub fn flattened(mut value: Typed) -> Result<Typed> {
    keep_tests_single(&mut value);
    let (calls, cases) = depth(&value.expr);
    if calls <= MOST_CALLS && cases <= MOST_CASES {
        return Ok(value);
    }
    Ok(Typed { expr: enclose(value.expr, &value.ty, &[], constant::compile)?, ..value })
}

/// Builds an expression that uses a value several times, and for every row.
pub fn binding(value: Typed, build: impl FnOnce(Typed) -> Result<Typed>) -> Result<Typed> {
    if size(&value.expr) < LARGE {
        return build(value);
    }
    let (name, part) = (ident(format!("#shared{}", closure::fingerprint(&value.expr))), value.expr);
    let body = build(Typed { expr: name.clone(), ..value })?;
    let call = enclose(body.expr, &body.ty, &[], constant::compile)?;
    Ok(Typed { expr: replace(call, |node| (*node == name).then(|| part.clone()))?, ..body })
}

/// The result of a call, with each large part computed once. `arguments` are the arguments' sizes.
pub fn without_copies(value: Typed, arguments: &[usize]) -> Result<Typed> {
    let mut large = Vec::new();
    let whole =
        sizes(&value.expr, &mut |part, size| large.extend((size >= LARGE).then_some((size, part))));
    let beyond = |given: usize| whole.saturating_sub(given) >= LARGE;
    let is_conjunction = matches!(&value.expr, Expr::BinaryExpr(own) if own.op == Operator::And);
    let is_huge = whole >= if is_conjunction { HUGE_CONJUNCTION } else { HUGE };
    let has_copies = beyond(arguments.iter().copied().fold(0, usize::saturating_add));
    if !(has_copies || is_huge && beyond(arguments.iter().copied().max().unwrap_or(0))) {
        return Ok(value);
    }
    let by_size = large.into_iter().into_group_map().into_values().filter(|same| same.len() > 1);
    let repeated = by_size.flat_map(|same| same.into_iter().duplicates()).collect_vec();
    let mut outermost = Vec::new();
    value.expr.apply(|node| {
        let is_repeated = repeated.contains(&node);
        if is_repeated && !outermost.contains(node) {
            outermost.push(node.clone());
        }
        Ok(if is_repeated { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    })?;
    Ok(Typed { expr: share(value.expr, Some(&value.ty), &outermost)?, ..value })
}

/// Computes each part at the lowest node that holds its copies. It must not come to be computed
/// for rows that a branch kept from it, since it might fail on them.
#[recursive::recursive]
fn share(expr: Expr, ty: Option<&Type>, parts: &[Expr]) -> Result<Expr> {
    budget::check()?;
    let parts = parts.iter().filter(|part| count(&expr, part) > 1).cloned().collect_vec();
    if parts.is_empty() {
        return Ok(expr);
    }
    let ty = ty.cloned().or_else(|| evident_type(&expr));
    let meets_here = |part: &&Expr| {
        children(&expr).into_iter().filter(|child| count(child, part) > 0).count() > 1
    };
    let here = parts.iter().filter(|part| always_computes(&expr, part)).filter(meets_here);
    let here = here.cloned().collect_vec();
    if let Some(ty) = ty.as_ref().filter(|_| !here.is_empty()) {
        // They have stand-ins while the other parts find their places.
        let name = |part: &Expr| ident(format!("#shared{}", closure::fingerprint(part)));
        let body = replace(expr, |node| here.contains(node).then(|| name(node)))?;
        let call = enclose(share(body, Some(ty), &parts)?, ty, &[], constant::compile)?;
        let mut named: HashMap<_, _> = here.into_iter().map(|part| (name(&part), part)).collect();
        return replace(call, |node| node.try_as_col().and_then(|_| named.remove(node)));
    }
    let below = |child, ty| share(child, ty, &parts);
    let Expr::Case(Case { expr: None, when_then_expr: mut branches, mut else_expr }) = expr else {
        return Ok(expr.map_children(|child| Ok(Transformed::yes(below(child, None)?)))?.data);
    };
    // A later test is always computed in a CASE that begins with it.
    let begins = |(test, _): &(Box<Expr>, _)| parts.iter().any(|part| always_computes(test, part));
    if let Some(at) = branches.iter().skip(1).position(begins) {
        else_expr = Some(Expr::Case(Case::new(None, branches.split_off(at + 1), else_expr)).into());
    }
    let branch = |(test, value): (Box<Expr>, Box<Expr>)| {
        Ok((below(*test, None)?.into(), below(*value, ty.as_ref())?.into()))
    };
    let branches = branches.into_iter().map(branch).collect::<Result<_>>()?;
    let otherwise = else_expr.map(|value| below(*value, ty.as_ref())).transpose()?;
    Ok(Expr::Case(Case::new(None, branches, otherwise.map(Box::new))))
}

/// Copies within an aggregate or a window are that function's own.
#[recursive::recursive]
fn count(expr: &Expr, part: &Expr) -> usize {
    match () {
        () if expr == part => 1,
        () if is_input(expr) => 0,
        () => children(expr).into_iter().map(|child| count(child, part)).sum(),
    }
}

#[recursive::recursive]
fn always_computes(expr: &Expr, part: &Expr) -> bool {
    match expr {
        _ if expr == part => true,
        _ if is_input(expr) => false,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, .. }) => {
            always_computes(left, part)
        }
        // The subject comes first, or else the first test.
        Expr::Case(_) => children(expr).first().is_some_and(|first| always_computes(first, part)),
        _ => children(expr).into_iter().any(|child| always_computes(child, part)),
    }
}

fn evident_type(expr: &Expr) -> Option<Type> {
    match expr {
        Expr::BinaryExpr(own) if own.op.is_logic_operator() => Some(Type::Boolean),
        Expr::Case(case) => {
            let values = case.when_then_expr.iter().map(|(_, value)| value);
            values.chain(&case.else_expr).find_map(|value| evident_type(value))
        }
        _ => Kernel::of(expr).map(|(kernel, _)| kernel.result_type().clone()),
    }
}
