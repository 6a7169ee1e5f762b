//! `aggregate`: folding an array into one value. All rows take their first step together, then
//! those that have a second element take theirs, and so on.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{concat, take};
use itertools::Itertools;

use super::body::{Arguments, Body};
use super::{bind, giving};
use crate::error::Result;
use crate::functions::collection::array_at;
use crate::functions::collection::elements::Elements;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[Function::scalar("aggregate reduce", 3..=4, aggregate)];

fn aggregate(call: &mut Call) -> Result<Typed> {
    let (element, state) = (array_at(call, 0)?, (call.ty(1).as_nullable(), true));
    let merge = bind(call, 2, &[state.clone(), element], 2)?;
    let mut arguments = Arguments::of(call, 2);
    let merge = arguments.capture(giving(call, merge, &state.0)?)?;
    let (ty, nullable, finish) = if call.args.len() == 4 {
        let finish = bind(call, 3, &[state], 1)?;
        (finish.body.ty.clone(), finish.body.nullable, Some(arguments.capture(finish)?))
    } else {
        let identity = "lambdafunction(namedlambdavariable(), namedlambdavariable())";
        call.args.push(Typed::literal(Value::Null, Type::Null)?.named(identity));
        (state.0, true, None)
    };
    let folded = arguments.run(call, ty, move |args| {
        let (mut results, rows) = fold(&merge, args)?;
        if let Some(finish) = &finish {
            results = finish.evaluate(&[results], &rows, args)?;
        }
        let mut places = vec![None; args[0].len()];
        rows.values().iter().zip(0..).for_each(|(row, place)| places[*row as usize] = Some(place));
        Ok(take(&results, &UInt32Array::from(places), None)?)
    });
    Ok(folded.nullable(nullable || call.arg(0)?.nullable))
}

/// The last state of each row whose array is not NULL, and which rows those are.
fn fold(merge: &Body, args: &[ArrayRef]) -> Result<(ArrayRef, UInt32Array)> {
    let elements = Elements::of(&args[0])?;
    let spans = elements.spans().collect_vec();
    let span = |row: &u32| &spans[*row as usize];
    // With the longest arrays first, the rows that are still at work are always a prefix.
    let rows = (0..spans.len() as u32).filter(|row| !elements.is_null(*row as usize));
    let rows = UInt32Array::from_iter_values(rows.sorted_by_key(|row| !span(row).len()));
    let (mut state, mut finished) = (take(&args[1], &rows, None)?, Vec::new());
    for step in 0..rows.values().first().map_or(0, |row| span(row).len()) {
        let working = rows.slice(0, rows.values().partition_point(|row| span(row).len() > step));
        if working.len() < state.len() {
            finished.push(state.slice(working.len(), state.len() - working.len()));
        }
        let next = working.values().iter().map(|row| (span(row).start + step) as u32);
        let next = take(&elements.columns[0], &UInt32Array::from_iter_values(next), None)?;
        state = merge.evaluate(&[state.slice(0, working.len()), next], &working, args)?;
    }
    finished.push(state);
    Ok((concat(&finished.iter().rev().map(ArrayRef::as_ref).collect_vec())?, rows))
}
