//! The functions of dates and timestamps. A computed timestamp is its reading in UTC.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::expression::{Risk, Translator};
use super::operand::{Constant, Form, Operand};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::types::Type;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

/// Before this version a date's fields come by way of `timestamp`, which has fewer years.
const FIRST_WITH_EXTRACT: u32 = 14;
/// A move by so many days takes no date of the years 1 to 9999 out of PostgreSQL's range, and no
/// date of PostgreSQL's out of Spark's.
const SHORT_MOVE: f64 = 1e6;
/// The days from PostgreSQL's first date to its last.
const ALL_DAYS: f64 = 2_147_483_493.0;

fn interval(text: impl Into<String>) -> Sql {
    Sql::from(Literal::text(text)).cast("interval")
}

fn moved(time: Sql, seconds: i32) -> Sql {
    if seconds == 0 { time } else { time.op(Op::Plus, interval(format!("{seconds} seconds"))) }
}

/// The days since the last Monday.
fn weekday(date: Sql) -> Sql {
    // PostgreSQL's first date is a Monday.
    let first = Sql::from(Literal::text("4714-11-24 BC")).cast("date");
    date.op(Op::Minus, first).op(Op::Modulo, Literal::Integer(7))
}

/// The start of the period in which a reading falls.
fn truncated(unit: &Expr, reading: Sql) -> Option<Sql> {
    let Constant::Text(unit) = Constant::of(unit)? else { return None };
    let unit = match unit.to_ascii_lowercase().as_str() {
        "year" | "yyyy" | "yy" => "year",
        "quarter" => "quarter",
        "month" | "mon" | "mm" => "month",
        // PostgreSQL's own weeks go wrong before the year 1.
        "week" => {
            let date = reading.cast("date");
            return Some(date.clone().op(Op::Minus, weekday(date)).cast("timestamp"));
        }
        "day" | "dd" => "day",
        "hour" => "hour",
        "minute" => "minute",
        "second" => "second",
        "millisecond" => "milliseconds",
        _ => return None,
    };
    Some(Sql::Call("date_trunc", vec![Literal::text(unit).into(), reading]))
}

