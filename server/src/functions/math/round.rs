//! Rounding, and the absolute value.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, PrimitiveArray};
use arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, Decimal128Type, DurationMicrosecondType, Float32Type,
    Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, IntervalYearMonthType,
};
use bigdecimal::{BigDecimal, RoundingMode};

use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::cast::decimal::{fit, out_of_range, pow10, shape};
use crate::spark::kernel::Kernel;
use crate::spark::text::number::format_decimal;
use crate::spark::typed::Typed;
use crate::spark::types::{MAX_PRECISION, Type};
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("abs", 1..=1, absolute),
    Function::scalar("round", 1..=2, |call| nearest(call, RoundingMode::HalfUp)),
    Function::scalar("bround", 1..=2, |call| nearest(call, RoundingMode::HalfEven)),
    Function::scalar("ceil ceiling", 1..=2, |call| directed(call, RoundingMode::Ceiling)),
    Function::scalar("floor", 1..=2, |call| directed(call, RoundingMode::Floor)),
];

/// Rounding a double to more digits than this, on either side of the point, changes nothing more.
const MOST_DIGITS: i64 = 400;

fn expect_number(call: &mut Call) -> Result<()> {
    match call.ty(0) {
        Type::String | Type::Null => call.cast_at(0, &Type::Double).map(drop),
        ty if ty.is_numeric() => Ok(()),
        _ => Err(call.mismatch(0, "\"NUMERIC\"")),
    }
}

fn overflow(function: &str) -> Error {
    let message = format!("The result of `{function}` overflows its type.");
    Error::new(Class::Arithmetic, "ARITHMETIC_OVERFLOW", message)
}

fn map<T: ArrowPrimitiveType>(
    array: &ArrayRef,
    f: impl Fn(T::Native) -> Result<T::Native>,
) -> Result<ArrayRef> {
    let mapped: PrimitiveArray<T> = array.as_primitive::<T>().try_unary(f)?;
    Ok(Arc::new(mapped.with_data_type(array.data_type().clone())))
}

fn absolute(call: &mut Call) -> Result<Typed> {
    fn exact<T: ArrowPrimitiveType>(array: &ArrayRef, checked: bool) -> Result<ArrayRef> {
        map::<T>(array, |n| match n.is_lt(T::Native::ZERO) {
            true if checked => n.neg_checked().map_err(|_| overflow("abs")),
            true => Ok(n.neg_wrapping()),
            false => Ok(n),
        })
    }
    if !matches!(call.ty(0), Type::YearMonth(..) | Type::DayTime(..)) {
        expect_number(call)?;
    }
    let (ty, ansi) = (call.ty(0), call.settings.ansi);
    let kernel = Kernel::arrays("abs", ty.clone(), move |args| match ty {
        Type::Byte => exact::<Int8Type>(&args[0], ansi),
        Type::Short => exact::<Int16Type>(&args[0], ansi),
        Type::Int => exact::<Int32Type>(&args[0], ansi),
        Type::Long => exact::<Int64Type>(&args[0], ansi),
        Type::Decimal(..) => exact::<Decimal128Type>(&args[0], false),
        Type::YearMonth(..) => exact::<IntervalYearMonthType>(&args[0], true),
        Type::DayTime(..) => exact::<DurationMicrosecondType>(&args[0], true),
        Type::Float => map::<Float32Type>(&args[0], |x| Ok(x.abs())),
        _ => map::<Float64Type>(&args[0], |x| Ok(x.abs())),
    });
    Ok(call.run(kernel.keyed(ansi)))
}

/// `round` and `bround`.
fn nearest(call: &mut Call, mode: RoundingMode) -> Result<Typed> {
    expect_number(call.default(1, 0, Type::Int)?)?;
    to_scale(call.expect_at(1, &Type::Int)?, mode)
}

/// `ceil` and `floor`.
fn directed(call: &mut Call, mode: RoundingMode) -> Result<Typed> {
    expect_number(call)?;
    if call.args.len() == 2 {
        if call.ty(1) != Type::Int || !call.constant(1).is_ok_and(|scale| !scale.is_null()) {
            let message = format!("The scale of `{}` must be a constant \"INT\".", call.name);
            return Err(Error::analysis("NON_FOLDABLE_ARGUMENT", message));
        }
        let inexact = if call.ty(0) == Type::Float { (14, 7) } else { (30, 15) };
        let (precision, scale) = shape(&call.ty(0)).unwrap_or(inexact);
        return to_scale(call.cast_at(0, &Type::Decimal(precision, scale))?, mode);
    }
    if call.name != "ceiling" {
        call.named_as(&call.name.to_uppercase());
    }
    call.named(call.column_name());
    let whole = match call.ty(0) {
        Type::Decimal(_, 0) => call.arg(0)?,
        Type::Decimal(..) => to_scale(call.default(1, 0, Type::Int)?, mode)?,
        ty if ty.is_integral() => call.cast_at(0, &Type::Long)?.arg(0)?,
        _ => call.cast_at(0, &Type::Double)?.arrays(Type::Long, move |args| {
            let whole = |x: f64| if mode == RoundingMode::Floor { x.floor() } else { x.ceil() };
            let values = args[0].as_primitive::<Float64Type>();
            Ok(Arc::new(values.unary::<_, Int64Type>(|x| whole(x) as i64)))
        })?,
    };
    Ok(whole.nullable(true))
}

