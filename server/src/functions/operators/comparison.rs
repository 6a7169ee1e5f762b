//! Comparisons, `IN` and the tests for NULL. They are DataFusion's own expressions wherever those
//! mean the same, so that joins and pushdown recognise them.

use std::cmp::Ordering;

use arrow::array::{AsArray, BooleanArray};
use arrow::datatypes::Float64Type;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, when};
use itertools::Itertools;

use super::{name_infix, wrong_operands};
use crate::error::Result;
use crate::functions::{Call, Function, MANY};
use crate::spark::cast::decimal::pow10;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::{coercion, text};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("= ==", 2..=2, |call| infix(call, "=", Operator::Eq)),
    Function::scalar("!= <>", 2..=2, not_equal),
    Function::scalar("<", 2..=2, |call| infix(call, "<", Operator::Lt)),
    Function::scalar("<=", 2..=2, |call| infix(call, "<=", Operator::LtEq)),
    Function::scalar(">", 2..=2, |call| infix(call, ">", Operator::Gt)),
    Function::scalar(">=", 2..=2, |call| infix(call, ">=", Operator::GtEq)),
    Function::scalar("<=>", 2..=2, |call| infix(call, "<=>", Operator::IsNotDistinctFrom)),
    Function::scalar("equal_null", 2..=2, |call| compare(call, Operator::IsNotDistinctFrom)),
    Function::scalar("between", 3..=3, between),
    Function::scalar("in", 1..=MANY, is_in),
    Function::scalar("isnull", 1..=1, |call| null_test(call, "IS NULL", Expr::is_null)),
    Function::scalar("isnotnull", 1..=1, |call| null_test(call, "IS NOT NULL", Expr::is_not_null)),
    Function::scalar("isnan", 1..=1, is_nan),
];

/// Maps and calendar intervals have no order in Spark, and so no equality either.
pub fn require_order(call: &Call, ty: &Type) -> Result<()> {
    if !ty.contains(&|ty| matches!(ty, Type::Map(..) | Type::Interval | Type::Variant)) {
        return Ok(());
    }
    let detail = format!("The `{}` does not support ordering on type \"{}\".", call.name, ty.sql());
    Err(call.type_error("DATATYPE_MISMATCH.INVALID_ORDERING_TYPE", &detail))
}

fn infix(call: &mut Call, symbol: &str, op: Operator) -> Result<Typed> {
    for (at, op) in [(1, Some(op)), (0, op.swap())] {
        if call.ty(1 - at).is_integral()
            && let Some(bound) = op.and_then(|op| whole_bound(&call.args[at], op))
        {
            // Spark shows the bound in place of a literal, but not of a cast that is folded to one.
            let (own, zone) = (call.arg(at)?, call.settings.zone);
            let is_written = own.name == text::literal_name(&call.constant(at)?, &own.ty, zone)?;
            let name = if is_written { bound.to_string() } else { own.name };
            call.args[at] = Typed::literal(bound, Type::Long)?.named(name);
        }
    }
    name_infix(call, symbol)?;
    compare(call, op)
}

/// The integer that bounds integers as a decimal literal does: `n > 1.5` is `n > 1`.
fn whole_bound(literal: &Typed, op: Operator) -> Option<i64> {
    let Expr::Literal(ScalarValue::Decimal128(Some(unscaled), _, scale), _) = literal.expr else {
        return None;
    };
    let unit = pow10(scale.unsigned_abs());
    match op {
        Operator::Gt | Operator::LtEq => unscaled.div_euclid(unit).try_into().ok(),
        Operator::Lt | Operator::GtEq => (-(-unscaled).div_euclid(unit)).try_into().ok(),
        _ => None,
    }
}

fn not_equal(call: &mut Call) -> Result<Typed> {
    let result = infix(call, "=", Operator::NotEq)?;
    call.named(format!("(NOT {})", call.column_name()));
    Ok(result)
}

