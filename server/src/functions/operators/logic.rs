//! `AND`, `OR` and `NOT`.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, Operator};

use super::{name_infix, unify_operands, wrong_operands};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("and", 2..=2, |call| connect(call, "AND", Expr::and)),
    Function::scalar("or", 2..=2, |call| connect(call, "OR", Expr::or)),
    Function::scalar("not !", 1..=1, not),
];

fn connect(call: &mut Call, word: &str, join: fn(Expr, Expr) -> Expr) -> Result<Typed> {
    name_infix(call, word)?;
    if [call.ty(0), call.ty(1)].contains(&Type::Boolean) && call.ty(0) != call.ty(1) {
        unify_operands(call)?;
    }
    if !call.args.iter().all(|arg| matches!(arg.ty, Type::Boolean | Type::Null)) {
        return Err(wrong_operands(call, "\"BOOLEAN\""));
    }
    call.expect(&[Type::Boolean])?;
    let expr = join(call.arg(0)?.expr, call.arg(1)?.expr);
    Ok(Typed::new(expr, Type::Boolean, call.any_nullable()))
}

fn not(call: &mut Call) -> Result<Typed> {
    let arg =
        call.named(format!("(NOT {})", call.arg(0)?.name)).expect(&[Type::Boolean])?.arg(0)?;
    let has_in = arg.expr.exists(|node| Ok(matches!(node, Expr::InSubquery(_))))?;
    let expr = if has_in { negate_each(arg.expr) } else { !arg.expr };
    Ok(Typed::new(expr, Type::Boolean, arg.nullable))
}

/// `IN (subquery)` is false where it is unknown, so it must take a NOT above it in by itself.
#[recursive::recursive]
fn negate_each(expr: Expr) -> Expr {
    match expr {
        Expr::BinaryExpr(own) if own.op == Operator::And => {
            negate_each(*own.left).or(negate_each(*own.right))
        }
        Expr::BinaryExpr(own) if own.op == Operator::Or => {
            negate_each(*own.left).and(negate_each(*own.right))
        }
        Expr::Not(negated) => *negated,
        other => !other,
    }
}
