//! Arithmetic on intervals. It fails on overflow even with ANSI mode off.

use bigdecimal::{BigDecimal, Zero};

use super::arithmetic::Op;
use super::{datetime, decimal, name_infix, unify_operands, wrong_operands};
use crate::error::{Error, Result};
use crate::functions::Call;
use crate::spark::cast::Mode;
use crate::spark::cast::decimal::shape;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type::{self, *};
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_DAY;

pub fn arithmetic(call: &mut Call, op: Op, tolerant: bool) -> Result<Typed> {
    if tolerant {
        call.named(call.column_name());
    }
    let commutes = op == Op::Multiply || (op == Op::Add && call.ty(1) == String);
    if commutes && call.ty(usize::from(op == Op::Multiply)).is_interval() {
        call.args.swap(0, 1);
    }
    match (op, call.ty(0), call.ty(1)) {
        (Op::Add | Op::Subtract, String, DayTime(..) | Interval) => {
            datetime::shift_string(call, op, tolerant)
        }
        (Op::Multiply | Op::Divide, ty, _) if ty.is_interval() => scale(call, op, tolerant),
        (Op::Add | Op::Subtract | Op::Quotient, ..) => combine(call, op, tolerant),
        _ => Err(wrong_operands(call, "\"NUMERIC\"")),
    }
}

fn combine(call: &mut Call, op: Op, tolerant: bool) -> Result<Typed> {
    unify_operands(call)?;
    let ty = call.ty(0);
    if ty != call.ty(1) || !ty.is_interval() || (op == Op::Quotient && ty == Interval) {
        return Err(wrong_operands(call, "\"NUMERIC\""));
    }
    if op == Op::Quotient {
        let amount = |arg: &Typed| {
            Kernel::strict("interval_amount", Long, |row| Ok(row[0].clone())).call([arg.clone()])
        };
        return call.invoke("div", call.args.iter().map(amount).collect());
    }
    let sum = move |a: i64, b: i64| if op == Op::Add { a.checked_add(b) } else { a.checked_sub(b) };
    Ok(run(call, op, tolerant, ty, move |row| {
        let ([a, b, c], [x, y, z]) = (parts(&row[0])?, parts(&row[1])?);
        Ok([sum(a, x), sum(b, y), sum(c, z)])
    }))
}

pub fn negative(call: &Call) -> Result<Typed> {
    let negate = |row: &[Value]| Ok(parts(&row[0])?.map(i64::checked_neg));
    Ok(run(call, Op::Subtract, false, call.ty(0), negate))
}

fn scale(call: &mut Call, op: Op, tolerant: bool) -> Result<Typed> {
    let ty = match call.ty(0) {
        YearMonth(..) => Type::YEAR_TO_MONTH,
        DayTime(..) => Type::DAY_TO_SECOND,
        other => other,
    };
    if ty == Interval || !call.ty(1).is_numeric() {
        call.expect_at(1, &Double)?;
    }
    match (tolerant, &ty, op) {
        (true, ..) => {}
        (_, Interval, Op::Multiply) => drop(call.named_as("multiply_interval")),
        (_, Interval, _) => drop(call.named_as("divide_interval")),
        _ => name_infix(call, op.symbol())?,
    }
    let digits = shape(&call.ty(1)).map_or(0, |(_, scale)| scale);
    Ok(run(call, op, tolerant, ty, move |row| {
        let factor = match row[1] {
            Value::Float(factor) => return by_float(parts(&row[0])?, op, factor),
            Value::Decimal(unscaled) => BigDecimal::new(unscaled.into(), digits.into()),
            ref integer => integer.int()?.into(),
        };
        let amount = BigDecimal::from(row[0].int()?);
        let exact = match op {
            Op::Multiply => amount * factor,
            _ if factor.is_zero() => return Err(by_zero()),
            _ => decimal::quotient(&amount, &factor, 1),
        };
        let rounded = decimal::round(&exact, 19, 0, Mode::Try)?;
        Ok([Some(0), Some(0), rounded.and_then(|n| n.try_into().ok())])
    }))
}

/// The fraction of a month is dropped, and that of a day becomes time.
fn by_float(parts: [i64; 3], op: Op, factor: f64) -> Result<[Option<i64>; 3]> {
    if op == Op::Divide && factor == 0.0 {
        return Err(by_zero());
    }
    let [months, days, rest] =
        parts.map(|n| if op == Op::Multiply { n as f64 * factor } else { n as f64 / factor });
    let rest = (rest + days.fract() * MICROS_PER_DAY as f64).round();
    Ok([months, days, rest].map(|n| (n.abs() < i64::MAX as f64).then_some(n as i64)))
}

/// Months, days and microseconds. The one amount of an ANSI interval comes last.
fn parts(value: &Value) -> Result<[i64; 3]> {
    Ok(match *value {
        Value::Interval { months, days, micros } => [months.into(), days.into(), micros],
        _ => [0, 0, value.int()?],
    })
}

fn assemble([months, days, rest]: [Option<i64>; 3], ty: &Type) -> Option<Value> {
    let small = |part: Option<i64>| i32::try_from(part?).ok();
    Some(match ty {
        Interval => Value::Interval { months: small(months)?, days: small(days)?, micros: rest? },
        YearMonth(..) => small(rest)?.into(),
        _ => rest?.into(),
    })
}

/// `compute` gives the parts of the result, with `None` for one that overflows.
fn run(
    call: &Call,
    op: Op,
    tolerant: bool,
    ty: Type,
    compute: impl Fn(&[Value]) -> Result<[Option<i64>; 3]> + Send + Sync + 'static,
) -> Typed {
    let name = format!("interval {}", if tolerant { op.tolerant() } else { op.symbol() });
    let condition = "INTERVAL_ARITHMETIC_OVERFLOW.WITH_SUGGESTION";
    let overflow = move || op.error(condition, "Integer overflow while operating with intervals");
    call.run(Kernel::strict(&name, ty.clone(), move |row| {
        let result = compute(row).and_then(|parts| assemble(parts, &ty).ok_or_else(overflow));
        if tolerant { Ok(result.unwrap_or_default()) } else { result }
    }))
}

fn by_zero() -> Error {
    Op::Divide.error("INTERVAL_DIVIDED_BY_ZERO", "Division by zero")
}
