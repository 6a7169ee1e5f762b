//! Adding to and subtracting from dates, times and timestamps. Months and whole days move the wall
//! clock of the session's zone; smaller amounts move the instant.

use super::arithmetic::Op;
use super::{name_infix, pairwise, wrong_operands};
use crate::error::{Class, Error, Result};
use crate::functions::Call;
use crate::spark::kernel::Kernel;
use crate::spark::switch::Switch;
use crate::spark::text::{calendar, datetime};
use crate::spark::typed::Typed;
use crate::spark::types::Type::{self, *};
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub fn arithmetic(call: &mut Call, op: Op, tolerant: bool) -> Result<Typed> {
    if !matches!(op, Op::Add | Op::Subtract) {
        return Err(wrong_operands(call, "\"NUMERIC\""));
    }
    if tolerant {
        call.named(call.column_name());
    }
    let mut step = Step { call, op, tolerant };
    match (step.call.ty(0), step.call.ty(1)) {
        (Time(_), _) | (_, Time(_)) => step.on_the_clock(),
        // With ANSI mode off, a string is a point in time only ahead of a date.
        (Timestamp | TimestampNtz | Date, String) | (String, Timestamp | TimestampNtz)
            if op == Op::Subtract && !step.call.settings.ansi =>
        {
            Err(step
                .call
                .mismatch(usize::from(step.call.ty(1) == String), "\"DATE\" or \"TIMESTAMP\""))
        }
        (left, right) if op == Op::Subtract && is_point(&left) && is_point(&right) => {
            step.difference()
        }
        (left, _) => {
            if op == Op::Add && !left.is_datetime() {
                step.call.args.swap(0, 1);
            }
            step.shift()
        }
    }
}

/// A string moves as a timestamp does, and stays a string.
pub fn shift_string(call: &mut Call, op: Op, tolerant: bool) -> Result<Typed> {
    let moved = arithmetic(call.cast_at(0, &Timestamp)?, op, tolerant)?;
    crate::spark::cast::cast(moved, &String, crate::spark::cast::Mode::Ansi, call.settings)
}

fn is_point(ty: &Type) -> bool {
    ty.is_datetime() || matches!(ty, String | Null)
}

struct Step<'a, 'b> {
    call: &'a mut Call<'b>,
    op: Op,
    tolerant: bool,
}

impl Step<'_, '_> {
    fn difference(&mut self) -> Result<Typed> {
        let types = [self.call.ty(0), self.call.ty(1)];
        let ty = [Timestamp, TimestampNtz].into_iter().find(|ty| types.contains(ty));
        let ty = ty.unwrap_or(Date);
        self.call.cast_at(0, &ty)?.cast_at(1, &ty)?;
        if self.call.settings.switches.has(Switch::CalendarIntervals) {
            let (is_date, tolerant) = (ty == Date, self.tolerant);
            let body = move |row: &[Value]| match (row[0].int()?, row[1].int()?) {
                (end, start) if let Some(between) = between(start, end, is_date) => Ok(between),
                _ if tolerant => Ok(Value::Null),
                _ => Err(overflow()),
            };
            return Ok(self
                .call
                .run(Kernel::strict("calendar_difference", Interval, body).keyed(tolerant)));
        }
        let zone = self.zone();
        Ok(match ty {
            Date => self.run(DayTime(0, 0), |a, b| (a - b).checked_mul(MICROS_PER_DAY)),
            _ => self.run(Type::DAY_TO_SECOND, move |a, b| {
                zone.to_local(a).checked_sub(zone.to_local(b))
            }),
        })
    }

