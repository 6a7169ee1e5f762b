//! `count_min_sketch`, in the binary form that Spark's `CountMinSketch.readFrom` takes.

use super::fold::{Fold, fold};
use crate::error::Result;
use crate::functions::hash::murmur3;
use crate::functions::math::generators::Congruential;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[Function::aggregate("count_min_sketch", 4..=4, sketch)];

const VERSION: i32 = 1;
const MOST_COUNTERS: f64 = 1e7;

fn sketch(call: &mut Call) -> Result<Typed> {
    if !(call.ty(0).is_integral() || matches!(call.ty(0), Type::String | Type::Binary)) {
        return Err(call.mismatch(0, "\"INTEGRAL\", \"STRING\" or \"BINARY\""));
    }
    call.expect(&[call.ty(0), Type::Double, Type::Double, Type::Long])?;
    let number = |at| call.constant(at).map(|value| value.float().unwrap_or(f64::NAN));
    let width = (2.0 / number(1)?).ceil();
    let depth = (-(-number(2)?).ln_1p() / std::f64::consts::LN_2).ceil();
    if !(width >= 1.0 && (1.0..=MOST_COUNTERS).contains(&(width * depth))) {
        let detail = format!(
            "The error must be positive and the confidence between 0 and 1, for a sketch of at \
             most {MOST_COUNTERS} counters."
        );
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", &detail));
    }
    let mut random = Congruential::new((call.constant(3)?.int().unwrap_or(0) as i32).into());
    let factors = (0..depth as usize).map(|_| random.bits(31) as i64).collect();
    let empty = Sketch { factors, width: width as i32, counts: vec![0; (width * depth) as usize] };
    Ok(fold(call, (), Type::Binary, Type::array(Type::Long, false), empty).nullable(false))
}

#[derive(Clone)]
struct Sketch {
    /// Each row of counters has its own hash of integers.
    factors: Vec<i64>,
    width: i32,
    counts: Vec<i64>,
}

impl Fold for Sketch {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        let rows = self.counts.chunks_mut(self.width as usize).zip(&self.factors).zip(0..);
        for ((counts, factor), number) in rows {
            let of_bytes = |bytes: &[u8]| {
                let first = murmur3(bytes, 0);
                first.wrapping_add(murmur3(bytes, first).wrapping_mul(number)) as i32
            };
            let hash = match &row[0] {
                Value::Int(n) => {
                    let product = factor.wrapping_mul(*n);
                    product.wrapping_add(product >> 32) as i32 & i32::MAX
                }
                Value::Str(text) => of_bytes(text.as_bytes()),
                Value::Bytes(bytes) => of_bytes(bytes),
                _ => break,
            };
            counts[(hash % self.width).unsigned_abs() as usize] += 1;
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        for (count, other) in self.counts.iter_mut().zip(saved.list()?) {
            *count += other.int()?;
        }
        Ok(())
    }

    fn save(&mut self) -> Value {
        Value::List(self.counts.iter().copied().map(Value::Int).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        let total: i64 = self.counts.iter().take(self.width as usize).sum();
        let mut bytes = VERSION.to_be_bytes().to_vec();
        bytes.extend(total.to_be_bytes());
        bytes
            .extend([self.factors.len() as i32, self.width].into_iter().flat_map(i32::to_be_bytes));
        bytes.extend(self.factors.iter().chain(&self.counts).flat_map(|n| n.to_be_bytes()));
        Ok(bytes.into())
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.counts[..])
    }
}
