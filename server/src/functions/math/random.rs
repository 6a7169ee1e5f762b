//! Random values. Spark seeds one generator for each partition and draws from it row by row, so
//! here a value is a function of the seed and the row's position.

use std::collections::HashMap;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use parking_lot::Mutex;

use super::generators::{Twister, XorShift};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::functions::{Call, Function};
use crate::spark::cast::{Mode, cast};
use crate::spark::kernel::Kernel;
use crate::spark::position::{ROW_BITS, position};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{self, Value};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("rand random", 0..=1, |call| {
        let seed = seed(call.named_as("rand"), 0)?;
        Ok(fractions(seed))
    }),
    Function::scalar("randn", 0..=1, |call| {
        let draw = |generator: &mut XorShift| generator.gaussian().into();
        Ok(draws("randn", Type::Double, seed(call, 0)?, 0, XorShift::new, draw))
    }),
    Function::scalar("uniform", 2..=3, uniform),
    Function::scalar("randstr", 1..=2, random_string),
    Function::scalar("uuid", 0..=1, |call| {
        let draw = |generator: &mut Twister| {
            let bytes = generator.bits_128().to_be_bytes();
            uuid::Builder::from_random_bytes(bytes).into_uuid().to_string().into()
        };
        Ok(draws("uuid", Type::String, seed(call.named("uuid()"), 0)?, 0, Twister::new, draw))
    }),
];

/// A generator's state is remembered once in so many rows.
const STRIDE: i64 = 4096;

pub fn seed(call: &Call, index: usize) -> Result<i64> {
    match call.args.get(index).map(|arg| &arg.ty) {
        None => Ok(call.settings.seed),
        Some(Type::Byte | Type::Short | Type::Int | Type::Long | Type::Null) => {
            let seed = call.constant(index).map_err(|_| {
                let message = format!("The seed of `{}` must be a constant.", call.name);
                Error::analysis("SEED_EXPRESSION_IS_UNFOLDABLE", message)
            });
            Ok(seed?.int().unwrap_or(0))
        }
        _ => Err(call.mismatch(index, "\"INT\" or \"BIGINT\"")),
    }
}

/// Each row's draw, whatever the order in which the rows come. A value has `size` bytes.
fn draws<G: Clone + Send + 'static>(
    name: &str,
    ty: Type,
    seed: i64,
    size: usize,
    start: fn(i64) -> G,
    draw: impl Fn(&mut G) -> Value + Send + Sync + 'static,
) -> Typed {
    let saved: Mutex<HashMap<i64, Vec<G>>> = Mutex::default();
    let kernel = Kernel::arrays(name, ty.clone(), move |args| {
        // The saved state nearest before a position, and the position that it draws next.
        let resume = |position: i64| {
            let (partition, row) = (position >> ROW_BITS, position % (1 << ROW_BITS));
            let mut saved = saved.lock();
            let states = saved.entry(partition).or_default();
            if states.is_empty() {
                states.push(start(seed.wrapping_add(partition)));
            }
            let nearest = ((row / STRIDE) as usize).min(states.len() - 1);
            (states[nearest].clone(), position - row + nearest as i64 * STRIDE)
        };
        let remember = |generator: &G, next: i64| {
            let index = (next % (1 << ROW_BITS) / STRIDE) as usize;
            let mut saved = saved.lock();
            let states = saved.entry(next >> ROW_BITS).or_default();
            states.extend((states.len() == index).then(|| generator.clone()));
        };
        let positions = args[0].as_primitive::<Int64Type>().values();
        room::check(size.saturating_mul(positions.len()))?;
        let (mut values, mut cursor) = (Vec::with_capacity(positions.len()), None);
        for &position in positions {
            let near = cursor.take().filter(|(_, next)| (0..STRIDE).contains(&(position - next)));
            let (generator, next) = cursor.insert(near.unwrap_or_else(|| resume(position)));
            while *next <= position {
                let value = draw(generator);
                values.extend((*next == position).then_some(value));
                *next += 1;
                if *next % STRIDE == 0 {
                    remember(generator, *next);
                }
            }
        }
        value::build(&ty, &values)
    });
    kernel.keyed((seed, size)).call([position()]).nullable(false)
}

fn fractions(seed: i64) -> Typed {
    draws("rand", Type::Double, seed, 0, XorShift::new, |generator| generator.double().into())
}

fn uniform(call: &mut Call) -> Result<Typed> {
    let types = [call.ty(0), call.ty(1)];
    for (at, ty) in types.iter().enumerate() {
        if !ty.is_numeric() && *ty != Type::Null {
            return Err(call.mismatch(at, "\"NUMERIC\""));
        }
        call.constant(at)?;
    }
    let rank = |ty: &Type| match ty {
        Type::Decimal(precision, scale) => (1, *precision, *scale),
        Type::Float => (2, 0, 0),
        Type::Double => (3, 0, 0),
        _ => (0, ty.arrow().primitive_width().unwrap_or(0) as u8, 0),
    };
    let ty = types.iter().max_by_key(|ty| rank(ty)).unwrap_or(&Type::Null);
    if types.contains(&Type::Null) {
        return Typed::literal(Value::Null, Type::Double);
    }
    let fraction = fractions(seed(call, 2)?);
    let least = call.cast_at(0, &Type::Double)?.cast_at(1, &Type::Double)?.arg(0)?;
    let width = call.invoke("-", vec![call.arg(1)?, least.clone()])?;
    let value = call.invoke("+", vec![least, call.invoke("*", vec![width, fraction])?])?;
    Ok(cast(value, ty, Mode::of(call.settings), call.settings)?.nullable(call.any_nullable()))
}

fn random_string(call: &mut Call) -> Result<Typed> {
    const ALPHABET: &[u8; 62] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let length = call.expect_at(0, &Type::Int)?.constant(0)?.int().unwrap_or(0);
    let length = usize::try_from(length).map_err(|_| {
        let message = format!("The length of `randstr` must not be negative, but is {length}.");
        Error::runtime("INVALID_PARAMETER_VALUE.LENGTH", message)
    })?;
    let draw = move |generator: &mut XorShift| {
        let letter = |_| char::from(ALPHABET[(generator.int() % 62).unsigned_abs() as usize]);
        Value::Str((0..length).map(letter).collect())
    };
    Ok(draws("randstr", Type::String, seed(call, 1)?, length, XorShift::new, draw))
}
