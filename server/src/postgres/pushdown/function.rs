//! The engine's kernels that have an exact form in PostgreSQL, by name.

use datafusion::logical_expr::Expr;

use super::arithmetic::quotient;
use super::expression::{Risk, Translator};
use super::operand::{Constant, Operand, limit};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::types::{MAX_PRECISION, Type};

impl Translator<'_> {
    pub fn function(&self, name: &str, args: &[Expr], ty: &Type) -> Option<Operand> {
        if let ([subject, pattern], "like" | "startswith" | "endswith" | "contains") = (args, name)
        {
            let Constant::Text(text) = Constant::of(pattern)? else { return None };
            return self.computed(self.operand(subject)?.like(&like_pattern(name, text)?)?, ty);
        }
        match (name, args) {
            ("cast" | "try_cast", [text]) if let Some(value) = self.json_value(text, Some(ty)) => {
                return Some(value);
            }
            ("datetime +", [value, Expr::Literal(by, _)]) if !by.data_type().is_integer() => {
                return self.shifted(Op::Plus, value, by, ty);
            }
            ("datetime -", [value, Expr::Literal(by, _)]) if !by.data_type().is_integer() => {
                return self.shifted(Op::Minus, value, by, ty);
            }
            _ => {}
        }
        let operands = args.iter().map(|arg| self.operand(arg)).collect::<Option<Vec<_>>>()?;
        let standard = || operands.iter().map(Operand::standard).collect::<Option<Vec<_>>>();
        let utf8 = self.source.relation.server.utf8;
        let sql = match (name, &operands[..]) {
            ("cast" | "try_cast", [a]) => return self.cast(a, ty),
            ("negative" | "abs", [a]) if a.ty.is_numeric() => return self.signed(name, a),
            ("one_zero", [a]) => return a.group_key(),
            ("finish_sum", [sum]) => return self.finished_sum(sum, ty),
            ("finish_avg", [sum, count]) => return self.finished_average(sum, count, ty),
            // Of the aggregates that it finishes, only sums and averages are pushed.
            ("finish_double", [a]) => a.value().op(Op::Plus, Literal::Float8(0.0)),
            ("isnan", [a]) => a.value().op(Op::Eq, Literal::Float8(f64::NAN)).test("IS TRUE"),
            ("coalesce", _) => Sql::Keyword("COALESCE", standard()?),
            ("greatest" | "least", _) if !ty.is_floating() && (utf8 || *ty != Type::String) => {
                Sql::Keyword(if name == "least" { "LEAST" } else { "GREATEST" }, standard()?)
            }
            _ if operands.iter().any(|it| it.ty.is_datetime()) => {
                return self.on_datetimes(name, &operands, args, ty);
            }
            (_, [first, ..]) if first.ty == Type::String && utf8 => {
                self.on_strings(name, standard()?, args).filter(|_| *ty != Type::Binary)?
            }
            ("round" | "floor" | "ceil" | "ceiling", [a, _]) => {
                let Constant::Exact(digits, 0) = Constant::of(args.get(1)?)? else { return None };
                return self.to_digits(name, a, digits, ty);
            }
            (_, [a, b]) if ty.is_numeric() && a.ty.is_numeric() && b.ty.is_numeric() => {
                return self.arithmetic(name, a, b, ty);
            }
            _ => return None,
        };
        self.computed(sql, ty)
    }

    /// A sum that only billions of rows could overflow is checked where PostgreSQL computes it.
    fn finished_sum(&self, sum: &Operand, ty: &Type) -> Option<Operand> {
        self.risks(if sum.bound <= limit(ty) { Risk::Refusal } else { Risk::Failure });
        let sql = match *ty {
            Type::Decimal(precision, scale) => Sql::Fit(Box::new(sum.value()), precision, scale),
            _ => sum.value().cast("int8"),
        };
        self.computed(sql, ty)
    }

    /// An average is within its terms' range, unless its type has lost whole digits to its scale.
    fn finished_average(&self, sum: &Operand, count: &Operand, ty: &Type) -> Option<Operand> {
        let &Type::Decimal(precision, scale) = ty else { return None };
        let bound = if precision < MAX_PRECISION { 0.0 } else { f64::INFINITY };
        let mean = self.fitted(quotient(sum.value(), count.value(), scale), u8::MAX, bound, ty)?;
        Some(Operand { bound: limit(ty), ..mean })
    }
}

fn like_pattern(function: &str, text: &str) -> Option<String> {
    let escaped = || text.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
    match function {
        "startswith" => Some(format!("{}%", escaped())),
        "endswith" => Some(format!("%{}", escaped())),
        "contains" => Some(format!("%{}%", escaped())),
        _ => {
            // Spark raises an error for any other escape.
            let mut chars = text.chars();
            while chars.any(|c| c == '\\') {
                chars.next().filter(|c| matches!(c, '\\' | '%' | '_'))?;
            }
            Some(text.to_owned())
        }
    }
}
