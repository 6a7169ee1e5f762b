//! The aggregates that combine their values two at a time: products, bits and bitmaps.

use super::fold::{Fold, fold};
use crate::error::{Class, Error, Result};
use crate::functions::math::integer_bits;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const BITMAP_BYTES: usize = 4096;

pub const FUNCTIONS: &[Function] = &[
    Function::aggregate("product", 1..=1, |call| {
        combine(call.expect(&[Type::Double])?, Value::Null, |product, factor| {
            *product = (product.float()? * factor.float()?).into();
            Ok(())
        })
    }),
    Function::aggregate("bit_and", 1..=1, |call| bits(call, |a, b| on_ints(a, b, |a, b| a & b))),
    Function::aggregate("bit_or", 1..=1, |call| bits(call, |a, b| on_ints(a, b, |a, b| a | b))),
    Function::aggregate("bit_xor", 1..=1, |call| bits(call, |a, b| on_ints(a, b, |a, b| a ^ b))),
    Function::aggregate("bitmap_construct_agg", 1..=1, |call| {
        bitmap(call.expect(&[Type::Long])?, 0, |map, other| match (map, other) {
            (Value::Bytes(map), Value::Int(bit)) => set_bit(map, *bit),
            (map, other) => on_bytes(map, other, |a, b| a | b),
        })
    }),
    Function::aggregate("bitmap_or_agg", 1..=1, |call| {
        bitmap(call.expect(&[Type::Binary])?, 0, |a, b| on_bytes(a, b, |a, b| a | b))
    }),
    Function::aggregate("bitmap_and_agg", 1..=1, |call| {
        bitmap(call.expect(&[Type::Binary])?, 0xff, |a, b| on_bytes(a, b, |a, b| a & b))
    }),
];

/// Takes a value or a saved state into the result so far. Neither is NULL.
type Step = fn(&mut Value, &Value) -> Result<()>;

#[derive(Clone)]
struct Combined(Value, Step);

fn combine(call: &Call, start: Value, step: Step) -> Result<Typed> {
    let (ty, nullable) = if start.is_null() { (call.ty(0), true) } else { (Type::Binary, false) };
    Ok(fold(call, (), ty.clone(), ty, Combined(start, step)).nullable(nullable))
}

fn bits(call: &mut Call, step: Step) -> Result<Typed> {
    integer_bits(call)?;
    combine(call, Value::Null, step)
}

fn bitmap(call: &Call, fill: u8, step: Step) -> Result<Typed> {
    combine(call, vec![fill; BITMAP_BYTES].into(), step)
}

fn on_ints(own: &mut Value, other: &Value, operator: fn(i64, i64) -> i64) -> Result<()> {
    *own = operator(own.int()?, other.int()?).into();
    Ok(())
}

/// A shorter bitmap goes on in zeros.
fn on_bytes(own: &mut Value, other: &Value, operator: fn(u8, u8) -> u8) -> Result<()> {
    let others = other.bytes()?.iter().copied().chain(std::iter::repeat(0));
    let bytes: Vec<_> = own.bytes()?.iter().zip(others).map(|(a, b)| operator(*a, b)).collect();
    *own = bytes.into();
    Ok(())
}

fn set_bit(map: &mut [u8], bit: i64) -> Result<()> {
    let byte = usize::try_from(bit).ok().and_then(|bit| map.get_mut(bit / 8));
    let byte = byte.ok_or_else(|| {
        let message = format!("The position {bit} is outside a bitmap of {BITMAP_BYTES} bytes.");
        Error::new(Class::ArrayIndexOutOfBounds, "INVALID_BITMAP_POSITION", message)
    })?;
    *byte |= 1 << (bit % 8);
    Ok(())
}

impl Fold for Combined {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        self.merge(&row[0])
    }

    fn merge(&mut self, other: &Value) -> Result<()> {
        match (&mut self.0, other) {
            (_, Value::Null) => {}
            (own @ Value::Null, _) => *own = other.clone(),
            (own, _) => (self.1)(own, other)?,
        }
        Ok(())
    }

    fn save(&mut self) -> Value {
        std::mem::take(&mut self.0)
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(self.0.clone())
    }

    fn heap_size(&self) -> usize {
        if matches!(self.0, Value::Bytes(_)) { BITMAP_BYTES } else { 0 }
    }
}
