//! `sum` and `avg`. DataFusion's sums wrap around in silence, so exact numbers are summed in a
//! type too wide to overflow, and narrowed once at the end.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Int64Type};
use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, ToPrimitive};
use datafusion::functions_aggregate::average::avg;
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::{Expr, cast};

use super::count::counted;
use super::moments::finish_double;
use crate::error::{Class, Error, Result};
use crate::functions::operators::decimal::{quotient, round};
use crate::functions::{Call, Function};
use crate::spark::cast::Mode;
use crate::spark::cast::decimal::{divide, fit, multiply, pow10, shape};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::{self, Value};

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("sum try_sum", 1..=1, total),
    Function::aggregate("avg mean try_avg", 1..=1, average),
];

/// The digits that a sum has beyond those of its terms.
const SUM_DIGITS: u8 = 10;
/// The digits that an average has beyond the scale of its terms.
const AVERAGE_DIGITS: u8 = 4;

/// Checks the argument, and says what becomes of a result that does not fit.
fn prepare(call: &mut Call) -> Result<Mode> {
    match call.ty(0) {
        Type::String | Type::Null | Type::Float | Type::Timestamp => {
            call.cast_at(0, &Type::Double)?;
        }
        Type::YearMonth(..) | Type::DayTime(..) => {}
        ty if ty.is_numeric() => {}
        _ => return Err(call.mismatch(0, "\"NUMERIC\" or \"ANSI INTERVAL\"")),
    }
    Ok(match call.name.starts_with("try_") {
        true => Mode::Try,
        false if call.ty(0).is_interval() => Mode::Ansi,
        false => Mode::of(call.settings),
    })
}

fn total(call: &mut Call) -> Result<Typed> {
    let mode = prepare(call)?;
    let arg = call.arg(0)?;
    let ty = match arg.ty {
        Type::Double => return Ok(finish_double(sum(arg.expr), |total| total)),
        Type::Decimal(precision, scale) if precision + SUM_DIGITS <= MAX_PRECISION => {
            let ty = Type::Decimal(precision + SUM_DIGITS, scale);
            return Ok(Typed::new(sum(arg.expr), ty, true));
        }
        Type::Decimal(_, scale) => Type::Decimal(MAX_PRECISION, scale),
        _ if arg.ty.is_interval() => arg.ty.clone(),
        _ if mode == Mode::Legacy || matches!(arg.ty, Type::Byte | Type::Short) => {
            let terms = call.cast_at(0, &Type::Long)?.arg(0)?;
            return Ok(Typed::new(sum(terms.expr), Type::Long, true));
        }
        _ => Type::Long,
    };
    Ok(finish("finish_sum", ty, mode, sum(summable(arg)), None))
}

fn average(call: &mut Call) -> Result<Typed> {
    let mode = prepare(call)?;
    let more = |digits: u8| (digits + AVERAGE_DIGITS).min(MAX_PRECISION);
    let ty = match call.ty(0) {
        Type::Decimal(precision, scale) => Type::Decimal(more(precision), more(scale)),
        Type::YearMonth(..) => Type::YEAR_TO_MONTH,
        Type::DayTime(..) => Type::DAY_TO_SECOND,
        _ => {
            let terms = call.cast_at(0, &Type::Double)?.arg(0)?;
            return Ok(finish_double(avg(terms.expr), |mean| mean));
        }
    };
    let arg = call.arg(0)?;
    let count = counted(arg.expr.clone());
    Ok(finish("finish_avg", ty, mode, sum(summable(arg)), Some(count)))
}

/// The terms as decimals with room for their sum.
fn summable(arg: Typed) -> Expr {
    match arg.ty {
        Type::Decimal(precision, scale) if precision + SUM_DIGITS > MAX_PRECISION => {
            cast(arg.expr, DataType::Decimal256(precision, scale as i8))
        }
        Type::Decimal(..) => arg.expr,
        Type::Int | Type::Long => cast(arg.expr, DataType::Decimal128(20, 0)),
        _ => {
            let amount = |row: &[Value]| Ok(Value::Decimal(row[0].int()?.into()));
            Kernel::strict("interval_amount", Type::Decimal(20, 0), amount).call([arg]).expr
        }
    }
}