fn to_scale(call: &Call, mode: RoundingMode) -> Result<Typed> {
    let scale = call.constant(1)?;
    let digits = scale.int().unwrap_or(0).clamp(-MOST_DIGITS, MOST_DIGITS);
    let from = call.ty(0);
    let ty = match from {
        Type::Decimal(precision, own) => {
            let (whole, kept) = (i64::from(precision - own) + 1, digits.clamp(0, own.into()));
            Type::Decimal(
                (whole + kept).max(1 - digits).min(MAX_PRECISION.into()) as u8,
                kept as u8,
            )
        }
        _ => from.clone(),
    };
    if scale.is_null() {
        return Typed::literal(Value::Null, ty);
    }
    let (ansi, to) = (call.settings.ansi, ty.clone());
    let kernel = Kernel::columnar(call.name, ty, move |args, rows| {
        let array = &args[0].to_array(rows)?;
        match (&from, &to) {
            (Type::Decimal(_, own), Type::Decimal(precision, scale)) => {
                round_decimals(array, *own, digits, (*precision, *scale), mode)
            }
            (Type::Double, _) => map::<Float64Type>(array, |x| Ok(round_double(x, digits, mode))),
            (Type::Float, _) => {
                map::<Float32Type>(array, |x| Ok(round_double(x.into(), digits, mode) as f32))
            }
            _ if digits >= 0 => Ok(array.clone()),
            _ => round_integers(array, &to, digits, mode, ansi),
        }
    });
    Ok(call.run(kernel.keyed(ansi)).nullable(true))
}

/// Takes so many digits off the end of a number.
fn drop_digits(number: i128, count: i64, mode: RoundingMode) -> i128 {
    let (kept, lost, to_half) = match u8::try_from(count) {
        Ok(count @ ..=MAX_PRECISION) => {
            let unit = pow10(count);
            let (kept, lost) = (number / unit, number % unit);
            (kept, lost, lost.abs().cmp(&(unit - lost.abs())))
        }
        _ => (0, number, Ordering::Less),
    };
    let away = match mode {
        RoundingMode::Ceiling => lost > 0,
        RoundingMode::Floor => lost < 0,
        RoundingMode::HalfEven if to_half.is_eq() => kept % 2 != 0,
        _ => to_half.is_ge(),
    };
    if away { kept + lost.signum() } else { kept }
}

fn append_zeros(number: i128, count: i64) -> Option<i128> {
    match number == 0 || count <= 0 {
        true => Some(number),
        false => number.checked_mul(10_i128.checked_pow(count as u32)?),
    }
}

fn round_decimals(
    array: &ArrayRef,
    own_scale: u8,
    digits: i64,
    (precision, scale): (u8, u8),
    mode: RoundingMode,
) -> Result<ArrayRef> {
    let dropped = (i64::from(own_scale) - digits).max(0);
    let rounded =
        array.as_primitive::<Decimal128Type>().try_unary::<_, Decimal128Type, _>(|n| {
            append_zeros(drop_digits(n, dropped, mode), -digits)
                .and_then(|rounded| fit(rounded, precision))
                .ok_or_else(|| out_of_range(&format_decimal(n, own_scale), precision, scale))
        })?;
    Ok(Arc::new(rounded.with_precision_and_scale(precision, scale as i8)?))
}

fn round_integers(
    array: &ArrayRef,
    ty: &Type,
    digits: i64,
    mode: RoundingMode,
    ansi: bool,
) -> Result<ArrayRef> {
    macro_rules! run {
        ($arrow:ty) => {
            map::<$arrow>(array, |n| {
                let rounded = append_zeros(drop_digits(n.into(), -digits, mode), -digits);
                let rounded = rounded.ok_or_else(|| overflow("round"))?;
                if ansi {
                    rounded.try_into().map_err(|_| overflow("round"))
                } else {
                    Ok(rounded as _)
                }
            })
        };
    }
    match ty {
        Type::Byte => run!(Int8Type),
        Type::Short => run!(Int16Type),
        Type::Int => run!(Int32Type),
        _ => run!(Int64Type),
    }
}

/// Rounds the digits that the double prints as. Only near a tie do they have to be printed.
fn round_double(x: f64, digits: i64, mode: RoundingMode) -> f64 {
    if let Ok(digits @ ..=22) = u8::try_from(digits) {
        let unit = pow10(digits) as f64;
        let scaled = x * unit;
        let rounded = scaled.round_ties_even();
        if 0.5 - (scaled - rounded).abs() > scaled.abs() * 1e-15 {
            return rounded / unit + 0.0;
        }
    }
    let Ok(printed) = format!("{x:e}").parse::<BigDecimal>() else { return x };
    let (unscaled, scale) = printed.with_scale_round(digits, mode).into_bigint_and_exponent();
    format!("{unscaled}e{}", -scale).parse().unwrap_or(x)
}

#[cfg(test)]
mod tests {
    use bigdecimal::RoundingMode::{HalfEven, HalfUp};

    use super::round_double;

    #[test]
    fn every_printed_tie_rounds_by_its_digits() {
        for cents in (0..2_000_000_i64).step_by(37) {
            let tie: f64 = format!("{cents}5e-3").parse().unwrap_or_default();
            assert_eq!(round_double(tie, 2, HalfUp), (cents + 1) as f64 / 100.0);
            assert_eq!(round_double(-tie, 2, HalfEven), -((cents + cents % 2) as f64) / 100.0);
        }
    }
}
