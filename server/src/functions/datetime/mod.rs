//! The functions of dates, times, timestamps and intervals.

mod argument;
mod bucket;
mod epoch;
mod fields;
mod integers;
mod make;
mod shift;
mod text;
mod time;
mod truncate;
mod window;
mod zones;

pub use window::TIME_WINDOWS;

use super::{Call, Function};
use crate::error::Result;
use crate::spark::types::Type;
use crate::spark::zone::Zone;

pub const FUNCTIONS: &[&[Function]] = &[
    bucket::FUNCTIONS,
    epoch::FUNCTIONS,
    fields::FUNCTIONS,
    make::FUNCTIONS,
    shift::FUNCTIONS,
    text::FUNCTIONS,
    time::FUNCTIONS,
    truncate::FUNCTIONS,
    window::FUNCTIONS,
    zones::FUNCTIONS,
];

/// Checks an argument that Spark does not convert implicitly. An untyped NULL passes.
pub fn require(call: &Call, index: usize, expected: &str, test: fn(&Type) -> bool) -> Result<()> {
    let ty = call.ty(index);
    if ty == Type::Null || test(&ty) { Ok(()) } else { Err(call.mismatch(index, expected)) }
}

/// Makes an argument a timestamp of either kind, and gives the zone in which to read its clock.
fn any_timestamp(call: &mut Call, index: usize) -> Result<Zone> {
    if call.ty(index) == Type::TimestampNtz {
        return Ok(Zone::UTC);
    }
    Ok(call.expect_at(index, &Type::Timestamp)?.settings.zone)
}
