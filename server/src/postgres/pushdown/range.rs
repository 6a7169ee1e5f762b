//! A comparison of `year(day)`, `to_date(time)` or their kin with a constant, as a range of the
//! column itself, which an index or a table's partitions can serve.
//!
//! These functions never fall as their argument rises. So the engine finds where each reaches the
//! constant by bisection, with its own kernel and its own rules for the session's zone.

use std::sync::Arc;

use arrow::datatypes::Field;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDFImpl};
use itertools::Itertools;

use super::expression::Translator;
use super::operand::Constant;
use crate::postgres::codec::{DATE_RANGE, TIMESTAMP_RANGE};
use crate::postgres::sql::{Op, Sql};
use crate::spark::kernel::Kernel;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_DAY;

/// A change of a zone's offset bears on no reading further from it than this.
const NEAR: i64 = 2 * MICROS_PER_DAY;

/// The least number above `low` and up to `high` that passes, if `low` does not and `high` does.
fn bisect(mut low: i64, mut high: i64, passes: impl Fn(i64) -> Option<bool>) -> Option<i64> {
    (!passes(low)? && passes(high)?).then_some(())?;
    while high - low > 1 {
        let middle = low.midpoint(high);
        if passes(middle)? { high = middle } else { low = middle }
    }
    Some(high)
}

impl Translator<'_> {
    pub fn as_range(&self, expr: &Expr, op: Op, constant: &Constant) -> Option<Sql> {
        Kernel::of(expr)?;
        let value = match *constant {
            Constant::Date(days) => days.into(),
            Constant::Timestamp(micros) => micros,
            Constant::Exact(number, 0) => i64::try_from(number).ok()?,
            _ => return None,
        };
        let (from, beyond) = (|op| self.bound(expr, op, value), value.checked_add(1)?);
        let until = |op| self.bound(expr, op, beyond);
        match op {
            Op::GtEq | Op::Lt => from(op),
            Op::Gt => until(Op::GtEq),
            Op::LtEq => until(Op::Lt),
            Op::Eq => Some(from(Op::GtEq)?.and(until(Op::Lt)?)),
            Op::NotEq => Some(from(Op::Lt)?.or(until(Op::GtEq)?)),
            _ => None,
        }
    }

    /// `expr >= value` or `expr < value`, as a test of the column beneath.
    #[recursive::recursive]
    fn bound(&self, expr: &Expr, op: Op, value: i64) -> Option<Sql> {
        let Some((kernel, args)) = Kernel::of(expr) else {
            let column = self.operand(expr)?;
            let constant = match column.ty {
                Type::Date => Constant::Date(value.try_into().ok()?),
                _ => Constant::Timestamp(value),
            };
            return column.compare(op, &constant);
        };
        let is_variable = |arg: &&Expr| !matches!(arg, Expr::Literal(..));
        let argument = args.iter().filter(is_variable).exactly_one().ok()?;
        let ty = match (Kernel::of(argument), argument) {
            (Some((inner, _)), _) => inner.result_type().clone(),
            (_, Expr::Column(_)) => self.operand(argument)?.ty,
            _ => return None,
        };
        let (low, high) = match ty {
            _ if !self.never_falls(kernel, args, &ty) => return None,
            Type::Date => (DATE_RANGE.0.into(), DATE_RANGE.1.into()),
            Type::Timestamp | Type::TimestampNtz => TIMESTAMP_RANGE,
            _ => return None,
        };
        let call = ScalarFunctionArgs {
            args: Vec::new(),
            arg_fields: Vec::new(),
            number_rows: 1,
            return_field: Arc::new(Field::new("", kernel.result_type().arrow(), true)),
            config_options: Arc::default(),
        };
        let reaches = |at: i64| {
            let args = args.iter().map(|arg| match arg {
                Expr::Literal(scalar, _) => Some(scalar.clone().into()),
                _ => Value::Int(at).to_scalar(&ty).ok().map(ColumnarValue::from),
            });
            let call = ScalarFunctionArgs { args: args.collect::<Option<_>>()?, ..call.clone() };
            let result = kernel.invoke_with_args(call).ok()?.into_array(1).ok()?;
            Some(Value::read(&result, 0).ok()?.int().ok()? >= value)
        };
        let least = bisect(low, high, reaches)?;
        if ty == Type::Timestamp {
            // Clocks that are set back across midnight reach a day twice.
            let offset = |at| self.source.scope.settings().zone.offset_at(at);
            let before = offset(least - NEAR);
            let change = bisect(least - NEAR, least + NEAR, |at| Some(offset(at) != before));
            if change.is_some_and(|at| reaches(at - 1) > reaches(at)) {
                return None;
            }
        }
        self.bound(argument, op, least)
    }

    /// Whether a function of one argument of type `ty` and of constants never falls as that rises,
    /// but where the session's zone changes its offset.
    fn never_falls(&self, kernel: &Kernel, args: &[Expr], ty: &Type) -> bool {
        let result = kernel.result_type();
        let is_fixed = self.fixed_offset(result).is_some();
        match (kernel.name(), args) {
            ("year" | "date_trunc" | "trunc" | "last_day" | "unix_date", _) => true,
            // A reading that a region skips moves past later ones.
            ("cast" | "try_cast", _) => result.is_datetime() && (is_fixed || *ty == Type::Date),
            ("date_add" | "date_sub" | "add_months" | "datediff", [_, Expr::Literal(..)]) => true,
            // Two days that months later are one keep their times.
            ("datetime +" | "datetime -", [_, Expr::Literal(by, _)]) if result == ty => {
                *ty == Type::Date || (is_fixed && matches!(by, ScalarValue::DurationMicrosecond(_)))
            }
            _ => false,
        }
    }
}
