//! Moving a timestamp from one time zone to another.

use super::argument::Argument;
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::zone::Zone;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("current_timezone", 0..=0, |call| {
        Typed::literal(call.settings.zone.to_string(), Type::String)
    }),
    Function::scalar("from_utc_timestamp", 2..=2, |call| against_utc(call, Zone::to_local)),
    Function::scalar("to_utc_timestamp", 2..=2, |call| against_utc(call, Zone::to_instant)),
    Function::scalar("convert_timezone", 2..=3, convert_timezone),
];

fn against_utc(call: &mut Call, convert: fn(Zone, i64) -> i64) -> Result<Typed> {
    let zone = Argument::new(call.expect(&[Type::Timestamp, Type::String])?, 1, str::parse);
    call.strict(Type::Timestamp, move |row| Ok(convert(*zone.get(row)?, row[0].int()?).into()))
}

fn convert_timezone(call: &mut Call) -> Result<Typed> {
    if call.args.len() == 2 {
        call.args.insert(0, call.invoke("current_timezone", Vec::new())?);
    }
    call.expect(&[Type::String, Type::String, Type::TimestampNtz])?;
    let [from, to] = [0, 1].map(|index| Argument::<Zone>::new(call, index, str::parse));
    call.strict(Type::TimestampNtz, move |row| {
        Ok(to.get(row)?.to_local(from.get(row)?.to_instant(row[2].int()?)).into())
    })
}
