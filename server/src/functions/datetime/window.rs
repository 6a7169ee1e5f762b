//! The spans of time that `window` and `session_window` put a row in. Each builds an `Unnest` of
//! the row's spans, which the plan turns into rows before it groups them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, TimestampMicrosecondArray};
use arrow::datatypes::TimestampMicrosecondType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::logical_expr::{Expr, WindowFrame, WindowFrameBound, WindowFrameUnits, expr, when};

use super::any_timestamp;
use super::integers::unary;
use crate::error::{Error, Result};
use crate::functions::collection::elements::Elements;
use crate::functions::operators::datetime_overflow;
use crate::functions::{Call, Function};
use crate::spark::extract;
use crate::spark::kernel::Kernel;
use crate::spark::text::interval::UnitList;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::zone::MICROS_PER_DAY;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("window", 2..=4, window),
    Function::scalar("session_window", 2..=2, session_window),
    Function::scalar("window_time", 1..=1, window_time),
];

/// The names of the functions, of their kernels and of their columns.
pub const TIME_WINDOWS: [&str; 2] = ["window", "session_window"];

fn span_type(bound: &Type) -> Type {
    Type::record(["start", "end"].map(|name| Field::new(name, bound.clone(), true)))
}

fn one_row_each(call: &mut Call, spans: Typed) -> Typed {
    call.named(call.name);
    Typed::new(Expr::Unnest(expr::Unnest::new(spans.expr)), span_type(&call.ty(0)), false)
}

/// A constant span in microseconds: an integer, or text such as `10 minutes`.
fn duration(call: &Call, index: usize) -> Result<i64> {
    let text = match call.constant(index)? {
        Value::Int(micros) if call.ty(index).is_integral() => return Ok(micros),
        Value::Str(text) => text,
        _ => return Err(call.mismatch(index, "\"STRING\"")),
    };
    let micros = match UnitList::parse(&text).map(|units| units.calendar()) {
        Some(Value::Interval { months: 0, days, micros }) => {
            i64::from(days).checked_mul(MICROS_PER_DAY).and_then(|days| days.checked_add(micros))
        }
        Some(_) => return Err(Error::invalid(format!("A window cannot be in months: '{text}'."))),
        None => None,
    };
    micros.ok_or_else(|| {
        let message = format!("Unable to parse '{text}'. Give a duration such as '10 minutes'.");
        Error::analysis("CANNOT_PARSE_INTERVAL", message)
    })
}

/// A row is repeated for each window that holds its time, and dropped if there is none.
fn window(call: &mut Call) -> Result<Typed> {
    if let Some(time) = last_instant(call)? {
        call.args[0] = time;
    }
    any_timestamp(call, 0)?;
    let optional =
        |index, absent| call.args.get(index).map_or(Ok(absent), |_| duration(call, index));
    let size = duration(call, 1)?;
    let (slide, shift) = (optional(2, size)?, optional(3, 0)?);
    if size <= 0 || slide <= 0 {
        let detail = "A window's duration and its slide must be positive.";
        return Err(call.type_error("DATATYPE_MISMATCH.VALUE_OUT_OF_RANGE", detail));
    } else if slide > size || shift.unsigned_abs() >= slide.unsigned_abs() {
        let detail = "The slide must not exceed the duration, and must exceed the start time.";
        return Err(call.type_error("DATATYPE_MISMATCH.PARAMETER_CONSTRAINT_VIOLATION", detail));
    }
    let bound = call.ty(0);
    let span = span_type(&bound);
    let kernel = Kernel::arrays("window", Type::array(span.clone(), false), move |args| {
        let times = args[0].as_primitive::<TimestampMicrosecondType>();
        let elapsed =
            |time: i64| (i128::from(time) - i128::from(shift)).rem_euclid(slide.into()) as i64;
        let count = |time| ((size - elapsed(time) - 1) / slide + 1) as usize;
        let mut windows =
            Elements::sized(times.iter().map(|t| t.map_or(0, count)).collect(), None)?;
        let bounds = |length: i64| {
            let each = |time: i64| {
                let bound = move |n| time.checked_add(length - elapsed(time) - n as i64 * slide);
                (0..count(time)).map(bound)
            };
            let bounds: Option<Vec<_>> = times.iter().flatten().flat_map(each).collect();
            let bounds = TimestampMicrosecondArray::from(bounds.ok_or_else(datetime_overflow)?);
            Ok::<ArrayRef, Error>(Arc::new(bounds.with_data_type(bound.arrow())))
        };
        windows.columns = vec![bounds(0)?, bounds(size)?];
        windows.records(&span)
    });
    let spans = call.run(kernel);
    Ok(one_row_each(call, spans))
}

/// A row keeps its session open for the length of the gap. One with no such length is dropped.
fn session_window(call: &mut Call) -> Result<Typed> {
    any_timestamp(call, 0)?;
    if !call.ty(1).is_interval() {
        call.expect_at(1, &Type::String)?.cast_at(1, &Type::Interval)?;
    }
    let (time, expiry) = (call.arg(0)?.expr, call.invoke("+", call.args.clone())?.expr);
    let expiry = when(expiry.clone().gt(time.clone()), expiry).end()?;
    let latest = |value: Expr, partition_by, order_by, window_frame| {
        let mut call = expr::WindowFunction::new(max_udaf(), vec![value]);
        call.params =
            expr::WindowFunctionParams { partition_by, order_by, window_frame, ..call.params };
        Expr::from(call)
    };
    // Of rows with one time, the one that can open a session comes first.
    let in_order = vec![time.clone().sort(true, true), expiry.clone().sort(false, false)];
    let preceding = |rows| WindowFrameBound::Preceding(ScalarValue::UInt64(rows));
    let earlier =
        WindowFrame::new_bounds(WindowFrameUnits::Rows, preceding(None), preceding(Some(1)));
    let open_until = latest(expiry.clone(), Vec::new(), in_order.clone(), earlier);
    let opens = expiry.clone().is_not_null().and(time.clone().lt_eq(open_until).is_not_true());
    let start =
        latest(when(opens, time).end()?, Vec::new(), in_order, WindowFrame::new(Some(false)));
    let end = latest(expiry.clone(), vec![start.clone()], Vec::new(), WindowFrame::new(None));
    let spans = Type::array(span_type(&call.ty(0)), false);
    let kernel =
        Kernel::strict(call.name, spans, |row| Ok(vec![Value::Struct(row[..2].to_vec())].into()));
    let spans = kernel.call([start, end, expiry].map(|bound| Typed::new(bound, call.ty(0), true)));
    Ok(one_row_each(call, spans))
}

/// The last microsecond of the first argument, if that is a window.
fn last_instant(call: &Call) -> Result<Option<Typed>> {
    let [_, end] = &extract::fields(&call.arg(0)?)[..] else { return Ok(None) };
    if end.name != "end" || !matches!(end.ty, Type::Timestamp | Type::TimestampNtz) {
        return Ok(None);
    }
    let inner = &Call::new(call.name, vec![end.clone()], call.settings);
    unary(inner, "window_time", end.ty.clone(), |end| end.checked_sub(1)).map(Some)
}

fn window_time(call: &mut Call) -> Result<Typed> {
    last_instant(call)?.ok_or_else(|| call.mismatch(0, "window"))
}