impl Translator<'_> {
    /// The seconds by which readings of this type are ahead of UTC, if the session's zone has no
    /// rules: PostgreSQL's copy of a region's rules may differ from the engine's.
    pub fn fixed_offset(&self, ty: &Type) -> Option<i32> {
        match self.source.scope.settings().zone {
            _ if *ty != Type::Timestamp => Some(0),
            Zone::Fixed(seconds) => Some(seconds),
            Zone::Region(chrono_tz::UTC | chrono_tz::Etc::UTC) => Some(0),
            Zone::Region(_) => None,
        }
    }

    /// A timestamp's reading in the session's zone.
    fn wall_clock(&self, time: &Operand) -> Option<Sql> {
        let Form::Timestamp { .. } = time.form else { return None };
        Some(moved(time.standard()?, self.fixed_offset(&time.ty)?))
    }

    /// The timestamp or date of type `ty` that a reading stands for.
    fn of_reading(&self, reading: Sql, ty: &Type) -> Option<Operand> {
        match ty {
            Type::Date => self.computed(reading.cast("date"), ty),
            _ => self.computed(moved(reading, -self.fixed_offset(ty)?), ty),
        }
    }

    /// Declares that PostgreSQL may fail on values near the ends of its range.
    fn fails_when_far(&self, value: &Operand) -> Option<()> {
        let beyond = |op, end| Some(value.standard()?.op(op, Literal::text(end)));
        let far = beyond(Op::Lt, "0001-01-01")?.or(beyond(Op::Gt, "9999-12-31")?);
        if self.doubts(far).is_none() {
            self.risks(Risk::Refusal);
        }
        Some(())
    }

    /// The reading of a date or timestamp, for a computation that may leave PostgreSQL's range.
    fn reading(&self, value: &Operand) -> Option<Sql> {
        self.fails_when_far(value)?;
        match value.ty {
            Type::Date => Some(value.value().cast("timestamp")),
            _ => self.wall_clock(value),
        }
    }

    pub fn datetime_cast(&self, value: &Operand, to: &Type) -> Option<Operand> {
        let reading = if *to == Type::Date { self.wall_clock(value) } else { self.reading(value) };
        self.of_reading(reading?, to)
    }

    /// A date or timestamp that is moved by a constant interval.
    pub fn shifted(&self, op: Op, value: &Expr, by: &ScalarValue, ty: &Type) -> Option<Operand> {
        let value = self.operand(value).filter(|it| it.ty == *ty)?;
        let (days, by) = match *by {
            ScalarValue::IntervalYearMonth(Some(months)) => {
                (i64::from(months) * 31, format!("{months} months"))
            }
            // Whole days move a region's wall clock, and the rest moves the instant.
            ScalarValue::DurationMicrosecond(Some(micros)) => {
                let (days, rest) = (micros / MICROS_PER_DAY, micros % MICROS_PER_DAY);
                let rest = if *ty == Type::Date { 0 } else { rest };
                (days, format!("{days:+} days {:+.6} seconds", rest as f64 / 1e6))
            }
            _ => return None,
        };
        (days.abs() as f64 <= SHORT_MOVE).then_some(())?;
        self.of_reading(self.reading(&value)?.op(op, interval(by)), ty)
    }

    /// A function with a date or timestamp among its operands.
    pub fn on_datetimes(
        &self,
        name: &str,
        operands: &[Operand],
        args: &[Expr],
        ty: &Type,
    ) -> Option<Operand> {
        match (name, operands) {
            ("date_trunc" | "trunc", [unit, value]) if unit.ty == Type::String => {
                self.of_reading(truncated(args.first()?, self.reading(value)?)?, ty)
            }
            ("date_add" | "date_sub" | "datetime +" | "datetime -", [date, days])
                if date.ty == Type::Date && days.ty.is_integral() =>
            {
                self.fails_when_far(date)?;
                if days.bound > SHORT_MOVE {
                    self.risks(Risk::Failure);
                }
                let op =
                    if matches!(name, "date_add" | "datetime +") { Op::Plus } else { Op::Minus };
                self.computed(date.value().op(op, days.value()), ty)
            }
            ("add_months", [date, months]) if months.bound * 31.0 <= SHORT_MOVE => {
                let months = months.value().op(Op::Times, interval("1 month"));
                self.of_reading(self.reading(date)?.op(Op::Plus, months), ty)
            }
            ("last_day", [date]) => {
                let month = vec![Literal::text("month").into(), self.reading(date)?];
                let last = Sql::Call("date_trunc", month).op(Op::Plus, interval("+1 month -1 day"));
                self.of_reading(last, ty)
            }
            ("datediff", [end, start]) => {
                let days = self.computed(end.value().op(Op::Minus, start.value()), ty)?;
                Some(Operand { bound: ALL_DAYS, ..days })
            }
            (_, [value]) if *ty == Type::Int => {
                Some(Operand { bound: 1e7, ..self.computed(self.field(name, value)?, ty)? })
            }
            _ => None,
        }
    }

    fn field(&self, name: &str, of: &Operand) -> Option<Sql> {
        let (field, moment) = match (name, &of.ty) {
            ("weekday", Type::Date) => return Some(weekday(of.value())),
            _ if self.source.relation.server.major_version < FIRST_WITH_EXTRACT => return None,
            ("year" | "quarter" | "month" | "day", Type::Date) => (name, of.value()),
            ("dayofyear", Type::Date) => ("doy", of.value()),
            ("weekofyear", Type::Date) => ("week", of.value()),
            ("dayofweek", Type::Date) => ("dow", of.value()),
            ("hour" | "minute" | "second", _) => (name, self.wall_clock(of)?),
            _ => return None,
        };
        let number = Sql::Call("extract", vec![Literal::text(field).into(), moment.clone()]);
        let number = if field == "second" { Sql::Call("trunc", vec![number]) } else { number };
        let number = number.cast("int4");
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
