//! `approx_count_distinct`: HyperLogLog over Spark's own hashes, so that the estimates agree.
//! Between 2.5 and 5 values a register Spark corrects the estimate from a measured table. There
//! Ertl's formula stands in for it, and the two can differ by a fraction of the standard error.

use datafusion::logical_expr::when;

use super::fold::{Fold, fold};
use crate::error::{Error, Result};
use crate::functions::hash::xxhash64;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[Function::aggregate("approx_count_distinct", 1..=2, estimate)];

/// The most bits of a hash that choose its register.
const MOST_BITS: u32 = 24;

fn estimate(call: &mut Call) -> Result<Typed> {
    let deviation = match call.args.len() {
        1 => 0.05,
        _ => call.expect_at(1, &Type::Double)?.constant(1)?.float().unwrap_or(f64::NAN),
    };
    let bits = (2.0 * (1.106 / deviation).log2()).ceil() as u32;
    if !(4..=MOST_BITS).contains(&bits) {
        return Err(Error::analysis(
            "FAILED_FUNCTION_CALL",
            format!(
                "The relative standard deviation of `approx_count_distinct` must be between 0.0003 \
             and 0.39, but is {deviation}."
            ),
        ));
    }
    let value = call.arg(0)?;
    let hash = when(value.expr.clone().is_not_null(), xxhash64(vec![value.clone()]).expr).end()?;
    call.args = vec![Typed::new(hash, Type::Long, true).named(value.name)];
    let empty = Registers { bits, ranks: Vec::new() };
    Ok(fold(call, bits, Type::Long, Type::Binary, empty).nullable(false))
}

#[derive(Clone)]
struct Registers {
    bits: u32,
    /// For each register, where the first set bit was latest in its hashes. Empty before any.
    ranks: Vec<u8>,
}

impl Fold for Registers {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        let Value::Int(hash) = row[0] else { return Ok(()) };
        self.ranks.resize(1 << self.bits, 0);
        let rank = (hash << self.bits | 1 << (self.bits - 1)).leading_zeros() as u8 + 1;
        let register = &mut self.ranks[(hash as u64 >> (64 - self.bits)) as usize];
        *register = rank.max(*register);
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        let other = saved.bytes()?;
        self.ranks.resize(self.ranks.len().max(other.len()), 0);
        self.ranks.iter_mut().zip(other).for_each(|(own, other)| *own = *other.max(own));
        Ok(())
    }

    fn save(&mut self) -> Value {
        std::mem::take(&mut self.ranks).into()
    }

    fn finish(&mut self) -> Result<Value> {
        if self.ranks.is_empty() {
            return Ok(0.into());
        }
        let size = self.ranks.len() as f64;
        let unused = self.ranks.iter().filter(|rank| **rank == 0).count() as f64;
        let harmonic: f64 = self.ranks.iter().map(|rank| 0.5_f64.powi((*rank).into())).sum();
        let alpha = match self.bits {
            4 => 0.673,
            5 => 0.697,
            6 => 0.709,
            _ => 0.7213 / (1.0 + 1.079 / size),
        };
        let raw = alpha * size * size / harmonic;
        let estimate = if unused > 0.0 && raw <= 2.5 * size {
            size * (size / unused).ln()
        } else if raw < 5.0 * size {
            let term = |k: i32| (unused / size).powi(1 << k) * f64::from(1 << (k - 1));
            alpha * size * size / (harmonic + size * (1..16).map(term).sum::<f64>())
        } else {
            raw
        };
        Ok(Value::Int(estimate.round() as i64))
    }

    fn heap_size(&self) -> usize {
        self.ranks.capacity()
    }
}
