//! Where a number falls in the bitmaps that `bitmap_construct_agg` builds, and their counts.

use crate::functions::Function;
use crate::functions::aggregate::BITMAP_BYTES;
use crate::spark::types::Type;
use crate::spark::value::Value;

const BITS: i64 = 8 * BITMAP_BYTES as i64;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("bitmap_bucket_number", 1..=1, |call| {
        call.expect(&[Type::Long])?.strict(Type::Long, |row| {
            let n = row[0].int()?;
            Ok(Value::Int(if n > 0 { (n - 1) / BITS + 1 } else { n / BITS }))
        })
    }),
    Function::scalar("bitmap_bit_position", 1..=1, |call| {
        call.expect(&[Type::Long])?.strict(Type::Long, |row| {
            let n = row[0].int()?;
            Ok(Value::Int(if n > 0 { (n - 1) % BITS } else { -(n % BITS) }))
        })
    }),
    Function::scalar("bitmap_count", 1..=1, |call| {
        call.expect(&[Type::Binary])?.strict(Type::Long, |row| {
            Ok(Value::Int(row[0].bytes()?.iter().map(|byte| i64::from(byte.count_ones())).sum()))
        })
    }),
];
