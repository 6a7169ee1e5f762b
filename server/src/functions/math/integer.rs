//! Functions of whole numbers and their digits.

use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("factorial", 1..=1, |call| {
        let factorial = call.expect(&[Type::Int])?.strict(Type::Long, |row| {
            let n = row[0].int()?;
            Ok((0..=20).contains(&n).then(|| (1..=n).product::<i64>()).into())
        });
        Ok(factorial?.nullable(true))
    }),
    Function::scalar("bin", 1..=1, |call| {
        let digits = |row: &[Value]| Ok(format!("{:b}", row[0].int()?).into());
        call.expect(&[Type::Long])?.strict(Type::String, digits)
    }),
    Function::scalar("conv", 3..=3, |call| {
        let ansi = call.expect(&[Type::String, Type::Int])?.settings.ansi;
        let converted = call.strict(Type::String, move |row| {
            Ok(convert(row[0].str()?.trim_matches(' '), row[1].int()?, row[2].int()?, ansi)?.into())
        });
        Ok(converted?.nullable(true))
    }),
    Function::scalar("bit_count", 1..=1, |call| {
        if call.ty(0) == Type::Boolean {
            call.cast_at(0, &Type::Int)?;
        }
        integer_bits(call)?;
        // As in Spark, a negative number has its sign in all 64 bits.
        call.strict(Type::Int, |row| Ok(Value::Int(row[0].int()?.count_ones().into())))
    }),
    Function::scalar("bit_get getbit", 2..=2, |call| {
        let bits = integer_bits(call)?;
        call.expect_at(1, &Type::Int)?.strict(Type::Byte, move |row| match row[1].int()? {
            place if (0..bits).contains(&place) => Ok((row[0].int()? >> place & 1).into()),
            place => {
                let message = format!("The bit position {place} is not in [0, {bits}).");
                let condition = "INVALID_PARAMETER_VALUE.BIT_POSITION_RANGE";
                Err(Error::new(Class::IllegalArgument, condition, message))
            }
        })
    }),
    Function::scalar("width_bucket", 4..=4, width_bucket),
];

/// The width of the first argument, which must be an integer.
pub fn integer_bits(call: &mut Call) -> Result<i64> {
    match call.ty(0) {
        Type::Byte => Ok(8),
        Type::Short => Ok(16),
        Type::Int | Type::Null => call.cast_at(0, &Type::Int).map(|_| 32),
        Type::Long => Ok(64),
        _ => Err(call.mismatch(0, "\"INTEGRAL\"")),
    }
}

/// The number is 64 bits without a sign, unless the new base is negative. It ends at the first
/// character that is no digit.
fn convert(text: &str, from: i64, to: i64, ansi: bool) -> Result<Option<String>> {
    if text.is_empty() || !(2..=36).contains(&from) || !(2..=36).contains(&to.abs()) {
        return Ok(None);
    }
    let (mut negative, base) = (text.starts_with('-'), to.unsigned_abs());
    let mut digits = text.chars().skip(negative.into()).map_while(|c| c.to_digit(from as u32));
    let append = |n: u64, digit: u32| n.checked_mul(from as u64)?.checked_add(digit.into());
    let mut number = match digits.try_fold(0, append) {
        None if ansi => {
            let message = format!("The number '{text}' overflows 64 bits in `conv`.");
            return Err(Error::new(Class::Arithmetic, "ARITHMETIC_OVERFLOW", message));
        }
        number => number.unwrap_or(u64::MAX),
    };
    let high = number > i64::MAX as u64;
    if negative && to > 0 {
        (number, negative) = (if high { u64::MAX } else { number.wrapping_neg() }, false);
    } else if high && to < 0 {
        (number, negative) = (number.wrapping_neg(), true);
    }
    let rests = std::iter::successors(Some(number), |n| (*n >= base).then(|| n / base));
    let digits = rests.filter_map(|n| char::from_digit((n % base) as u32, 36));
    let reversed: String = digits.chain(negative.then_some('-')).collect();
    Ok(Some(reversed.to_uppercase().chars().rev().collect()))
}

fn width_bucket(call: &mut Call) -> Result<Typed> {
    let ty = match call.ty(0) {
        Type::YearMonth(..) => Type::YEAR_TO_MONTH,
        Type::DayTime(..) => Type::DAY_TO_SECOND,
        _ => Type::Double,
    };
    call.expect(&[ty.clone(), ty.clone(), ty, Type::Long])?;
    let kernel = Kernel::strict(call.name, Type::Long, |row| {
        let real = |at: usize| row[at].float().or_else(|_| row[at].int().map(|n| n as f64));
        let (value, start, end, count) = (real(0)?, real(1)?, real(2)?, row[3].int()?);
        let bounded = start.is_finite() && end.is_finite() && start != end;
        if !bounded || value.is_nan() || !(1..i64::MAX).contains(&count) {
            return Ok(Value::Null);
        }
        let [value, start, end] = [value, start, end].map(|x| if start < end { x } else { -x });
        Ok(Value::Int(match value {
            _ if value < start => 0,
            _ if value >= end => count + 1,
            _ => ((count as f64 * (value - start) / (end - start)) as i64).saturating_add(1),
        }))
    });
    Ok(call.run(kernel).nullable(true))
}
