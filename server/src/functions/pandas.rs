//! Spark's internal functions, which only the pandas API and `df.plot` call.

use std::collections::BTreeMap;

use super::aggregate::gather::{Row, gather_keyed};
use super::aggregate::{Fold, Moments, fold, statistic, statistic_with};
use super::{Call, Function};
use crate::error::{Class, Error, Result};
use crate::spark::coercion;
use crate::spark::position::position;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_SECOND;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("pandas_var", 2..=2, |call| spread(call, |variance| variance)),
    Function::aggregate("pandas_covar", 3..=3, |call| spread(call, |variance| variance)),
    Function::aggregate("pandas_stddev", 2..=2, |call| spread(call, f64::sqrt)),
    Function::aggregate("pandas_skew", 1..=1, |call| statistic(call, skewness)),
    Function::aggregate("pandas_kurt", 1..=1, |call| statistic(call, kurtosis)),
    Function::aggregate("pandas_product", 2..=2, product),
    Function::aggregate("pandas_mode", 2..=2, modes),
    Function::aggregate("collect_top_k", 3..=3, top),
    Function::aggregate("ewm", 3..=3, weighted_mean),
    Function::aggregate("null_index", 1..=1, |call| {
        let saved = Type::array(Type::Long, false);
        Ok(fold(call, (), Type::Int, saved, NullRun { length: 0, rows: 0 }).nullable(false))
    }),
    Function::aggregate("last_non_null", 1..=1, |call| {
        call.invoke("last", vec![call.arg(0)?, Typed::literal(true, Type::Boolean)?])
    }),
    Function::scalar("distributed_id", 0..=0, |_| Ok(position())),
    Function::scalar("array_binary_search", 2..=2, binary_search),
    Function::scalar("timestamp_ntz_to_long", 1..=1, |call| {
        let seconds = |row: &[Value]| Ok(row[0].int()?.div_euclid(MICROS_PER_SECOND).into());
        call.expect(&[Type::TimestampNtz])?.strict(Type::Long, seconds)
    }),
];

/// pandas takes a moment below this for an error of rounding.
const NEGLIGIBLE: f64 = 1e-14;

/// Takes away the last argument, which is a constant.
fn last_option(call: &mut Call, ty: Type) -> Result<Value> {
    let last = call.args.len() - 1;
    let value = call.expect_at(last, &ty)?.constant(last)?;
    if value.is_null() {
        return Err(call.mismatch(last, &format!("\"{}\"", ty.sql())));
    }
    call.args.pop();
    Ok(value)
}

fn spread(call: &mut Call, last_step: fn(f64) -> f64) -> Result<Typed> {
    let lost = last_option(call, Type::Int)?.int()? as f64;
    statistic_with(call, lost, move |m| (m.n != lost).then(|| last_step(m.spread / (m.n - lost))))
}

fn noticed(moment: f64) -> f64 {
    if moment.abs() < NEGLIGIBLE { 0.0 } else { moment }
}

fn skewness(moments: &Moments) -> Option<f64> {
    let (n, m2, m3) = (moments.n, noticed(moments.xx), noticed(moments.xxx));
    let skewness = (n - 1.0).sqrt() * (n / (n - 2.0)) * m3 / (m2 * m2 * m2).sqrt();
    (n >= 3.0).then_some(if m2 == 0.0 { 0.0 } else { skewness })
}

fn kurtosis(moments: &Moments) -> Option<f64> {
    let (n, m2) = (moments.n, moments.xx);
    let above = noticed(n * (n + 1.0) * (n - 1.0) * moments.xxxx);
    let below = noticed((n - 2.0) * (n - 3.0) * m2 * m2);
    let normal = (n - 1.0) / (n - 2.0) * ((n - 1.0) / (n - 3.0)) * 3.0;
    (n >= 4.0).then_some(if below == 0.0 { 0.0 } else { above / below - normal })
}

fn product(call: &mut Call) -> Result<Typed> {
    let skips_nulls = last_option(call, Type::Boolean)?.bool()?;
    let (ty, value) = match call.ty(0).is_integral() {
        true => (Type::Long, Value::Int(1)),
        false => (Type::Double, Value::Float(1.0)),
    };
    let wraps = !call.settings.ansi;
    let empty = Product { value, skips_nulls, wraps };
    Ok(fold(call.expect_at(0, &ty)?, (skips_nulls, wraps), ty.clone(), ty, empty))
}

#[derive(Clone)]
struct Product {
    value: Value,
    skips_nulls: bool,
    wraps: bool,
}

impl Fold for Product {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if row[0].is_null() && self.skips_nulls { Ok(()) } else { self.merge(&row[0]) }
    }

    fn merge(&mut self, factor: &Value) -> Result<()> {
        self.value = match (&self.value, factor) {
            (Value::Float(a), Value::Float(b)) => (a * b).into(),
            (Value::Int(a), Value::Int(b)) if self.wraps || a.checked_mul(*b).is_some() => {
                a.wrapping_mul(*b).into()
            }
            (Value::Int(_), Value::Int(_)) => {
                return Err(Error::new(Class::Arithmetic, "ARITHMETIC_OVERFLOW", "long overflow."));
            }
            _ => Value::Null,
        };
        Ok(())
    }

    fn save(&mut self) -> Value {
        self.value.clone()
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(self.value.clone())
    }
}

