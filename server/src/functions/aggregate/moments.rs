//! Variance, standard deviation, covariance and correlation.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use datafusion::functions_aggregate::covariance::covar_samp_udaf;
use datafusion::logical_expr::Expr;

use super::central::statistic;
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{Value, canonical};

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("variance var_samp", 1..=1, moment),
    Function::aggregate("var_pop", 1..=1, moment),
    Function::aggregate("stddev std stddev_samp", 1..=1, deviation),
    Function::aggregate("stddev_pop", 1..=1, deviation),
    Function::aggregate("covar_samp", 2..=2, moment),
    Function::aggregate("covar_pop", 2..=2, moment),
    Function::aggregate("corr", 2..=2, correlation),
];

/// Applies `last_step` to an aggregate of doubles. Infinities that cancel give a NaN with its sign
/// bit set, which this replaces with the one that sorts last.
#[track_caller]
pub fn finish_double(aggregate: Expr, last_step: fn(f64) -> f64) -> Typed {
    let kernel = Kernel::arrays("finish_double", Type::Double, move |args| {
        let doubles = args[0].as_primitive::<Float64Type>();
        Ok(Arc::new(doubles.unary::<_, Float64Type>(|double| canonical(last_step(double)))))
    });
    kernel.keyed(std::panic::Location::caller()).call([Typed::new(aggregate, Type::Double, true)])
}

fn moment(call: &mut Call) -> Result<Typed> {
    Ok(finish_double(from_central_moments(call)?.expr, |moment| moment))
}

fn deviation(call: &mut Call) -> Result<Typed> {
    Ok(finish_double(from_central_moments(call)?.expr, f64::sqrt))
}

/// Whether too few rows give NaN, as they did before Spark 3.1, in place of NULL.
pub fn gives_nan(call: &Call) -> bool {
    call.settings.switches.has(Switch::NanStatistics)
}

/// DataFusion's own moments lose digits, and ignore DISTINCT.
fn from_central_moments(call: &mut Call) -> Result<Typed> {
    match call.name.ends_with("_pop") {
        true => statistic(call, |m| Some(m.spread / m.n)),
        false if gives_nan(call) => {
            statistic(call, |m| Some(if m.n > 1.0 { m.spread / (m.n - 1.0) } else { f64::NAN }))
        }
        false => statistic(call, |m| (m.n > 1.0).then(|| m.spread / (m.n - 1.0))),
    }
}

/// A column that never varies has no correlation: that is a division by zero in ANSI mode.
fn correlation(call: &mut Call) -> Result<Typed> {
    let correlation = match gives_nan(call) {
        true => statistic(call, |m| if m.n > 1.0 { m.correlation() } else { Some(f64::NAN) })?,
        false => statistic(call, |m| m.correlation())?,
    };
    if !call.settings.ansi || call.distinct {
        return Ok(correlation);
    }
    let covariance = call.aggregate(covar_samp_udaf(), Type::Double)?;
    let check = Kernel::rows("finish_corr", Type::Double, |row| match row {
        [Value::Null, Value::Float(_)] => {
            let message =
                "Division by zero: an argument of `corr` has the same value in every row.";
            Err(Error::new(Class::Arithmetic, "DIVIDE_BY_ZERO", message))
        }
        _ => Ok(row[0].clone()),
    });
    Ok(check.call([correlation, covariance]))
}
