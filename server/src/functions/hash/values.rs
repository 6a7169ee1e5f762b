//! `hash` and `xxhash64`. Each value's hash seeds the next, and a NULL leaves the seed as it is.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array, Int64Array};
use arrow::datatypes::{Int32Type, Int64Type};
use bigdecimal::num_bigint::BigInt;
use twox_hash::XxHash64;

use crate::error::Result;
use crate::functions::{Call, Function, MANY};
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{Value, canonical};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("hash", 1..=MANY, |call| {
        refuse_maps(call)?;
        let mix = |bytes: &[u8], seed: u64| murmur3(bytes, seed as u32).into();
        Ok(hashes("hash", Type::Int, call.args.clone(), mix))
    }),
    Function::scalar("xxhash64", 1..=MANY, |call| {
        refuse_maps(call)?;
        Ok(xxhash64(call.args.clone()))
    }),
];

const SEED: u64 = 42;
/// A decimal of so many digits is hashed as a `BIGINT`.
const LONG_DIGITS: u8 = 18;

fn refuse_maps(call: &Call) -> Result<()> {
    if call.args.iter().any(|arg| arg.ty.contains(&|ty| *ty == Type::Variant)) {
        return Err(
            call.type_error("DATATYPE_MISMATCH.HASH_VARIANT_TYPE", "A variant has no hash.")
        );
    }
    let has_map = call.args.iter().any(|arg| arg.ty.contains(&|ty| matches!(ty, Type::Map(..))));
    match has_map && !call.settings.switches.has(Switch::HashOfMaps) {
        true => Err(call.type_error("DATATYPE_MISMATCH.HASH_MAP_TYPE", "A map has no hash.")),
        false => Ok(()),
    }
}

pub fn xxhash64(args: Vec<Typed>) -> Typed {
    hashes("xxhash64", Type::Long, args, |bytes, seed| XxHash64::oneshot(seed, bytes))
}

/// Murmur3 as Spark has it: each byte after the last whole word is mixed in as a word of its own.
#[inline]
pub fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let (words, rest) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word));
    let mut hash =
        words.chain(rest.iter().map(|byte| *byte as i8 as u32)).fold(seed, |hash, word| {
            let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
            (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
        });
    hash ^= bytes.len() as u32;
    hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
    hash ^ hash >> 16
}

fn hashes(
    name: &str,
    ty: Type,
    args: Vec<Typed>,
    mix: impl Fn(&[u8], u64) -> u64 + Send + Sync + 'static,
) -> Typed {
    let types: Vec<_> = args.iter().map(|arg| arg.ty.clone()).collect();
    let (key, wide) = (types.clone(), ty == Type::Long);
    let kernel = Kernel::arrays(name, ty, move |columns| {
        let mut hashes = vec![SEED; columns.first().map_or(0, |column| column.len())];
        for (column, ty) in columns.iter().zip(&types) {
            mix_column(column, ty, &mut hashes, &mix)?;
        }
        Ok(match wide {
            true => Arc::new(Int64Array::from_iter_values(hashes.iter().map(|h| *h as i64))),
            false => Arc::new(Int32Array::from_iter_values(hashes.iter().map(|h| *h as i32))),
        })
    });
    kernel.keyed(key).call(args).nullable(false)
}

fn mix_column(
    column: &ArrayRef,
    ty: &Type,
    hashes: &mut [u64],
    mix: &impl Fn(&[u8], u64) -> u64,
) -> Result<()> {
    macro_rules! each {
        ($array:expr, $bytes:expr) => {
            for (hash, cell) in hashes.iter_mut().zip($array) {
                *hash = cell.map_or(*hash, |cell| mix($bytes(cell).as_ref(), *hash));
            }
        };
    }
    match ty {
        Type::Int => each!(column.as_primitive::<Int32Type>(), i32::to_le_bytes),
        Type::Long => each!(column.as_primitive::<Int64Type>(), i64::to_le_bytes),
        Type::String => each!(column.as_string::<i32>(), str::as_bytes),
        _ => {
            for (row, hash) in hashes.iter_mut().enumerate() {
                *hash = mix_value(&Value::read(column, row)?, ty, *hash, mix);
            }
        }
    }
    Ok(())
}

fn mix_value(value: &Value, ty: &Type, seed: u64, mix: &impl Fn(&[u8], u64) -> u64) -> u64 {
    use Type::*;
    match (value, ty) {
        (Value::Bool(flag), _) => mix(&i32::from(*flag).to_le_bytes(), seed),
        (Value::Int(n), Byte | Short | Int | Date | YearMonth(..)) => {
            mix(&(*n as i32).to_le_bytes(), seed)
        }
        (Value::Int(n), _) => mix(&n.to_le_bytes(), seed),
        (Value::Float(x), Float) => mix(&(canonical(*x) as f32).to_le_bytes(), seed),
        (Value::Float(x), _) => mix(&canonical(*x).to_le_bytes(), seed),
        (Value::Decimal(n), Decimal(..=LONG_DIGITS, _)) => mix(&(*n as i64).to_le_bytes(), seed),
        (Value::Decimal(n), _) => mix(&BigInt::from(*n).to_signed_bytes_be(), seed),
        (Value::Str(text), _) => mix(text.as_bytes(), seed),
        (Value::Bytes(bytes), _) => mix(bytes, seed),
        (Value::Interval { months, days, micros }, _) => {
            mix(&months.to_le_bytes(), mix(&days.to_le_bytes(), mix(&micros.to_le_bytes(), seed)))
        }
        (Value::List(items), Array(ty, _)) => {
            items.iter().fold(seed, |seed, item| mix_value(item, ty, seed, mix))
        }
        (Value::Map(entries), Map(key, item, _)) => entries
            .iter()
            .fold(seed, |seed, (k, v)| mix_value(v, item, mix_value(k, key, seed, mix), mix)),
        (Value::Struct(cells), Struct(fields)) => (cells.iter().zip(fields.iter()))
            .fold(seed, |seed, (cell, field)| mix_value(cell, &field.ty, seed, mix)),
        _ => seed,
    }
}
