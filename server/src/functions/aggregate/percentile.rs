//! Exact percentiles and the mode, both from a count of each distinct value.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::HashMap;
use itertools::Itertools;

use super::fold::{Fold, fold};
use crate::error::{Error, Result};
use crate::functions::hash::murmur3;
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{Value, canonical};

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("median", 1..=1, |call| {
        percentile(call.named(call.column_name()).default(1, 0.5, Type::Double)?, false)
    }),
    Function::aggregate("percentile", 2..=3, |call| {
        percentile(call.default(2, 1, Type::Long)?, false)
    }),
    Function::aggregate("percentile_cont percentile_disc", 1..=1, |call| {
        let (key, ascending) = ordering(call)?.ok_or_else(|| {
            let message = format!("The function `{}` needs WITHIN GROUP.", call.name);
            Error::analysis("INVALID_WITHIN_GROUP_EXPRESSION.WITHIN_GROUP_MISSING", message)
        })?;
        let direction = if ascending { "" } else { " DESC" };
        let name =
            format!("{} WITHIN GROUP (ORDER BY {}{direction})", call.column_name(), key.name);
        call.named(name).args.insert(0, key);
        percentile(call, !ascending)
    }),
    Function::aggregate("mode", 0..=2, mode),
];

/// The percentiles that a call asks for: one, or an array of them.
#[derive(Clone, Debug)]
pub struct Fractions {
    values: Arc<[f64]>,
    is_array: bool,
}

impl Fractions {
    pub fn new(call: &mut Call, index: usize) -> Result<Self> {
        let is_array = matches!(call.ty(index), Type::Array(..));
        let ty = if is_array { Type::array(Type::Double, true) } else { Type::Double };
        let given = call.expect_at(index, &ty)?.constant(index)?;
        let check = |value: &Value| match value {
            Value::Float(fraction @ 0.0..=1.0) => Ok(*fraction),
            Value::Null => {
                Err(call.type_error("DATATYPE_MISMATCH.UNEXPECTED_NULL", "A percentage is NULL."))
            }
            _ => {
                let detail = "A percentage must be between 0.0 and 1.0.";
                Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail))
            }
        };
        let values = given.list().unwrap_or(std::slice::from_ref(&given));
        Ok(Self { values: values.iter().map(check).try_collect()?, is_array })
    }

    pub fn result_type(&self, ty: Type) -> Type {
        if self.is_array { Type::array(ty, false) } else { ty }
    }

    /// NULL if there are no values to take a percentile of.
    pub fn results(&self, percentile: impl Fn(f64) -> Option<Value>) -> Value {
        let results: Option<Vec<_>> = self.values.iter().copied().map(percentile).collect();
        match results.filter(|results| !results.is_empty()) {
            Some(results) if self.is_array => Value::List(results),
            results => results.and_then(|mut results| results.pop()).into(),
        }
    }
}

/// The one key of `WITHIN GROUP`, and whether it ascends.
fn ordering(call: &mut Call) -> Result<Option<(Typed, bool)>> {
    let mut keys = std::mem::take(&mut call.within_group);
    if keys.len() > 1 {
        let message = format!("The function `{}` takes one key in WITHIN GROUP.", call.name);
        return Err(Error::analysis(
            "INVALID_WITHIN_GROUP_EXPRESSION.WRONG_NUM_ORDERINGS",
            message,
        ));
    }
    if call.distinct && !keys.is_empty() {
        let message = format!("The function `{}` does not support DISTINCT.", call.name);
        return Err(Error::analysis(
            "INVALID_WITHIN_GROUP_EXPRESSION.DISTINCT_UNSUPPORTED",
            message,
        ));
    }
    Ok(keys.pop().map(|(key, ascending, _)| (key, ascending)))
}

fn percentile(call: &mut Call, descending: bool) -> Result<Typed> {
    call.named(call.column_name());
    let ty = match call.ty(0) {
        Type::YearMonth(..) => Type::YEAR_TO_MONTH,
        Type::DayTime(..) => Type::DAY_TO_SECOND,
        _ => call.expect_at(0, &Type::Double)?.ty(0),
    };
    let fractions = Fractions::new(call, 1)?;
    call.expect_at(2, &Type::Long)?.args.remove(1);
    let (key, result) = ((fractions.clone(), descending), fractions.result_type(ty));
    let discrete = call.name == "percentile_disc";
    Ok(count_values(call, key, result, move |mut counts| {
        if descending {
            counts.reverse();
        }
        let mut total = 0_i64;
        for (_, count) in &mut counts {
            total = total.saturating_add(*count);
            *count = total;
        }
        let at = |rank: f64| {
            let index = counts.partition_point(|(_, reached)| *reached as f64 <= rank);
            counts.get(index).or(counts.last()).map(|(value, _)| *value)
        };
        fractions.results(|fraction| {
            if discrete {
                return at((fraction * total as f64).ceil() - 1.0).cloned();
            }
            let rank = (total - 1) as f64 * fraction;
            let between = |a: f64, b: f64| (rank.ceil() - rank) * a + (rank - rank.floor()) * b;
            Some(match (at(rank.floor())?, at(rank.ceil())?) {
                (low, high) if low == high => low.clone(),
                (Value::Int(low), Value::Int(high)) => {
                    Value::Int(between(*low as f64, *high as f64) as i64)
                }
                (low, high) => between(low.float().ok()?, high.float().ok()?).into(),
            })
        })
    }))
}

