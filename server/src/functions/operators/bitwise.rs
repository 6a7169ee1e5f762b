//! The operators on an integer's bits.

use super::{name_infix, pairwise, unify_operands, wrong_operands};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("&", 2..=2, |call| combine(call, |a, b| a & b)),
    Function::scalar("|", 2..=2, |call| combine(call, |a, b| a | b)),
    Function::scalar("^", 2..=2, |call| combine(call, |a, b| a ^ b)),
    Function::scalar("~", 1..=1, invert),
    Function::scalar("<< shiftleft", 2..=2, |call| {
        shift(call, i32::wrapping_shl, i64::wrapping_shl)
    }),
    Function::scalar(">> shiftright", 2..=2, |call| {
        shift(call, i32::wrapping_shr, i64::wrapping_shr)
    }),
    Function::scalar(">>> shiftrightunsigned", 2..=2, |call| {
        let int = |n: i32, by| (n as u32).wrapping_shr(by) as i32;
        shift(call, int, |n, by| (n as u64).wrapping_shr(by) as i64)
    }),
];

fn run(call: &Call, compute: impl Fn(i64, i64) -> i64 + Send + Sync + 'static) -> Typed {
    let ty = call.ty(0).arrow();
    call.run(Kernel::columnar(call.name, call.ty(0), move |args, rows| {
        pairwise::on_integers(args, rows, ty.clone(), &|a, b| Some(compute(a, b)), &|| Ok(None))
    }))
}

fn combine(call: &mut Call, compute: fn(i64, i64) -> i64) -> Result<Typed> {
    name_infix(call, call.name)?;
    unify_operands(call)?;
    if call.ty(0) == Type::Null {
        call.expect(&[Type::Int])?;
    }
    match call.ty(0).is_integral() && call.ty(0) == call.ty(1) {
        true => Ok(run(call, compute)),
        false => Err(wrong_operands(call, "\"INTEGRAL\"")),
    }
}

fn invert(call: &mut Call) -> Result<Typed> {
    call.named(format!("~{}", call.arg(0)?.name));
    if call.ty(0) == Type::Null {
        call.expect(&[Type::Int])?;
    }
    match call.ty(0).is_integral() {
        true => call.invoke("^", vec![call.arg(0)?, Typed::literal(-1, call.ty(0))?]),
        false => Err(call.mismatch(0, "\"INTEGRAL\"")),
    }
}

/// As in Java, only the low bits of the distance count.
fn shift(call: &mut Call, int: fn(i32, u32) -> i32, long: fn(i64, u32) -> i64) -> Result<Typed> {
    if call.name.starts_with(['<', '>']) {
        name_infix(call, call.name)?;
    }
    Ok(match call.ty(0) {
        Type::Long => run(call.expect_at(1, &Type::Int)?, move |n, by| long(n, by as u32)),
        _ => run(call.expect(&[Type::Int])?, move |n, by| int(n as i32, by as u32).into()),
    })
}
