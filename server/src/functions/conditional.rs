//! `CASE` and the functions that choose among their arguments. A branch that is not taken is not
//! computed, so it cannot fail.

use datafusion::logical_expr::{Case, Expr};
use itertools::Itertools;

use super::operators::require_order;
use super::{Call, Function, MANY};
use crate::error::Result;
use crate::spark::coercion;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("when", 2..=MANY, when),
    Function::scalar("if", 3..=3, if_else),
    Function::scalar("coalesce", 1..=MANY, coalesce),
    Function::scalar("nvl ifnull", 2..=2, coalesce),
    Function::scalar("nvl2", 3..=3, nvl2),
    Function::scalar("nullif", 2..=2, |call| null_if(call, call.arg(1)?)),
    Function::scalar("nullifzero", 1..=1, |call| null_if(call, zero()?)),
    Function::scalar("zeroifnull", 1..=1, |call| {
        call.invoke("coalesce", vec![call.arg(0)?, zero()?])
    }),
    Function::scalar("nanvl", 2..=2, nanvl),
    Function::scalar("greatest", 2..=MANY, |call| extreme(call, |a, b| a.max(b))),
    Function::scalar("least", 2..=MANY, |call| extreme(call, |a, b| a.min(b))),
];

fn zero() -> Result<Typed> {
    Ok(Typed::literal(0, Type::Int)?.named("0"))
}

fn case(branches: impl IntoIterator<Item = (Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(test, value)| (test.into(), value.into()));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

fn when(call: &mut Call) -> Result<Typed> {
    let part = |part: &[Typed]| match part {
        [test, value] => format!("WHEN {} THEN {}", test.name, value.name),
        _ => format!("ELSE {}", part[0].name),
    };
    call.named(format!("CASE {} END", call.args.chunks(2).map(part).join(" ")));
    choose(call)
}

fn if_else(call: &mut Call) -> Result<Typed> {
    call.named(format!("(IF({}))", call.args.iter().map(|arg| &arg.name).join(", ")));
    choose(call)
}

/// The arguments are tests and values in turn, and perhaps a last value for when no test holds.
fn choose(call: &mut Call) -> Result<Typed> {
    let count = call.args.len();
    let (values, tests): (Vec<_>, Vec<_>) =
        (0..count).partition(|at| at % 2 == 1 || at + 1 == count);
    for at in tests {
        match call.ty(at) {
            Type::Boolean | Type::Null => call.cast_at(at, &Type::Boolean)?,
            _ => return Err(call.mismatch(at, "\"BOOLEAN\"")),
        };
    }
    let types = values.iter().map(|at| call.ty(*at)).collect_vec();
    let ty = coercion::widest(&types, call.settings).ok_or_else(|| different(call, &types))?;
    let mut nullable = count.is_multiple_of(2);
    for at in values {
        nullable |= call.cast_at(at, &ty)?.arg(at)?.nullable;
    }
    let mut exprs = call.exprs();
    let otherwise = if count % 2 == 1 { exprs.pop() } else { None };
    match ty {
        Type::Null => Typed::literal(Value::Null, ty),
        _ => Ok(Typed::new(case(exprs.into_iter().tuples(), otherwise), ty, nullable)),
    }
}

fn different(call: &Call, types: &[Type]) -> crate::error::Error {
    let types = types.iter().map(|ty| format!("\"{}\"", ty.sql())).join(", ");
    let detail = format!("Its results should all be the same type, but they are [{types}].");
    call.type_error("DATATYPE_MISMATCH.DATA_DIFF_TYPES", &detail)
}

fn coalesce(call: &mut Call) -> Result<Typed> {
    let ty = call.unify(..)?;
    let nullable = call.args.iter().all(|arg| arg.nullable);
    let mut exprs = call.exprs();
    // A CASE names each argument twice. That would draw two random numbers for one, and double in
    // size with each level of nesting.
    let nested = matches!(exprs[0], Expr::Case(_))
        || Kernel::of(&exprs[0]).is_some_and(|(_, args)| args.iter().any(is_choice));
    let cannot_fail = |expr: &Expr| matches!(expr, Expr::Column(_) | Expr::Literal(..));
    if exprs.iter().any(Expr::is_volatile) || (nested && exprs[1..].iter().all(cannot_fail)) {
        let first = |row: &[Value]| Ok(row.iter().find(|v| !v.is_null()).cloned().into());
        return Ok(call.run(Kernel::rows("coalesce", ty, first)).nullable(nullable));
    }
    let last = exprs.pop();
    let expr = match last {
        Some(only) if exprs.is_empty() || ty == Type::Null => only,
        _ => case(exprs.into_iter().map(|expr| (expr.clone().is_not_null(), expr)), last),
    };
    Ok(Typed::new(expr, ty, nullable))
}

fn is_choice(expr: &Expr) -> bool {
    matches!(expr, Expr::Case(_))
        || Kernel::of(expr).is_some_and(|(_, args)| args.first().is_some_and(is_choice))
}

fn nvl2(call: &mut Call) -> Result<Typed> {
    let present = call.invoke("isnotnull", vec![call.arg(0)?])?;
    call.invoke("if", vec![present, call.arg(1)?, call.arg(2)?])
}

fn null_if(call: &Call, unwanted: Typed) -> Result<Typed> {
    let equal = call.invoke("=", vec![call.arg(0)?, unwanted])?;
    call.invoke("if", vec![equal, Typed::literal(Value::Null, call.ty(0))?, call.arg(0)?])
}

fn nanvl(call: &mut Call) -> Result<Typed> {
    let floats = call.ty(0) == Type::Float && matches!(call.ty(1), Type::Float | Type::Null);
    call.expect(&[if floats { Type::Float } else { Type::Double }])?;
    let is_nan = call.invoke("isnan", vec![call.arg(0)?])?;
    call.invoke("if", vec![is_nan, call.arg(1)?, call.arg(0)?])
}

/// NULLs are skipped, and strings do not mix with other types.
fn extreme(call: &mut Call, pick: for<'a> fn(&'a Value, &'a Value) -> &'a Value) -> Result<Typed> {
    let types = call.args.iter().map(|arg| arg.ty.clone()).collect_vec();
    if !types.iter().filter(|ty| **ty != Type::Null).map(|ty| *ty == Type::String).all_equal() {
        return Err(different(call, &types));
    }
    let ty = call.unify(..)?;
    require_order(call, &ty)?;
    let result = call.rows(ty, move |row| {
        Ok(row.iter().filter(|value| !value.is_null()).reduce(pick).cloned().into())
    });
    Ok(result?.nullable(call.args.iter().all(|arg| arg.nullable)))
}
