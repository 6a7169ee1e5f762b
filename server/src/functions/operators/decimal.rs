//! Decimal arithmetic: Spark's result types, and exact results rounded half away from zero.
//! Operands keep their own scales. What 128 bits cannot compute is computed without a bound.

use arrow::array::ArrayRef;
use arrow::datatypes::Decimal128Type;
use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, Signed, ToPrimitive};
use datafusion::logical_expr::ColumnarValue;

use super::arithmetic::Op;
use super::pairwise::apply;
use crate::error::Result;
use crate::functions::Call;
use crate::spark::cast::decimal::{divide, fit, multiply, out_of_range, pow10, rescale, shape};
use crate::spark::cast::{self, Mode};
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::{MAX_PRECISION, Type};

/// A result that needs more than 38 digits loses scale, but keeps this much of it.
const KEPT_SCALE: u8 = 6;

pub fn arithmetic(call: &Call, op: Op, mode: Mode) -> Result<Typed> {
    let [left, right] = [0, 1].map(|at| shape(&call.ty(at)).unwrap_or_default());
    let keeps_scale = call.settings.switches.has(Switch::NoPrecisionLoss);
    let (precision, scale) = result_shape(op, left, right, keeps_scale);
    let operation = Operation { op, mode, left: left.1, right: right.1, precision, scale };
    let name = if op == Op::Quotient { "decimal_div" } else { op.kernel_name(mode) };
    let body = move |args: &[ColumnarValue], rows| operation.run(args, rows);
    let result =
        call.run(Kernel::columnar(name, Type::Decimal(precision, scale), body).keyed(mode));
    let result = result.nullable(call.any_nullable() || op.divides() || mode != Mode::Ansi);
    match op {
        Op::Quotient => cast::cast(result, &Type::Long, mode, call.settings),
        _ => Ok(result),
    }
}

fn result_shape(op: Op, (p1, s1): (u8, u8), (p2, s2): (u8, u8), keeps_scale: bool) -> (u8, u8) {
    let (whole, scale) = match op {
        Op::Add | Op::Subtract => ((p1 - s1).max(p2 - s2) + 1, s1.max(s2)),
        Op::Multiply => (p1 - s1 + p2 - s2 + 1, s1 + s2),
        Op::Divide => (p1 - s1 + s2, KEPT_SCALE.max(s1 + p2 + 1)),
        Op::Quotient => ((p1 - s1 + s2).max(1), 0),
        Op::Remainder | Op::PositiveRemainder => ((p1 - s1).min(p2 - s2), s1.max(s2)),
    };
    match whole + scale <= MAX_PRECISION {
        true => (whole + scale, scale),
        // Hive's rule: the digits on each side of the point give up half of the excess.
        false if keeps_scale && op == Op::Divide => {
            let (whole, scale) = (whole.min(MAX_PRECISION), scale.min(MAX_PRECISION));
            let excess = whole + scale - MAX_PRECISION;
            (MAX_PRECISION, if excess == 0 { scale } else { scale - (excess / 2 + 1) })
        }
        false if keeps_scale => (MAX_PRECISION, scale.min(MAX_PRECISION)),
        false => (MAX_PRECISION, MAX_PRECISION.saturating_sub(whole).max(scale.min(KEPT_SCALE))),
    }
}

#[derive(Clone, Copy)]
struct Operation {
    op: Op,
    mode: Mode,
    /// The scales of the operands.
    left: u8,
    right: u8,
    precision: u8,
    scale: u8,
}