    fn shift(&mut self) -> Result<Typed> {
        if self.call.ty(1) == Null {
            self.call.cast_at(1, &Type::DAY_TO_SECOND)?;
        }
        if matches!((self.call.ty(0), self.call.ty(1)), (Date, DayTime(_, 1..))) {
            self.call.cast_at(0, &Timestamp)?;
        }
        let (point, amount, zone) = (self.call.ty(0), self.call.ty(1), self.zone());
        let sign: i64 = if self.op == Op::Add { 1 } else { -1 };
        self.name_shift()?;
        Ok(match (&point, amount) {
            (Date, Byte | Short | Int) => self.run(Date, move |date, n| Some(date + sign * n)),
            (Date, DayTime(..)) => {
                self.run(Date, move |date, micros| Some(date + sign * (micros / MICROS_PER_DAY)))
            }
            (Date, YearMonth(..)) => {
                self.run(Date, move |date, months| calendar::add_months(date, sign * months))
            }
            (Timestamp | TimestampNtz, YearMonth(..)) => {
                self.run(point, move |time, months| add(time, sign * months, 0, 0, zone))
            }
            (Timestamp | TimestampNtz, DayTime(..)) => self.run(point, move |time, micros| {
                let micros = micros.checked_mul(sign)?;
                add(time, 0, micros / MICROS_PER_DAY, micros % MICROS_PER_DAY, zone)
            }),
            (Date | Timestamp | TimestampNtz, Interval) => self.shift_by_calendar(sign),
            (Date, _) => return Err(self.call.mismatch(1, "\"INT\" or \"INTERVAL\"")),
            _ => return Err(wrong_operands(self.call, "\"NUMERIC\" or \"INTERVAL\"")),
        })
    }

    /// A `TIME` minus another, or moved within its day.
    fn on_the_clock(&mut self) -> Result<Typed> {
        let (ansi, adds) = (self.call.settings.ansi, self.op == Op::Add);
        if adds && !matches!(self.call.ty(0), Time(_)) {
            self.call.args.swap(0, 1);
        }
        if !self.tolerant {
            let (left, right) = (self.call.arg(0)?.name, self.call.arg(1)?.name);
            self.call.named(format!("{left} {} {right}", self.op.symbol()));
        }
        let is_time = |ty: &Type| matches!(ty, Time(_) | Null) || (ansi && *ty == String);
        match (self.call.ty(0), self.call.ty(1)) {
            (left, right) if !adds && is_time(&left) && is_time(&right) => {
                self.call.expect(&[Time(6)])?;
                Ok(self.run(DayTime(1, 3), |end, start| Some((end - start) / 1000)))
            }
            (Time(digits), amount @ (DayTime(..) | Null)) => {
                let digits = if matches!(amount, DayTime(_, 0..=2)) { digits } else { 6 };
                let sign: i64 = if adds { 1 } else { -1 };
                self.call.cast_at(1, &Type::DAY_TO_SECOND)?;
                let tolerant = self.tolerant;
                let moved = move |row: &[Value]| {
                    let amount = i128::from(row[1].int()?) * i128::from(sign);
                    match i64::try_from(i128::from(row[0].int()? / 1000) + amount) {
                        Ok(micros @ 0..MICROS_PER_DAY) => Ok(Value::Int(micros * 1000)),
                        _ if tolerant => Ok(Value::Null),
                        _ => Err(overflow()),
                    }
                };
                Ok(self.call.run(Kernel::strict(&self.kernel_name(), Time(digits), moved)))
            }
            _ => Err(wrong_operands(self.call, "\"NUMERIC\" or \"INTERVAL\"")),
        }
    }

    fn name_shift(&mut self) -> Result<()> {
        let (point, amount) = (self.call.arg(0)?, self.call.arg(1)?);
        let (a, b, adds) = (point.name, amount.name, self.op == Op::Add);
        let name = match (point.ty, &amount.ty) {
            _ if self.tolerant => return Ok(()),
            (Date, DayTime(..)) if adds => format!("date_add({a}, extractansiintervaldays({b}))"),
            (Date, DayTime(..)) => format!("date_add({a}, (- extractansiintervaldays({b})))"),
            _ if amount.ty.is_interval() => format!("{a} {} {b}", self.op.symbol()),
            (Date, _) => format!("date_{}({a}, {b})", if adds { "add" } else { "sub" }),
            _ => return name_infix(self.call, self.op.symbol()),
        };
        self.call.named(name);
        Ok(())
    }