fn modes(call: &mut Call) -> Result<Typed> {
    let (skips_nulls, ty) = (last_option(call, Type::Boolean)?.bool()?, call.ty(0));
    let pair = [Field::new("value", ty.clone(), true), Field::new("count", Type::Long, true)];
    let saved = Type::array(Type::record(pair), false);
    let empty = Modes { counts: BTreeMap::new(), skips_nulls };
    Ok(fold(call, skips_nulls, Type::array(ty, true), saved, empty))
}

#[derive(Clone)]
struct Modes {
    counts: BTreeMap<Value, i64>,
    skips_nulls: bool,
}

impl Fold for Modes {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if !(row[0].is_null() && self.skips_nulls) {
            *self.counts.entry(row[0].clone()).or_default() += 1;
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        for pair in saved.list()? {
            let pair = pair.fields()?;
            *self.counts.entry(pair[0].clone()).or_default() += pair[1].int()?;
        }
        Ok(())
    }

    fn save(&mut self) -> Value {
        let pairs = std::mem::take(&mut self.counts).into_iter();
        Value::List(pairs.map(|(value, count)| Value::Struct(vec![value, count.into()])).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        let most = self.counts.values().max();
        let modes = self.counts.iter().filter(|(_, count)| Some(*count) == most);
        Ok(Value::List(modes.map(|(value, _)| value.clone()).collect()))
    }

    fn heap_size(&self) -> usize {
        self.counts.len() * 2 * size_of::<Value>()
    }
}

/// The largest values, or with `reverse` the smallest, from the outermost inward.
fn top(call: &mut Call) -> Result<Typed> {
    let reverse = last_option(call, Type::Boolean)?.bool()?;
    let count = last_option(call, Type::Int)?.int()?.max(0) as usize;
    let prune = move |rows: &mut Vec<Row>| {
        rows.retain(|row| !row[0].is_null());
        rows.sort_by(|a, b| if reverse { a.cmp(b) } else { b.cmp(a) });
        rows.truncate(count);
    };
    let list = |rows: &[Row]| Ok(Value::List(rows.iter().map(|row| row[0].clone()).collect()));
    let ty = Type::array(call.ty(0), false);
    Ok(gather_keyed(call, (count, reverse), ty, prune, list).nullable(false))
}

fn weighted_mean(call: &mut Call) -> Result<Typed> {
    let skips_nulls = last_option(call, Type::Boolean)?.bool()?;
    let fading = 1.0 - last_option(call, Type::Double)?.float()?;
    let empty = WeightedMean { sum: 0.0, weight: 0.0, faded: 1.0, fading, skips_nulls };
    let saved = Type::array(Type::Double, false);
    Ok(fold(call.expect(&[Type::Double])?, (fading, skips_nulls), Type::Double, saved, empty))
}

#[derive(Clone)]
struct WeightedMean {
    sum: f64,
    weight: f64,
    /// What these rows leave of the weight of earlier ones, and what each row does.
    faded: f64,
    fading: f64,
    skips_nulls: bool,
}

impl WeightedMean {
    fn follow_with(&mut self, sum: f64, weight: f64, faded: f64) {
        (self.sum, self.weight) = (self.sum * faded + sum, self.weight * faded + weight);
        self.faded *= faded;
    }
}

impl Fold for WeightedMean {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        match row[0] {
            Value::Float(value) => self.follow_with(value, 1.0, self.fading),
            _ if self.skips_nulls => {}
            _ => self.follow_with(0.0, 0.0, self.fading),
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        let saved = saved.list()?;
        self.follow_with(saved[0].float()?, saved[1].float()?, saved[2].float()?);
        Ok(())
    }

    fn save(&mut self) -> Value {
        Value::List([self.sum, self.weight, self.faded].map(Value::Float).into())
    }

    fn finish(&mut self) -> Result<Value> {
        Ok((self.weight != 0.0).then(|| self.sum / self.weight).into())
    }
}

/// How many NULLs the rows end with.
#[derive(Clone)]
struct NullRun {
    length: i64,
    rows: i64,
}

impl NullRun {
    fn follow_with(&mut self, length: i64, rows: i64) {
        self.length = length + if length == rows { self.length } else { 0 };
        self.rows += rows;
    }
}

impl Fold for NullRun {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        self.follow_with(row[0].is_null().into(), 1);
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        self.follow_with(saved.list()?[0].int()?, saved.list()?[1].int()?);
        Ok(())
    }

    fn save(&mut self) -> Value {
        Value::List(vec![self.length.into(), self.rows.into()])
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(self.length.into())
    }
}

/// As in Java, a value that is absent gives -1 less the place where it would go.
fn binary_search(call: &mut Call) -> Result<Typed> {
    let Type::Array(element, _) = call.ty(0) else { return Err(call.mismatch(0, "\"ARRAY\"")) };
    let wider = coercion::wider(&element, &call.ty(1), call.settings);
    let wider = wider.ok_or_else(|| call.mismatch(1, &format!("\"{}\"", element.sql())))?;
    call.cast_at(0, &Type::array(wider.clone(), true))?.cast_at(1, &wider)?;
    call.strict(Type::Int, |row| {
        Ok(match row[0].list()?.binary_search(&row[1]) {
            Ok(found) => found as i64,
            Err(place) => -1 - place as i64,
        }
        .into())
    })
}