impl Operation {
    fn run(self, args: &[ColumnarValue], rows: usize) -> Result<ArrayRef> {
        let Self { left, right, precision, scale, .. } = self;
        macro_rules! run {
            ($quick:expr) => {{
                let ty = Type::Decimal(precision, scale).arrow();
                apply::<Decimal128Type>(args, rows, ty, $quick, &|a, b| self.unbounded(a, b))
            }};
        }
        let common = left.max(right);
        let (left_unit, right_unit) = (pow10(common - left), pow10(common - right));
        let aligned = |a, b| Some((multiply(a, left_unit)?, multiply(b, right_unit)?));
        let finish = |n, from: u8| match from == scale {
            true => fit(n, precision),
            false => rescale(n, from, precision, scale),
        };
        match self.op {
            Op::Add => {
                run!(|a, b| aligned(a, b).and_then(|(a, b)| finish(a.checked_add(b)?, common)))
            }
            Op::Subtract => {
                run!(|a, b| aligned(a, b).and_then(|(a, b)| finish(a.checked_sub(b)?, common)))
            }
            Op::Multiply if left + right - scale <= MAX_PRECISION => {
                run!(|a, b| finish(multiply(a, b)?, left + right))
            }
            Op::Divide if (left..=left + MAX_PRECISION).contains(&(scale + right)) => {
                let unit = pow10(scale + right - left);
                run!(|a, b| fit(divide(multiply(a, unit)?, b)?, precision))
            }
            Op::Remainder => {
                run!(|a, b| aligned(a, b).and_then(|(a, b)| finish(a.checked_rem(b)?, common)))
            }
            _ => run!(|_, _| None),
        }
    }

    fn unbounded(self, a: i128, b: i128) -> Result<Option<i128>> {
        if self.op.divides() && b == 0 {
            return if self.mode == Mode::Ansi { Err(self.op.by_zero()) } else { Ok(None) };
        }
        let a = BigDecimal::new(a.into(), self.left.into());
        let b = BigDecimal::new(b.into(), self.right.into());
        let exact = match self.op {
            Op::Add => a + b,
            Op::Subtract => a - b,
            Op::Multiply => a * b,
            Op::Divide => quotient(&a, &b, self.scale + 1),
            Op::Quotient => quotient(&a, &b, 0),
            Op::PositiveRemainder if (&a % &b).is_negative() => (&a % &b + &b) % &b,
            Op::Remainder | Op::PositiveRemainder => &a % &b,
        };
        round(&exact, self.precision, self.scale, self.mode)
    }
}

/// Cut off after `scale` digits. One digit more than is kept decides the rounding exactly.
pub fn quotient(dividend: &BigDecimal, divisor: &BigDecimal, scale: u8) -> BigDecimal {
    let common = dividend.fractional_digit_count().max(divisor.fractional_digit_count());
    let digits = |n: &BigDecimal, scale| n.with_scale(scale).into_bigint_and_scale().0;
    let whole = digits(dividend, common + i64::from(scale)).checked_div(&digits(divisor, common));
    BigDecimal::new(whole.unwrap_or(BigInt::ZERO), scale.into())
}

/// The unscaled digits of a result. One that does not fit is an error in ANSI mode, else NULL.
pub fn round(exact: &BigDecimal, precision: u8, scale: u8, mode: Mode) -> Result<Option<i128>> {
    let rounded = exact.with_scale_round(scale.into(), RoundingMode::HalfUp);
    match rounded.into_bigint_and_scale().0.to_i128().and_then(|n| fit(n, precision)) {
        None if mode == Mode::Ansi => Err(out_of_range(&exact.to_plain_string(), precision, scale)),
        unscaled => Ok(unscaled),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Decimal128Array};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_quick_paths_agree_with_unbounded_arithmetic() {
        let mut random = StdRng::seed_from_u64(7);
        let mut operand = || {
            let precision = random.random_range(1..=MAX_PRECISION);
            let bound = pow10(random.random_range(0..=precision));
            (random.random_range(1 - bound..bound), (precision, random.random_range(0..=precision)))
        };
        for op in [Op::Add, Op::Subtract, Op::Multiply, Op::Divide, Op::Remainder].repeat(1000) {
            let ((a, left), (b, right)) = (operand(), operand());
            let (precision, scale) = result_shape(op, left, right, false);
            let (left, right) = (left.1, right.1);
            let operation = Operation { op, mode: Mode::Try, left, right, precision, scale };
            let column =
                |n| ColumnarValue::Array(std::sync::Arc::new(Decimal128Array::from(vec![n])));
            let result = operation.run(&[column(a), column(b)], 1).unwrap();
            let result = result.as_primitive::<Decimal128Type>().iter().next().unwrap();
            assert_eq!(
                result,
                operation.unbounded(a, b).unwrap(),
                "{a}e-{left} {op:?} {b}e-{right}"
            );
        }
    }
}