/// Where Spark's table of counts, with so many entries, first tries to put a value.
fn slot(value: &Value, ty: &Type, entries: usize) -> Option<usize> {
    let halves = |bits: u64| (bits ^ bits >> 32) as u32;
    let java_hash = match (value, ty) {
        (Value::Bool(truth), _) => [1237, 1231][usize::from(*truth)],
        (
            Value::Int(n),
            Type::Byte | Type::Short | Type::Int | Type::Date | Type::YearMonth(..),
        ) => *n as u32,
        (Value::Int(n), _) => halves(*n as u64),
        (Value::Float(x), Type::Float) => (canonical(*x) as f32).to_bits(),
        (Value::Float(x), _) => halves(canonical(*x).to_bits()),
        (Value::Str(text), _) => murmur3(text.as_bytes(), 42),
        _ => return None,
    };
    // The table starts with 64 slots, and doubles when more than seven in ten are taken.
    let slots = (entries * 10).div_ceil(7).next_power_of_two().max(64);
    Some(murmur3(&java_hash.to_le_bytes(), 0) as usize % slots)
}

/// Of equally frequent values, the first in the order asked for, or else in Spark's table.
fn mode(call: &mut Call) -> Result<Typed> {
    let order = match (ordering(call)?, call.args.len()) {
        (Some((key, ascending)), 0) => {
            call.args.push(key);
            Some(ascending)
        }
        (None, 1) => None,
        (None, 2) => {
            let flag = call.constant(1)?.bool().map_err(|_| call.mismatch(1, "\"BOOLEAN\""))?;
            flag.then_some(true)
        }
        _ => {
            let message = "The function `mode` takes either an argument or WITHIN GROUP.";
            return Err(Error::analysis(
                "INVALID_WITHIN_GROUP_EXPRESSION.WRONG_NUM_ORDERINGS",
                message,
            ));
        }
    };
    call.args.truncate(1);
    if let Some(ascending) = order {
        require_order(call, &call.ty(0))?;
        // Spark's name for the column has the direction the wrong way round.
        let direction = if ascending { " DESC" } else { "" };
        call.named(format!("mode() WITHIN GROUP (ORDER BY {}{direction})", call.arg(0)?.name));
    }
    let ty = call.ty(0);
    Ok(count_values(call, order, call.ty(0), move |mut counts| {
        if order == Some(false) {
            counts.reverse();
        }
        let place = |value: &Value| slot(value, &ty, counts.len()).filter(|_| order.is_none());
        let best = counts.iter().min_by_key(|(value, count)| (Reverse(*count), place(value)));
        best.map(|(value, _)| Value::clone(value)).into()
    }))
}

/// Takes the distinct values in ascending order, each with its count.
type Finish = dyn Fn(Vec<(&Value, i64)>) -> Value + Send + Sync;

/// A second argument says how many times each row counts.
fn count_values(
    call: &Call,
    captured: impl std::fmt::Debug,
    ty: Type,
    finish: impl Fn(Vec<(&Value, i64)>) -> Value + Send + Sync + 'static,
) -> Typed {
    let entry = [Field::new("value", call.ty(0), true), Field::new("count", Type::Long, true)];
    let empty = Counts { counts: HashMap::default(), finish: Arc::new(finish) };
    fold(call, captured, ty, Type::array(Type::record(entry), true), empty)
}

#[derive(Clone)]
struct Counts {
    counts: HashMap<Value, i64>,
    finish: Arc<Finish>,
}

impl Fold for Counts {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        match (&row[0], row.get(1).unwrap_or(&Value::Int(1))) {
            (Value::Null, _) | (_, Value::Null | Value::Int(0)) => {}
            (_, Value::Int(times @ ..0)) => {
                let message = format!("The frequency of a percentile is negative: {times}.");
                return Err(Error::runtime("NEGATIVE_VALUES_IN_FREQUENCY_EXPRESSION", message));
            }
            (value, times) => {
                let count = self.counts.entry(value.clone()).or_default();
                *count = count.saturating_add(times.int()?);
            }
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        saved.list()?.iter().try_for_each(|entry| self.add(entry.fields()?))
    }

    fn save(&mut self) -> Value {
        let entry = |(value, count): (Value, i64)| Value::Struct(vec![value, count.into()]);
        Value::List(self.counts.drain().map(entry).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        let mut counts = self.counts.iter().map(|(value, count)| (value, *count)).collect_vec();
        counts.sort_unstable();
        Ok((self.finish)(counts))
    }

    fn heap_size(&self) -> usize {
        self.counts.capacity() * size_of::<(Value, i64)>()
    }
}