/// Narrows a wide sum to `ty`, after dividing it by a count if there is one.
fn finish(name: &str, ty: Type, mode: Mode, sum: Expr, count: Option<Typed>) -> Typed {
    let (precision, scale) = shape(&ty).unwrap_or((MAX_PRECISION, 0));
    let target = ty.clone();
    let body = move |args: &[ArrayRef]| {
        if let Some(results) = finish_narrow(args, &target) {
            return Ok(results);
        }
        let cell = |row| {
            let Some(mut exact) = read_sum(&args[0], row) else { return Ok(Value::Null) };
            // Spark sums intervals in their own type before it divides.
            let overflows = target.is_interval() && narrow(exact.to_i128(), &target).is_none();
            if let Some(counts) = args.get(1).filter(|_| !overflows) {
                exact = quotient(&exact, &Value::read(counts, row)?.int()?.into(), scale + 1);
            }
            // Spark reports an average that does not fit as it does a failed cast.
            let rounding = if args.len() > 1 { mode } else { Mode::Try };
            match narrow(round(&exact, precision, scale, rounding)?, &target) {
                None if mode == Mode::Ansi => Err(overflow(&target)),
                result => Ok(result.into()),
            }
        };
        value::build(&target, &(0..args[0].len()).map(cell).collect::<Result<Vec<_>>>()?)
    };
    let args = std::iter::once(Typed::new(sum, Type::Null, true)).chain(count);
    Kernel::arrays(name, ty, body).keyed(mode).call(args)
}

/// The results, if they are numbers that 128 bits can compute and that all fit.
fn finish_narrow(args: &[ArrayRef], ty: &Type) -> Option<ArrayRef> {
    let sums = args[0].as_primitive_opt::<Decimal128Type>()?;
    let (precision, scale) = match (ty, args) {
        (Type::Long, [_]) => {
            let totals = sums.try_unary::<_, Int64Type, _>(i64::try_from);
            return Some(Arc::new(totals.ok()?));
        }
        (Type::Decimal(precision, scale), [_, _]) => (*precision, *scale),
        _ => return None,
    };
    let counts = args[1].as_primitive_opt::<Int64Type>()?.values();
    let unit = pow10(scale.checked_sub(sums.scale().try_into().ok()?)?);
    let mean = |(sum, count): (Option<i128>, &i64)| match sum {
        Some(sum) => fit(divide(multiply(sum, unit)?, (*count).into())?, precision),
        None => Some(0),
    };
    let means: Vec<_> = sums.iter().zip(counts.iter()).map(mean).collect::<Option<_>>()?;
    let means = Decimal128Array::new(means.into(), sums.nulls().cloned());
    Some(Arc::new(means.with_data_type(ty.arrow())))
}

fn read_sum(sums: &ArrayRef, row: usize) -> Option<BigDecimal> {
    sums.is_valid(row).then_some(())?;
    if let Some(sums) = sums.as_primitive_opt::<Decimal128Type>() {
        return Some(BigDecimal::new(sums.value(row).into(), sums.scale().into()));
    }
    let sums = sums.as_primitive_opt::<Decimal256Type>()?;
    let digits = BigInt::from_signed_bytes_le(&sums.value(row).to_le_bytes());
    Some(BigDecimal::new(digits, sums.scale().into()))
}

fn narrow(unscaled: Option<i128>, ty: &Type) -> Option<Value> {
    match ty {
        Type::Decimal(..) => unscaled.map(Value::Decimal),
        Type::YearMonth(..) => i32::try_from(unscaled?).ok().map(Value::from),
        _ => i64::try_from(unscaled?).ok().map(Value::Int),
    }
}

fn overflow(ty: &Type) -> Error {
    let condition = match ty.is_interval() {
        true => "INTERVAL_ARITHMETIC_OVERFLOW.WITH_SUGGESTION",
        false => "ARITHMETIC_OVERFLOW",
    };
    let message = format!("A sum overflows {}. Use `try_sum` to get NULL instead.", ty.sql());
    Error::new(Class::Arithmetic, condition, message)
}
