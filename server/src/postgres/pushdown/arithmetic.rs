//! Arithmetic and casts. Each number carries a bound, so a result that cannot leave its type is
//! not checked, and one that can is checked by PostgreSQL.

use super::expression::{Risk, Translator};
use super::operand::{Operand, limit, rounded};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::cast::decimal::shape;
use crate::spark::types::Type;

/// Covers the rounding of the bounds themselves.
const MARGIN: f64 = 1.0 + 1e-9;

fn scale(ty: &Type) -> u8 {
    shape(ty).map_or(0, |(_, scale)| scale)
}

fn unit(scale: u8) -> f64 {
    10_f64.powi(-i32::from(scale))
}

/// PostgreSQL's own division rounds at a scale of its choosing, so the quotient is cut off one
/// digit past `scale`, which decides the rounding exactly.
pub fn quotient(dividend: Sql, divisor: Sql, scale: u8) -> Sql {
    let step = || Literal::Decimal(1, scale + 1);
    Sql::Call("div", vec![dividend, divisor.op(Op::Times, step())]).op(Op::Times, step())
}

impl Translator<'_> {
    pub fn arithmetic(&self, name: &str, a: &Operand, b: &Operand, ty: &Type) -> Option<Operand> {
        let op = match name {
            "+" | "try_add" => Op::Plus,
            "-" | "try_subtract" => Op::Minus,
            "*" | "try_multiply" => Op::Times,
            "/" | "try_divide" | "div" => Op::Divide,
            "%" | "try_mod" => Op::Modulo,
            _ => return None,
        };
        let is_constant = matches!(b.sql, Sql::Literal(_)) && b.bound > 0.0 && b.bound.is_finite();
        let may_be_zero = matches!(op, Op::Divide | Op::Modulo) && !is_constant;
        let raises = self.source.scope.settings().ansi && !name.starts_with("try_");
        // PostgreSQL computes in the wider of the operands' types, which must be the result's.
        let (left, mut right) = match ty {
            Type::Short => (a.standard()?, b.standard()?),
            _ if a.has_type(ty) || b.has_type(ty) => (a.value(), b.value()),
            _ => (Operand { ty: ty.clone(), ..a.clone() }.standard()?, b.value()),
        };
        match (may_be_zero, raises) {
            (true, true) => self.risks(Risk::Failure),
            (true, false) => {
                right = Sql::Keyword("NULLIF", vec![right, Literal::Integer(0).into()])
            }
            (false, _) => {}
        }
        if ty.is_floating() {
            return self.on_floats(op, [left, right], [a, b], may_be_zero && raises, ty);
        }
        let (left_scale, right_scale) = (scale(&a.ty), scale(&b.ty));
        let (bound, digits) = match op {
            Op::Plus | Op::Minus => (a.bound + b.bound, left_scale.max(right_scale)),
            Op::Times => (a.bound * b.bound, left_scale + right_scale),
            Op::Modulo => (a.bound.min(b.bound), left_scale.max(right_scale)),
            _ if is_constant => (a.bound / b.bound, u8::MAX),
            _ => (a.bound / unit(right_scale), u8::MAX),
        };
        if ty.is_integral() {
            if op != Op::Modulo && bound * MARGIN >= limit(ty) {
                self.risks(Risk::Failure);
            }
            let result = self.computed(left.op(op, right), ty)?;
            return Some(Operand { bound: bound.min(result.bound), ..result });
        }
        self.work.set(self.work.get() + 1);
        let exact = match op {
            Op::Divide => quotient(left, right, scale(ty)),
            _ => left.op(op, right),
        };
        self.fitted(exact, digits, bound, ty)
    }

    /// PostgreSQL raises an error where a float would overflow or underflow.
    fn on_floats(
        &self,
        op: Op,
        [left, right]: [Sql; 2],
        [a, b]: [&Operand; 2],
        fails_on_zero: bool,
        ty: &Type,
    ) -> Option<Operand> {
        if *ty == Type::Float || !(a.bound.is_finite() && b.bound.is_finite()) {
            self.risks(Risk::Refusal);
        }
        let sql = match op {
            Op::Modulo => return None,
            // Spark refuses to divide even NaN by zero.
            Op::Divide if fails_on_zero && !a.bound.is_finite() => {
                let inverse = Sql::from(Literal::Integer(1)).op(op, right.clone());
                let is_nan = left.clone().op(Op::Eq, Literal::Float8(f64::NAN));
                Sql::choice(is_nan, left.clone().op(Op::Times, inverse), left.op(op, right))
            }
            _ => left.op(op, right),
        };
        self.computed(sql, ty)
    }

    /// Makes a decimal of `ty` from a `numeric` with up to `digits` after the point.
    pub fn fitted(&self, exact: Sql, digits: u8, bound: f64, ty: &Type) -> Option<Operand> {
        let &Type::Decimal(precision, scale) = ty else { return None };
        let bound = if digits > scale { bound + unit(scale) } else { bound };
        let sql = if bound * MARGIN >= limit(ty) {
            self.risks(Risk::Failure);
            Sql::Fit(Box::new(exact), precision, scale)
        } else if digits > scale {
            rounded(exact, scale)
        } else {
            exact
        };
        Some(Operand { bound: bound.min(limit(ty)), ..self.computed(sql, ty)? })
    }

    /// `negative` and `abs`, which fail on the least integer of a type.
    pub fn signed(&self, name: &str, a: &Operand) -> Option<Operand> {
        if a.ty.is_integral() && a.bound >= limit(&a.ty) {
            self.risks(Risk::Failure);
        }
        let sql = match name {
            "abs" => Sql::Call("abs", vec![a.standard()?]),
            _ if a.ty.is_floating() => a.standard()?.op(Op::Times, Literal::Float4(-1.0)),
            _ => Sql::from(Literal::Integer(-1)).cast("int2").op(Op::Times, a.standard()?),
        };
        Some(Operand { bound: a.bound, ..self.computed(sql, &a.ty)? })
    }

    /// PostgreSQL fails on every value whose cast depends on ANSI mode.
    pub fn cast(&self, a: &Operand, to: &Type) -> Option<Operand> {
        let bounded = |sql: Sql, bound: f64| {
            let result = self.computed(Sql::Star, to)?;
            Some(Operand {
                sql: result.column.select(sql),
                bound: bound.min(result.bound),
                ..result
            })
        };
        let (from, is_exact) = (&a.ty, shape(&a.ty).is_some());
        match (from, to) {
            (_, Type::Double) if is_exact || *from == Type::Float => bounded(a.value(), a.bound),
            (Type::Double, Type::Float) => {
                self.risks(Risk::Refusal);
                bounded(a.value(), f64::INFINITY)
            }
            (_, Type::Float) if from.is_integral() => bounded(a.value(), a.bound),
            (_, Type::Decimal(..)) if is_exact => {
                self.fitted(a.value().cast("numeric"), scale(from), a.bound, to)
            }
            (Type::Boolean, _) if to.is_integral() => bounded(a.value().cast("int4"), 1.0),
            _ if from.is_numeric() && to.is_integral() => {
                if a.bound * MARGIN >= limit(to) {
                    self.risks(Risk::Failure);
                }
                match from.is_integral() {
                    true => bounded(a.value(), a.bound),
                    false => bounded(Sql::Call("trunc", vec![a.standard()?]), a.bound),
                }
            }
            (_, Type::Boolean) if from.is_numeric() => {
                self.computed(a.value().op(Op::NotEq, Literal::Integer(0)), to)
            }
            (Type::Boolean | Type::Short | Type::Int | Type::Long, Type::String) => {
                self.computed(a.value().cast("text"), to)
            }
            _ if from.is_datetime() && to.is_datetime() => self.datetime_cast(a, to),
            _ => None,
        }
    }

    /// `round`, `floor` and `ceil` of an exact number, to so many digits after the point.
    pub fn to_digits(&self, name: &str, a: &Operand, digits: i128, ty: &Type) -> Option<Operand> {
        let own = shape(&a.ty)?.1;
        if digits >= own.into() {
            return Some(Operand { ty: ty.clone(), ..a.clone() });
        }
        let (number, digits) = (a.value().cast("numeric"), i8::try_from(digits).ok()?);
        let sql = match (name, digits) {
            ("round", _) => {
                Sql::Call("round", vec![number, Literal::Integer(digits.into()).into()])
            }
            ("floor", 0) => Sql::Call("floor", vec![number]),
            ("ceil" | "ceiling", 0) => Sql::Call("ceil", vec![number]),
            _ => return None,
        };
        self.work.set(self.work.get() + 1);
        let bound = a.bound.min(limit(&a.ty)) + 10_f64.powi(-i32::from(digits));
        self.fitted(sql, scale(ty), bound, ty)
    }
}