fn compare(call: &mut Call, op: Operator) -> Result<Typed> {
    let equality = matches!(op, Operator::Eq | Operator::NotEq | Operator::IsNotDistinctFrom);
    for (at, other) in [(0, call.ty(1)), (1, call.ty(0))] {
        if equality && !call.settings.ansi && call.ty(at) == Type::Boolean && other.is_numeric() {
            call.cast_at(at, &other)?;
        } else if call.ty(at) == Type::Null && other == Type::Null {
            call.cast_at(at, &Type::Boolean)?;
        }
    }
    let sides = coercion::comparable(call.arg(0)?, call.arg(1)?, call.settings)?;
    let (left, right) = sides.ok_or_else(|| wrong_operands(call, "of a comparison"))?;
    require_order(call, &left.ty)?;
    let null_safe = op == Operator::IsNotDistinctFrom;
    let nullable = !null_safe && (left.nullable || right.nullable);
    // The optimizer gathers equalities that are joined by OR into a list.
    if op == Operator::Eq && (is_float_zero(&left) || is_float_zero(&right)) {
        let (probe, zero) = if is_float_zero(&right) { (left, right) } else { (right, left) };
        return Ok(Typed::new(among(probe, &[zero]), Type::Boolean, nullable));
    }
    // Within nested values, Arrow has its own view of -0.0 and of where NULL sorts.
    let unusual = |ty: &Type| ty.is_floating() || *ty == Type::Null;
    if !left.ty.is_nested() || (equality && !left.ty.contains(&unusual)) {
        return Ok(Typed::new(binary_expr(left.expr, op, right.expr), Type::Boolean, nullable));
    }
    let holds = match op {
        Operator::Lt => Ordering::is_lt,
        Operator::LtEq => Ordering::is_le,
        Operator::Gt => Ordering::is_gt,
        Operator::GtEq => Ordering::is_ge,
        Operator::NotEq => Ordering::is_ne,
        _ => Ordering::is_eq,
    };
    let kernel = Kernel::rows(&format!("nested {op}"), Type::Boolean, move |row| {
        let known = null_safe || !row.iter().any(Value::is_null);
        Ok(known.then(|| holds(row[0].cmp(&row[1]))).into())
    });
    Ok(kernel.call([left, right]).nullable(nullable))
}

fn between(call: &mut Call) -> Result<Typed> {
    let bound = |op, at| call.invoke(op, vec![call.arg(0)?, call.arg(at)?]);
    call.invoke("and", vec![bound(">=", 1)?, bound("<=", 2)?])
}

fn is_in(call: &mut Call) -> Result<Typed> {
    let probe = call.arg(0)?;
    let list = call.args.iter().skip(1).map(|item| &item.name).join(", ");
    call.named(format!("({} IN ({list}))", probe.name));
    for at in 1..call.args.len() {
        let renamed = coercion::with_names_of(&call.ty(at), &probe.ty);
        call.cast_at(at, &renamed)?;
    }
    let ty = call.unify(..)?;
    require_order(call, &ty)?;
    let (wide, items) = (call.arg(0)?, &call.args[1..]);
    let narrow = |item: &Typed| coercion::narrowed(item, &probe.ty, call.settings);
    let varies = |item: &Typed| !matches!(item.expr, Expr::Literal(..));
    let one_by_one =
        ty.is_nested() || ty == Type::Null || (ty.is_floating() && items.iter().any(varies));
    let expr = if items.is_empty() {
        // Only with ANSI mode off is NULL in an empty list unknown.
        let known = if call.settings.ansi { lit(true) } else { wide.expr.is_not_null() };
        when(known, lit(false)).end()?
    } else if one_by_one {
        let equal = |item: &Typed| Ok(call.invoke("=", vec![wide.clone(), item.clone()])?.expr);
        let tests = items.iter().map(equal).collect::<Result<Vec<_>>>()?;
        tests.into_iter().tree_reduce(Expr::or).unwrap_or(lit(false))
    } else if let Some(items) = items.iter().map(narrow).collect::<Option<Vec<_>>>() {
        among(probe, &items)
    } else {
        among(wide, items)
    };
    Ok(Typed::new(expr, Type::Boolean, call.any_nullable()))
}

/// DataFusion's lists tell -0.0 from 0.0, so one that holds either gets both.
fn among(probe: Typed, items: &[Typed]) -> Expr {
    let forms = |item: &Typed| match item.ty {
        Type::Float if is_float_zero(item) => vec![lit(0.0_f32), lit(-0.0_f32)],
        Type::Double if is_float_zero(item) => vec![lit(0.0), lit(-0.0)],
        _ => vec![item.expr.clone()],
    };
    probe.expr.in_list(items.iter().flat_map(forms).collect(), false)
}

fn is_float_zero(arg: &Typed) -> bool {
    use ScalarValue::{Float32, Float64};
    matches!(arg.expr, Expr::Literal(Float32(Some(0.0)) | Float64(Some(0.0)), _))
}

fn null_test(call: &mut Call, words: &str, test: fn(Expr) -> Expr) -> Result<Typed> {
    let arg = call.arg(0)?;
    call.named(format!("({} {words})", arg.name));
    Ok(Typed::new(test(arg.expr), Type::Boolean, false))
}

fn is_nan(call: &mut Call) -> Result<Typed> {
    let result = call.expect(&[Type::Double])?.arrays(Type::Boolean, |args| {
        let doubles = args[0].as_primitive::<Float64Type>().iter();
        let tests: Vec<_> = doubles.map(|double| double.is_some_and(f64::is_nan)).collect();
        Ok(std::sync::Arc::new(BooleanArray::from(tests)))
    });
    Ok(result?.nullable(false))
}
