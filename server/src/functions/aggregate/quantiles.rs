//! `percentile_approx`: a Greenwald-Khanna summary, tuned as Spark's is so that the answers agree.
//! It is exact until a group has about half as many rows as the accuracy.

use itertools::Itertools;

use super::fold::{Fold, fold};
use super::percentile::Fractions;
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{Value, canonical};

pub const FUNCTIONS: &[Function] =
    &[Function::aggregate("percentile_approx approx_percentile", 2..=3, approximate)];

const MOST_PENDING: usize = 50_000;
const COMPRESS_FROM: usize = 10_000;

/// Makes the first argument an integer or a float underneath, and returns the result's type.
pub fn summarize_as_double(call: &mut Call) -> Result<Type> {
    match call.ty(0) {
        Type::String | Type::Null => drop(call.cast_at(0, &Type::Double)?),
        ty if ty.is_numeric() || ty.is_datetime() => {}
        Type::YearMonth(..) | Type::DayTime(..) | Type::Time(_) => {}
        _ => return Err(call.mismatch(0, "\"NUMERIC\", \"DATE\", \"TIMESTAMP\" or \"INTERVAL\"")),
    }
    let own = call.ty(0);
    if matches!(own, Type::Decimal(..)) {
        call.cast_at(0, &Type::Double)?;
    }
    Ok(own)
}

fn approximate(call: &mut Call) -> Result<Typed> {
    call.default(2, 10_000, Type::Int)?;
    call.named(call.column_name());
    let own = summarize_as_double(call)?;
    let fractions = Fractions::new(call, 1)?;
    let accuracy = call.expect_at(2, &Type::Long)?.constant(2)?.int().unwrap_or(0);
    if !(1..=i32::MAX.into()).contains(&accuracy) {
        let detail = "The accuracy must be a positive \"INT\".";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    }
    let ty = fractions.result_type(own);
    call.args.truncate(1);
    let (key, summarized) = ((fractions.clone(), accuracy), fractions.result_type(call.ty(0)));
    let empty = Summary {
        fractions,
        whole_numbers: !call.ty(0).is_floating(),
        error: 1.0 / accuracy as f64,
        count: 0.0,
        samples: Vec::new(),
        pending: Vec::new(),
    };
    let result = fold(call, key, summarized, Type::array(Type::Double, false), empty);
    Ok(Typed { ty: ty.clone(), ..cast(result, &ty.as_nullable(), Mode::Try, call.settings)? })
}

#[derive(Clone, Copy)]
struct Sample {
    value: f64,
    /// How far its least possible rank is past that of the sample before.
    gap: f64,
    /// How far its greatest possible rank is past its least.
    doubt: f64,
}

#[derive(Clone)]
struct Summary {
    fractions: Fractions,
    whole_numbers: bool,
    error: f64,
    /// The values that the samples stand for.
    count: f64,
    samples: Vec<Sample>,
    pending: Vec<f64>,
}

impl Summary {
    fn tolerance(&self, count: f64) -> f64 {
        2.0 * self.error * count
    }

    fn insert_pending(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        let mut pending = std::mem::take(&mut self.pending);
        pending.sort_unstable_by(f64::total_cmp);
        let mut old = std::mem::take(&mut self.samples).into_iter().peekable();
        for (at, &value) in pending.iter().enumerate() {
            self.samples.extend(old.peeking_take_while(|old| old.value.total_cmp(&value).is_le()));
            self.count += 1.0;
            let extreme = self.samples.is_empty() || (old.len() == 0 && at + 1 == pending.len());
            let doubt = if extreme { 0.0 } else { self.tolerance(self.count).floor() };
            self.samples.push(Sample { value, gap: 1.0, doubt });
        }
        self.samples.extend(old);
    }

    /// From the top down, lets each sample absorb those below it. The least one always stays.
    fn compress(&mut self) {
        self.insert_pending();
        let tolerance = self.tolerance(self.count);
        let Some((least, others)) = self.samples.split_first() else { return };
        let absorb = |high: Sample, low: Sample| match low.gap + high.gap + high.doubt < tolerance {
            true => Ok(Sample { gap: high.gap + low.gap, ..high }),
            false => Err((high, low)),
        };
        self.samples = others.iter().rev().copied().coalesce(absorb).chain([*least]).collect();
        self.samples.reverse();
    }

    fn quantile(&self, fraction: f64) -> Option<f64> {
        let slack = self.samples.iter().map(|s| s.gap + s.doubt).fold(0.0, f64::max) / 2.0;
        let (rank, slack, mut least_rank) = ((fraction * self.count).ceil(), slack.floor(), 0.0);
        let sample = match fraction {
            _ if fraction <= self.error => self.samples.first(),
            _ if fraction >= 1.0 - self.error => None,
            _ => self.samples.iter().find(|sample| {
                least_rank += sample.gap;
                least_rank + sample.doubt - slack <= rank && rank <= least_rank + slack
            }),
        };
        Some(sample.or(self.samples.last())?.value)
    }
}

impl Fold for Summary {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        match row[0] {
            Value::Int(n) => self.pending.push(n as f64),
            Value::Float(x) => self.pending.push(canonical(x)),
            _ => {}
        }
        if self.pending.len() >= MOST_PENDING {
            self.insert_pending();
            if self.samples.len() >= COMPRESS_FROM {
                self.compress();
            }
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        let numbers: Vec<_> = saved.list()?.iter().map(Value::float).try_collect()?;
        let samples =
            numbers.into_iter().tuples().map(|(value, gap, doubt)| Sample { value, gap, doubt });
        let samples = samples.collect_vec();
        let count: f64 = samples.iter().map(|sample| sample.gap).sum();
        if self.samples.is_empty() || samples.is_empty() {
            self.samples.extend(samples);
            self.count += count;
            return Ok(());
        }
        // Between two samples of the other side, a rank takes on that side's doubt too.
        let doubts = [self.tolerance(count).floor(), self.tolerance(self.count).floor()];
        let sides = [std::mem::take(&mut self.samples), samples];
        let mut taken = [0, 0];
        while let (Some(own), Some(other)) = (sides[0].get(taken[0]), sides[1].get(taken[1])) {
            let side = usize::from(own.value.total_cmp(&other.value).is_ge());
            let (sample, inside) = ([own, other][side], taken[1 - side] > 0);
            let doubt = sample.doubt + if inside { doubts[side] } else { 0.0 };
            self.samples.push(Sample { doubt, ..*sample });
            taken[side] += 1;
        }
        self.samples.extend(sides.iter().zip(taken).flat_map(|(side, taken)| &side[taken..]));
        self.count += count;
        self.compress();
        Ok(())
    }

    fn save(&mut self) -> Value {
        self.compress();
        let numbers = self.samples.iter().flat_map(|s| [s.value, s.gap, s.doubt]);
        Value::List(numbers.map(Value::Float).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        if !self.pending.is_empty() {
            self.compress();
        }
        Ok(self.fractions.results(|fraction| {
            let value = self.quantile(fraction)?;
            Some(if self.whole_numbers { Value::Int(value as i64) } else { Value::Float(value) })
        }))
    }

    fn heap_size(&self) -> usize {
        self.samples.capacity() * size_of::<Sample>() + self.pending.capacity() * size_of::<f64>()
    }
}
