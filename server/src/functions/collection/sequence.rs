//! `sequence`: evenly spaced integers, dates or timestamps, with both ends included.

use arrow::array::{ArrayRef, Int64Array};

use super::elements::{Elements, any_null, check_size};
use crate::error::{Error, Result};
use crate::functions::operators::{add_to_instant, datetime_overflow};
use crate::functions::{Call, Function};
use crate::spark::coercion;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub const FUNCTIONS: &[Function] = &[Function::scalar("sequence", 2..=3, sequence)];

fn sequence(call: &mut Call) -> Result<Typed> {
    let stepped = call.ty(2).is_interval();
    let ends = 0..if stepped { 2 } else { call.args.len() };
    let types: Vec<_> = ends.clone().map(|index| call.ty(index)).collect();
    let fits = |ty: &Type| match stepped {
        true => ty.is_datetime(),
        false => ty.is_integral() || (ty.is_datetime() && types.len() == 2),
    };
    if !coercion::widest(&types, call.settings).is_some_and(|ty| fits(&ty)) {
        let detail = "It takes integers, or two dates or timestamps and perhaps an interval.";
        return Err(call.type_error("DATATYPE_MISMATCH.SEQUENCE_WRONG_INPUT_TYPES", detail));
    }
    let element = call.unify(ends)?;
    let zone = if element == Type::Timestamp { call.settings.zone } else { Zone::UTC };
    let sequence = Sequence { element: element.clone(), step: call.ty(2), zone };
    call.arrays(Type::array(element, false), move |args| sequence.build(args))
}

struct Sequence {
    element: Type,
    step: Type,
    zone: Zone,
}

impl Sequence {
    fn build(&self, args: &[ArrayRef]) -> Result<ArrayRef> {
        let (mut values, mut lengths) = (Vec::new(), Vec::new());
        for row in 0..args[0].len() {
            let (row, before) = (Value::read_row(args, row)?, values.len());
            if !row.iter().any(Value::is_null) {
                self.extend(&mut values, row[0].int()?, row[1].int()?, row.get(2))?;
            }
            lengths.push(values.len() - before);
        }
        let values = arrow::compute::cast(&Int64Array::from(values), &self.element.arrow())?;
        Elements::sized(lengths, any_null(&args.iter().collect::<Vec<_>>()))?.list(values)
    }

    fn extend(
        &self,
        values: &mut Vec<i64>,
        start: i64,
        stop: i64,
        step: Option<&Value>,
    ) -> Result<()> {
        let direction = if start <= stop { 1 } else { -1 };
        if self.element.is_integral() {
            let step = step.map_or(Ok(direction), Value::int)?;
            let count = count(values, start, stop, step.into())?;
            values.extend((0..count).map(|n| start.wrapping_add(n.wrapping_mul(step))));
            return Ok(());
        }
        let (months, days, micros) = match (step, &self.step) {
            (None, _) => (0, direction, 0),
            (Some(&Value::Interval { months, days, micros }), _) => {
                (months.into(), days.into(), micros)
            }
            (Some(months), Type::YearMonth(..)) => (months.int()?, 0, 0),
            (Some(micros), _) => {
                (0, micros.int()? / MICROS_PER_DAY, micros.int()? % MICROS_PER_DAY)
            }
        };
        let unit = if self.element == Type::Date { MICROS_PER_DAY } else { 1 };
        if unit > 1 && months == 0 && days == 0 {
            return Err(Error::invalid("The step of a sequence of dates must be a day or more."));
        }
        let instant = |point: i64| point.checked_mul(unit).ok_or_else(datetime_overflow);
        let (start, stop) = (instant(start)?, instant(stop)?);
        let shortest =
            i128::from(months * 28 + days) * i128::from(MICROS_PER_DAY) + i128::from(micros);
        // A day that loses an hour to summer time can make room for one more.
        let most = count(values, start, stop, shortest)? + i64::from(shortest != 0);
        let nth =
            |n: i64| add_to_instant(start, n * months, n * days, n.checked_mul(micros)?, self.zone);
        let is_within = |point: &i64| if shortest < 0 { *point >= stop } else { *point <= stop };
        values.extend((0..most).map_while(nth).take_while(is_within).map(|at| at.div_euclid(unit)));
        Ok(())
    }
}

/// How many values lie from `start` to `stop`, if they can follow those made so far.
fn count(made: &[i64], start: i64, stop: i64, step: i128) -> Result<i64> {
    let distance = i128::from(stop) - i128::from(start);
    if distance != 0 && distance.signum() != step.signum() {
        let message = format!("Illegal sequence boundaries: {start} to {stop} by {step}.");
        return Err(Error::invalid(message));
    }
    let count = usize::try_from(distance.checked_div(step).unwrap_or(0) + 1).unwrap_or(usize::MAX);
    check_size(count.saturating_add(made.len()))?;
    Ok(count as i64)
}
