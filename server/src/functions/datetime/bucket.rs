//! `time_bucket`: the start of a timestamp's span, when time is cut into equal spans.

use super::integers::unary;
use super::shift::Unit;
use super::{any_timestamp, require};
use crate::error::Result;
use crate::functions::operators::add_to_instant;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

pub const FUNCTIONS: &[Function] = &[Function::scalar("time_bucket", 2..=3, time_bucket)];

fn time_bucket(call: &mut Call) -> Result<Typed> {
    require(call, 1, "\"TIMESTAMP\"", |ty| matches!(ty, Type::Timestamp | Type::TimestampNtz))?;
    let (zone, ty) = (any_timestamp(call, 1)?, call.ty(1));
    call.default(2, zone.to_instant(0), ty.clone())?.expect_at(2, &ty)?;
    let unit = match call.ty(0) {
        Type::YearMonth(..) => Unit::Months,
        Type::DayTime(..) | Type::Null => Unit::Micros,
        _ => return Err(call.mismatch(0, "\"INTERVAL\"")),
    };
    let (Value::Int(size), Value::Int(origin)) = (call.constant(0)?, call.constant(2)?) else {
        return Typed::literal(Value::Null, ty);
    };
    if size <= 0 {
        let detail = "The size of a bucket must be positive.";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    }
    let unit = unit(size);
    let zone = if matches!(unit, Unit::Micros(..MICROS_PER_DAY)) { Zone::UTC } else { zone };
    let nth = move |n: i64| match unit {
        // Whole days move the wall clock, as they do when an interval is added.
        Unit::Micros(size) => {
            let micros = n.checked_mul(size)?;
            add_to_instant(origin, 0, micros / MICROS_PER_DAY, micros % MICROS_PER_DAY, zone)
        }
        _ => unit.add(n, origin, zone),
    };
    call.named(call.column_name()).args.swap(1, 2);
    unary(call, "time_bucket", ty, move |instant| {
        // Short months and changes of offset put the count out by at most one.
        let near = unit.between(zone.to_local(origin), zone.to_local(instant))?;
        let starts = [1, 0, -1, -2].map(|off| nth(near.checked_add(off)?));
        starts.into_iter().flatten().find(|start| *start <= instant)
    })
}
