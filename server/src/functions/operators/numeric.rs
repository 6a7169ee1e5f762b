//! Arithmetic on integers and floats, both operands of one type.

use std::ops::{Add, Div, Mul, Rem, Sub};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::kernels::numeric::{neg, neg_wrapping};
use arrow::datatypes::{
    ArrowPrimitiveType, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
};
use datafusion::logical_expr::ColumnarValue;

use super::arithmetic::Op;
use super::pairwise::apply;
use crate::error::{Class, Error, Result};
use crate::functions::Call;
use crate::spark::cast::Mode;
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub fn arithmetic(call: &Call, op: Op, mode: Mode) -> Result<Typed> {
    let ty = call.ty(0);
    let body = move |args: &[ColumnarValue], rows| match ty {
        Type::Byte => integers::<Int8Type>(args, rows, op, mode, |n| n as i8),
        Type::Short => integers::<Int16Type>(args, rows, op, mode, |n| n as i16),
        Type::Int => integers::<Int32Type>(args, rows, op, mode, |n| n as i32),
        Type::Long => integers::<Int64Type>(args, rows, op, mode, |n| n),
        Type::Float => floats::<Float32Type>(args, rows, op, mode, f32::NAN),
        _ => floats::<Float64Type>(args, rows, op, mode, f64::NAN),
    };
    let result = call.run(Kernel::columnar(op.kernel_name(mode), call.ty(0), body).keyed(mode));
    Ok(result.nullable(call.any_nullable() || op.divides()))
}

fn integers<T: ArrowPrimitiveType<Native: Into<i64> + TryFrom<i64>>>(
    args: &[ColumnarValue],
    rows: usize,
    op: Op,
    mode: Mode,
    wrap: fn(i64) -> T::Native,
) -> Result<ArrayRef> {
    let careful = |a: T::Native, b: T::Native| {
        let result = overflowed(op, mode, a.into(), b.into(), size_of::<T::Native>())?;
        Ok(result.map(wrap))
    };
    macro_rules! run {
        ($checked:expr) => {{
            let quick = |a: T::Native, b: T::Native| $checked(a.into(), b.into())?.try_into().ok();
            apply::<T>(args, rows, T::DATA_TYPE, quick, &careful)
        }};
    }
    let remainder = |a: i64, b: i64| (b != 0).then(|| a.wrapping_rem(b));
    let positive = |r: i64, b: i64| if r < 0 { r.wrapping_add(b).wrapping_rem(b) } else { r };
    match op {
        Op::Add => run!(i64::checked_add),
        Op::Subtract => run!(i64::checked_sub),
        Op::Multiply => run!(i64::checked_mul),
        Op::Divide | Op::Quotient => run!(i64::checked_div),
        Op::Remainder => run!(remainder),
        Op::PositiveRemainder => run!(|a, b| remainder(a, b).map(|r| positive(r, b))),
    }
}

/// What becomes of integers, `width` bytes wide, whose exact result does not exist or fit.
fn overflowed(op: Op, mode: Mode, a: i64, b: i64, width: usize) -> Result<Option<i64>> {
    match (mode, op) {
        (Mode::Ansi, _) if op.divides() && b == 0 => Err(op.by_zero()),
        (Mode::Ansi, _) => {
            let condition =
                if width < 4 { "BINARY_ARITHMETIC_OVERFLOW" } else { "ARITHMETIC_OVERFLOW" };
            Err(op.error(condition, &format!("{a} {} {b} caused overflow", op.symbol())))
        }
        (Mode::Try, _) => Ok(None),
        (_, Op::Add) => Ok(Some(a.wrapping_add(b))),
        (_, Op::Subtract) => Ok(Some(a.wrapping_sub(b))),
        (_, Op::Multiply) => Ok(Some(a.wrapping_mul(b))),
        _ => Ok((b != 0).then(|| a.wrapping_div(b))),
    }
}

fn floats<T>(
    args: &[ColumnarValue],
    rows: usize,
    op: Op,
    mode: Mode,
    nan: T::Native,
) -> Result<ArrayRef>
where
    T: ArrowPrimitiveType,
    T::Native: Into<f64> + Add<Output = T::Native> + Sub<Output = T::Native>,
    T::Native: Mul<Output = T::Native> + Div<Output = T::Native> + Rem<Output = T::Native>,
{
    let by_zero = |_, _| if mode == Mode::Ansi { Err(op.by_zero()) } else { Ok(None) };
    let zero = T::Native::default();
    macro_rules! run {
        (|$a:ident, $b:ident| $result:expr, $defined:expr) => {{
            let quick = |$a: T::Native, $b: T::Native| $defined.then_some(one_nan($result, nan));
            apply::<T>(args, rows, T::DATA_TYPE, quick, &by_zero)
        }};
    }
    match op {
        Op::Add => run!(|a, b| a + b, true),
        Op::Subtract => run!(|a, b| a - b, true),
        Op::Multiply => run!(|a, b| a * b, true),
        Op::Divide | Op::Quotient => run!(|a, b| a / b, b != zero),
        Op::Remainder => run!(|a, b| a % b, b != zero),
        Op::PositiveRemainder => {
            run!(|a, b| if a % b < zero { (a % b + b) % b } else { a % b }, b != zero)
        }
    }
}

/// The processor's own NaN has its sign bit set, and Arrow would sort it below every number.
#[inline]
fn one_nan<F: Copy + Into<f64>>(float: F, nan: F) -> F {
    if float.into().is_nan() { nan } else { float }
}

pub fn negative(call: &Call) -> Typed {
    let (ty, ansi) = (call.ty(0), call.settings.ansi);
    let overflow = |_| {
        let message = "Negating the least integer of a type caused overflow.";
        Error::new(Class::Arithmetic, "ARITHMETIC_OVERFLOW", message)
    };
    let body = move |args: &[ArrayRef]| -> Result<ArrayRef> {
        let array = &args[0];
        Ok(match ty {
            Type::Float => Arc::new(
                array
                    .as_primitive::<Float32Type>()
                    .unary::<_, Float32Type>(|x| one_nan(-x, f32::NAN)),
            ),
            Type::Double => Arc::new(
                array
                    .as_primitive::<Float64Type>()
                    .unary::<_, Float64Type>(|x| one_nan(-x, f64::NAN)),
            ),
            _ if ansi => neg(array).map_err(overflow)?,
            _ => neg_wrapping(array)?,
        })
    };
    call.run(Kernel::arrays("negative", call.ty(0), body).keyed(ansi))
}
