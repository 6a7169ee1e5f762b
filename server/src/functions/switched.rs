//! What [`Switch`]es do to a call before its function sees it: refuse it, or change an argument.

use super::Call;
use crate::error::Result;
use crate::spark::switch::Switch::{self, *};
use crate::spark::types::Type;
use crate::spark::value::Value;

/// Whether a switch could change this call.
type Affects = fn(&Call) -> bool;

/// The switches that are not built, and the functions that each bears on.
const REFUSED: &[(Switch, &str, Affects)] = &[
    (BinaryStyle, "to_csv", |call| call.ty(0).contains(&|ty| *ty == Type::Binary)),
    (DoubleHistogram, "histogram_numeric", |call| call.ty(0) != Type::Double),
    (JavaCaseMappings, "initcap", |call| text(call, 0).is_none_or(|text| !text.is_ascii())),
    (NullComparesEqual, "array_sort", |call| call.args.len() == 2),
    (NullInEmptyList, "in", |call| call.args.len() == 1 && call.any_nullable()),
    (OldGroupingIdOrder, "grouping_id", |call| call.args.len() != 1),
    (OldPercentileDisc, "percentile_disc", |_| true),
    (RawMapKeys, "map", |call| call.args.iter().step_by(2).any(|key| key.ty.is_floating())),
    (RawMapKeys, "map_from_arrays map_from_entries map_concat transform_keys", has_floats),
    (ScalaMapZip, "map_zip_with", has_floats),
    (TruncatedSplit, "split", |call| {
        let is_unlimited = matches!(call.constant(2), Ok(Value::Int(..=0)) | Ok(Value::Null));
        call.args.len() == 3 && !is_unlimited && text(call, 1).is_none_or(|by| by.is_empty())
    }),
    (ZeroIndexInFormat, "format_string printf", |call| {
        text(call, 0).is_some_and(|format| format.contains("%0$"))
    }),
];

/// The switches under which functions take `BINARY` as `STRING`.
const AS_STRING: &[(Switch, &str)] =
    &[(ConcatAsString, "concat ||"), (EltAsString, "elt"), (PadAsString, "lpad rpad")];

pub fn prepare(call: &mut Call) -> Result<()> {
    let (switches, name) = (call.settings.switches, call.name);
    let applies =
        |switch, names: &str| switches.has(switch) && names.split(' ').any(|own| own == name);
    for &(switch, names, affects) in REFUSED {
        if applies(switch, names) && affects(call) {
            switches.refuse(switch, &format!("this use of `{name}`"))?;
        }
    }
    if AS_STRING.iter().any(|&(switch, names)| applies(switch, names)) {
        for index in 0..call.args.len() {
            if call.ty(index) == Type::Binary {
                call.cast_at(index, &Type::String)?;
            }
        }
    }
    if applies(CountOfNothing, "count") && call.args.is_empty() {
        call.named("count()").default(0, Value::Null, Type::Int)?;
    }
    Ok(())
}

/// An argument that is a constant string.
fn text(call: &Call, index: usize) -> Option<String> {
    Some(call.constant(index).ok()?.str().ok()?.to_owned())
}

fn has_floats(call: &Call) -> bool {
    call.args.iter().any(|arg| arg.ty.contains(&Type::is_floating))
}
