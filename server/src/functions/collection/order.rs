//! The order of an array's elements.

use super::array_at;
use crate::error::Result;
use crate::functions::math::generators::Twister;
use crate::functions::math::random::seed;
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::position::{ROW_BITS, position};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("sort_array", 1..=2, sort),
    Function::scalar("array_min", 1..=1, |call| extreme(call, |a, b| a.min(b))),
    Function::scalar("array_max", 1..=1, |call| extreme(call, |a, b| b.max(a))),
    Function::scalar("shuffle", 1..=2, shuffle),
    Function::scalar("reverse", 1..=1, reverse),
];

/// NULL is the least value.
fn sort(call: &mut Call) -> Result<Typed> {
    let (element, _) = array_at(call, 0)?;
    require_order(call, &element)?;
    if !matches!(call.default(1, true, Type::Boolean)?.ty(1), Type::Boolean | Type::Null) {
        return Err(call.mismatch(1, "\"BOOLEAN\""));
    }
    call.constant(1)?;
    call.strict(call.ty(0), |row| {
        let (mut values, ascending) = (row[0].list()?.to_vec(), row[1].bool()?);
        values.sort_by(|a, b| if ascending { a.cmp(b) } else { b.cmp(a) });
        Ok(values.into())
    })
}

fn extreme(call: &mut Call, pick: for<'a> fn(&'a Value, &'a Value) -> &'a Value) -> Result<Typed> {
    let (element, _) = array_at(call, 0)?;
    require_order(call, &element)?;
    let found = call.strict(element, move |row| {
        Ok(row[0].list()?.iter().filter(|value| !value.is_null()).reduce(pick).cloned().into())
    });
    Ok(found?.nullable(true))
}

/// Spark draws for one row after another. Here each row seeds a generator of its own, so that rows
/// can come in any order; a seed gives Spark's order only in the first row of a partition.
fn shuffle(call: &mut Call) -> Result<Typed> {
    array_at(call, 0)?;
    let seed = seed(call, 1)?;
    call.named(format!("shuffle({})", call.arg(0)?.name));
    let kernel = Kernel::strict("shuffle", call.ty(0), move |row| {
        let (mut values, position) = (row[0].list()?.to_vec(), row[1].int()?);
        let mut generator = Twister::new(seed.wrapping_add(position.rotate_right(ROW_BITS as u32)));
        for at in 0..values.len() {
            values.swap(at, below(&mut generator, at as u32 + 1) as usize);
        }
        Ok(values.into())
    });
    Ok(kernel.keyed(seed).call([call.arg(0)?, position().nullable(false)]))
}

/// Java's `nextInt(bound)`, which draws again where a remainder would favour small numbers.
fn below(generator: &mut Twister, bound: u32) -> u32 {
    loop {
        let bits = generator.word() >> 1;
        if bound.is_power_of_two() {
            return ((u64::from(bound) * u64::from(bits)) >> 31) as u32;
        } else if bits - bits % bound + (bound - 1) <= i32::MAX as u32 {
            return bits % bound;
        }
    }
}

fn reverse(call: &mut Call) -> Result<Typed> {
    if !matches!(call.ty(0), Type::Array(..) | Type::Binary) {
        call.expect(&[Type::String])?;
    }
    call.strict(call.ty(0), |row| {
        Ok(match &row[0] {
            Value::List(values) => Value::List(values.iter().rev().cloned().collect()),
            Value::Bytes(bytes) => Value::Bytes(bytes.iter().rev().copied().collect()),
            text => Value::Str(text.str()?.chars().rev().collect()),
        })
    })
}
