//! Functions of real numbers. Where Spark uses Java's `StrictMath`, `libm` has the same
//! algorithms, and so the same last digit.

use std::f64::consts::{E, LN_2, PI};
use std::sync::Arc;

use arrow::array::{AsArray, Float64Array};
use arrow::compute::binary;
use arrow::datatypes::Float64Type;

use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("e", 0..=0, |call| number(call, E)),
    Function::scalar("pi", 0..=0, |call| number(call, PI)),
    Function::scalar("sqrt", 1..=1, |call| unary(call, f64::sqrt)),
    Function::scalar("cbrt", 1..=1, |call| unary(call, f64::cbrt)),
    Function::scalar("exp", 1..=1, |call| unary(call, libm::exp)),
    Function::scalar("expm1", 1..=1, |call| unary(call, libm::expm1)),
    Function::scalar("sin", 1..=1, |call| unary(call, f64::sin)),
    Function::scalar("cos", 1..=1, |call| unary(call, f64::cos)),
    Function::scalar("tan", 1..=1, |call| unary(call, f64::tan)),
    Function::scalar("cot", 1..=1, |call| unary(call, |x| 1.0 / x.tan())),
    Function::scalar("sec", 1..=1, |call| unary(call, |x| 1.0 / x.cos())),
    Function::scalar("csc", 1..=1, |call| unary(call, |x| 1.0 / x.sin())),
    Function::scalar("asin", 1..=1, |call| unary(call, libm::asin)),
    Function::scalar("acos", 1..=1, |call| unary(call, libm::acos)),
    Function::scalar("atan", 1..=1, |call| unary(call, libm::atan)),
    Function::scalar("sinh", 1..=1, |call| unary(call, libm::sinh)),
    Function::scalar("cosh", 1..=1, |call| unary(call, libm::cosh)),
    Function::scalar("tanh", 1..=1, |call| unary(call, f64::tanh)),
    Function::scalar("asinh", 1..=1, |call| unary(call, libm::asinh)),
    Function::scalar("acosh", 1..=1, |call| {
        unary(call, |x| if x < 1.0 { f64::NAN } else { libm::acosh(x) })
    }),
    Function::scalar("atanh", 1..=1, |call| {
        unary(call, |x| 0.5 * (libm::log1p(x) - libm::log1p(-x)))
    }),
    Function::scalar("degrees", 1..=1, |call| unary(call, f64::to_degrees)),
    Function::scalar("radians", 1..=1, |call| unary(call, f64::to_radians)),
    Function::scalar("rint", 1..=1, |call| unary(call, f64::round_ties_even)),
    Function::scalar("sign signum", 1..=1, sign),
    Function::scalar("ln", 1..=1, |call| logarithm(call, 0.0, libm::log)),
    Function::scalar("log10", 1..=1, |call| logarithm(call, 0.0, libm::log10)),
    Function::scalar("log2", 1..=1, |call| logarithm(call, 0.0, |x| libm::log(x) / LN_2)),
    Function::scalar("log1p", 1..=1, |call| logarithm(call, -1.0, libm::log1p)),
    Function::scalar("log", 1..=2, logarithm_to_base),
    Function::scalar("pow power", 2..=2, |call| pairwise(call, power)),
    Function::scalar("atan2", 2..=2, |call| pairwise(call, |y, x| libm::atan2(y + 0.0, x + 0.0))),
    Function::scalar("hypot", 2..=2, |call| pairwise(call, f64::hypot)),
];

/// Casts the arguments. Most of these functions are in upper case in a column's name.
fn prepare(call: &mut Call) -> Result<()> {
    if !["ln", "pow", "rint", "sign"].contains(&call.name) {
        call.named_as(&call.name.to_uppercase());
    }
    call.expect(&[Type::Double]).map(drop)
}

/// The processor's own NaN has its sign bit set, and Arrow would sort it below every number.
fn one_nan(x: f64) -> f64 {
    if x.is_nan() { f64::NAN } else { x }
}

fn number(call: &mut Call, value: f64) -> Result<Typed> {
    prepare(call)?;
    Typed::literal(value, Type::Double)
}

fn unary(call: &mut Call, f: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Result<Typed> {
    prepare(call)?;
    let result = call.arrays(Type::Double, move |args| {
        let values = args[0].as_primitive::<Float64Type>();
        Ok(Arc::new(values.unary::<_, Float64Type>(|x| one_nan(f(x)))))
    });
    Ok(result?.nullable(true))
}

fn sign(call: &mut Call) -> Result<Typed> {
    if matches!(call.ty(0), Type::YearMonth(..) | Type::DayTime(..)) {
        let sign = call.strict(Type::Double, |row| Ok((row[0].int()?.signum() as f64).into()))?;
        call.args = vec![sign.named(call.arg(0)?.name)];
    }
    unary(call, |x| if x == 0.0 { x } else { x.signum() })
}

/// NULL at and below the asymptote.
fn logarithm(call: &mut Call, asymptote: f64, f: fn(f64) -> f64) -> Result<Typed> {
    prepare(call)?;
    let result = call.arrays(Type::Double, move |args| {
        let defined = |x: f64| if x <= asymptote { None } else { Some(one_nan(f(x))) };
        Ok(Arc::new(args[0].as_primitive::<Float64Type>().unary_opt::<_, Float64Type>(defined)))
    });
    Ok(result?.nullable(true))
}

fn logarithm_to_base(call: &mut Call) -> Result<Typed> {
    if call.args.len() == 1 {
        call.args.insert(0, call.invoke("e", Vec::new())?);
    }
    prepare(call)?;
    let result = call.strict(Type::Double, |row| {
        Ok(match (row[0].float()?, row[1].float()?) {
            (base, x) if base <= 0.0 || x <= 0.0 => Value::Null,
            (base, x) => (libm::log(x) / libm::log(base)).into(),
        })
    });
    Ok(result?.nullable(true))
}

/// Unlike C, Java holds that 1 to an unknown or infinite power is unknown.
fn power(base: f64, exponent: f64) -> f64 {
    if base.abs() == 1.0 && !exponent.is_finite() { f64::NAN } else { libm::pow(base, exponent) }
}

fn pairwise(call: &mut Call, f: fn(f64, f64) -> f64) -> Result<Typed> {
    prepare(call)?;
    call.arrays(Type::Double, move |args| {
        let [a, b] = [&args[0], &args[1]].map(|arg| arg.as_primitive::<Float64Type>());
        let results: Float64Array = binary(a, b, |a, b| one_nan(f(a, b)))?;
        Ok(Arc::new(results))
    })
}
