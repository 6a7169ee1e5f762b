//! The engine's kernels that have an exact form in PostgreSQL, by name.

use datafusion::logical_expr::Expr;

use super::arithmetic::quotient;
use super::expression::{Risk, Translator};
use super::operand::{Constant, Operand, limit};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::types::{MAX_PRECISION, Type};

/// Before this version a date's fields come by way of `timestamp`, which has fewer years.
const FIRST_WITH_EXTRACT: u32 = 14;
/// No string in PostgreSQL is longer.
const LONGEST_STRING: i128 = 1 << 30;

impl Translator<'_> {
    pub fn function(&self, name: &str, args: &[Expr], ty: &Type) -> Option<Operand> {
        if let ([subject, pattern], "like" | "startswith" | "endswith" | "contains") = (args, name)
        {
            let Constant::Text(text) = Constant::of(pattern)? else { return None };
            return self.computed(self.operand(subject)?.like(&like_pattern(name, text)?)?, ty);
        }
        let operands = args.iter().map(|arg| self.operand(arg)).collect::<Option<Vec<_>>>()?;
        let standard = || operands.iter().map(Operand::standard).collect::<Option<Vec<_>>>();
        let utf8 = self.source.relation.server.utf8;
        let sql = match (name, &operands[..]) {
            ("cast" | "try_cast", [a]) => return self.cast(a, ty),
            ("negative" | "abs", [a]) if a.ty.is_numeric() => return self.signed(name, a),
            ("finish_sum", [sum]) => return self.finished_sum(sum, ty),
            ("finish_avg", [sum, count]) => return self.finished_average(sum, count, ty),
            // Of the aggregates that it finishes, only sums and averages are pushed.
            ("finish_double", [a]) => a.value().op(Op::Plus, Literal::Float8(0.0)),
            ("isnan", [a]) => a.value().op(Op::Eq, Literal::Float8(f64::NAN)).test("IS TRUE"),
            ("coalesce", _) => Sql::Keyword("COALESCE", standard()?),
            ("greatest" | "least", _) if !ty.is_floating() && (utf8 || *ty != Type::String) => {
                Sql::Keyword(if name == "least" { "LEAST" } else { "GREATEST" }, standard()?)
            }
            (_, [first, ..]) if first.ty == Type::String && utf8 => {
                on_strings(name, standard()?, args).filter(|_| *ty != Type::Binary)?
            }
            (_, [a]) if a.ty.is_datetime() && *ty == Type::Int => {
                return Some(Operand { bound: 1e7, ..self.computed(self.field(name, a)?, ty)? });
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

    fn field(&self, name: &str, of: &Operand) -> Option<Sql> {
        let (field, moment) = match (name, &of.ty) {
            _ if self.source.relation.server.major_version < FIRST_WITH_EXTRACT => return None,
            ("year" | "quarter" | "month" | "day", Type::Date) => (name, of.value()),
            ("dayofyear", Type::Date) => ("doy", of.value()),
            ("weekofyear", Type::Date) => ("week", of.value()),
            ("dayofweek", Type::Date) => ("dow", of.value()),
            ("hour" | "minute", _) => (name, self.wall_clock(of)?),
            _ => return None,
        };
        let number =
            Sql::Call("extract", vec![Literal::text(field).into(), moment.clone()]).cast("int4");
        Some(match field {
            // PostgreSQL has no year 0.
            "year" => {
                number.op(Op::Plus, moment.op(Op::Lt, Literal::text("0001-01-01")).cast("int4"))
            }
            "dow" => number.op(Op::Plus, Literal::Integer(1)),
            _ => number,
        })
    }
}

fn on_strings(name: &str, mut values: Vec<Sql>, args: &[Expr]) -> Option<Sql> {
    let number = |at: usize| match Constant::of(args.get(at)?)? {
        Constant::Exact(number, 0) => Some(number),
        _ => None,
    };
    Some(match (name, values.len()) {
        ("length", 1) => Sql::Call("length", values),
        ("concat", _) => values.into_iter().reduce(|all, next| all.op(Op::Concat, next))?,
        ("substring", 2 | 3) => {
            let start = number(1).filter(|start| (0..LONGEST_STRING).contains(start))?.max(1);
            let length = if values.len() == 3 { number(2)? } else { LONGEST_STRING };
            values.truncate(1);
            values.push(Literal::Integer(start).into());
            values
                .extend((length < LONGEST_STRING).then(|| Literal::Integer(length.max(0)).into()));
            Sql::Call("substr", values)
        }
        _ => return None,
    })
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