    fn shift_by_calendar(&self, sign: i64) -> Typed {
        let (ty, zone, tolerant) = (self.call.ty(0), self.zone(), self.tolerant);
        let (is_date, ansi) = (ty == Date, self.call.settings.ansi);
        let shift = move |row: &[Value]| {
            let (start, &Value::Interval { months, days, micros }) = (row[0].int()?, &row[1])
            else {
                return Err(Error::internal("A value is not an interval."));
            };
            if is_date && ansi && micros != 0 {
                let message =
                    "Cannot add hours, minutes or seconds to a date. Cast it to TIMESTAMP.";
                let condition = "INVALID_INTERVAL_WITH_MICROSECONDS_ADDITION";
                return Err(Error::new(Class::IllegalArgument, condition, message));
            }
            let unit = if is_date { MICROS_PER_DAY } else { 1 };
            let (months, days) = (sign * i64::from(months), sign * i64::from(days));
            let end =
                start.checked_mul(unit).and_then(|t| add(t, months, days, sign * micros, zone));
            end.map(|end| Value::Int(end.div_euclid(unit))).ok_or_else(overflow)
        };
        let body = move |row: &[Value]| match tolerant {
            true => Ok(shift(row).unwrap_or_default()),
            false => shift(row),
        };
        self.call.run(Kernel::strict(&self.kernel_name(), ty, body).keyed((zone, ansi)))
    }

    /// Only instants live in the session's zone.
    fn zone(&self) -> Zone {
        if self.call.ty(0) == Timestamp { self.call.settings.zone } else { Zone::UTC }
    }

    fn kernel_name(&self) -> std::string::String {
        format!("datetime {}", if self.tolerant { self.op.tolerant() } else { self.op.symbol() })
    }

    fn run(
        &self,
        ty: Type,
        compute: impl Fn(i64, i64) -> Option<i64> + Send + Sync + 'static,
    ) -> Typed {
        let (arrow, tolerant) = (ty.arrow(), self.tolerant);
        let failed = move || if tolerant { Ok(None) } else { Err(overflow()) };
        let kernel = Kernel::columnar(&self.kernel_name(), ty, move |args, rows| {
            pairwise::on_integers(args, rows, arrow.clone(), &compute, &failed)
        });
        self.call.run(kernel.keyed(self.zone()))
    }
}

/// A difference as Spark 3.1 gave it: months and days between dates, and else microseconds.
fn between(start: i64, end: i64, is_date: bool) -> Option<Value> {
    if !is_date {
        return Some(Value::Interval { months: 0, days: 0, micros: end.checked_sub(start)? });
    }
    let (from, to) = (calendar::civil(start), calendar::civil(end));
    let (months, days) = match ((to.0 - from.0) * 12 + to.1 - from.1, to.2 - from.2) {
        (months @ 1.., ..=-1) => (months - 1, end - calendar::add_months(start, months - 1)?),
        (months @ ..=-1, days @ 1..) => (months + 1, days - calendar::days_in_month(to.0, to.1)),
        whole => whole,
    };
    Some(Value::Interval {
        months: months.try_into().ok()?,
        days: days.try_into().ok()?,
        micros: 0,
    })
}

/// Moves the wall clock by months and days, then the instant by microseconds.
pub fn add(instant: i64, months: i64, days: i64, micros: i64, zone: Zone) -> Option<i64> {
    let offset = zone.offset_at(instant);
    let local = zone.to_local(instant);
    let mut date = local.div_euclid(MICROS_PER_DAY);
    if months != 0 {
        date = calendar::add_months(date, months)?;
    }
    let local = datetime::at(date + days, local.rem_euclid(MICROS_PER_DAY))?;
    zone.to_instant_keeping(local, offset).checked_add(micros)
}

pub fn overflow() -> Error {
    let message = "Datetime operation overflow: the result is outside the range of its type.";
    Error::new(Class::Arithmetic, "DATETIME_OVERFLOW", message)
}
