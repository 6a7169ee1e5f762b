//! A lambda applied to the pairs of two arrays or two maps. The side that lacks a partner is NULL.

use std::collections::HashMap;
use std::ops::Range;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{concat, take};
use itertools::{EitherOrBoth, Itertools};

use super::bind;
use super::body::Arguments;
use crate::error::Result;
use crate::functions::collection::array_at;
use crate::functions::collection::elements::{Elements, any_null};
use crate::functions::collection::map::entry_at;
use crate::functions::{Call, Function};
use crate::spark::cast::may_give_null;
use crate::spark::coercion;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("zip_with", 3..=3, zip_arrays),
    Function::scalar("map_zip_with", 3..=3, zip_maps),
];

/// Where a pair's members lie among the elements of each side.
type Pair = EitherOrBoth<usize>;

/// Pairs the elements of each row, and gives the paired values of both sides as columns.
fn pair_up(
    args: &[ArrayRef],
    [left, right]: &[Elements; 2],
    pair_row: impl Fn(Range<usize>, Range<usize>) -> Vec<Pair>,
) -> Result<(Elements, Vec<Pair>)> {
    let nulls = any_null(&[&args[0], &args[1]]);
    let rows = left.spans().zip(right.spans()).enumerate().map(|(row, (a, b))| {
        if left.is_null(row) || right.is_null(row) { Vec::new() } else { pair_row(a, b) }
    });
    let rows = rows.collect_vec();
    let mut result = Elements::sized(rows.iter().map(Vec::len).collect(), nulls)?;
    let pairs = rows.concat();
    for (side, member) in [(left, Pair::left as fn(Pair) -> _), (right, Pair::right)] {
        let places: UInt32Array =
            pairs.iter().map(|p| member(p.clone()).map(|at| at as u32)).collect();
        result.columns.push(take(&side.columns[side.columns.len() - 1], &places, None)?);
    }
    Ok((result, pairs))
}

fn zip_arrays(call: &mut Call) -> Result<Typed> {
    let offered = [(array_at(call, 0)?.0, true), (array_at(call, 1)?.0, true)];
    let lambda = bind(call, 2, &offered, 2)?;
    let ty = Type::array(lambda.body.ty.clone(), lambda.body.nullable);
    let mut arguments = Arguments::of(call, 2);
    let body = arguments.capture(lambda)?;
    Ok(arguments.run(call, ty, move |args| {
        let sides = [Elements::of(&args[0])?, Elements::of(&args[1])?];
        let (pairs, _) = pair_up(args, &sides, |a, b| a.zip_longest(b).collect())?;
        pairs.list(body.evaluate(&pairs.columns, &pairs.rows(), args)?)
    }))
}

fn zip_maps(call: &mut Call) -> Result<Typed> {
    let ([left_key, left], [right_key, right]) = (entry_at(call, 0)?, entry_at(call, 1)?);
    let key = coercion::wider(&left_key.ty, &right_key.ty, call.settings);
    let loses_keys =
        |key: &Type| [&left_key, &right_key].iter().any(|own| may_give_null(&own.ty, key));
    let Some(key) = key.filter(|key| !loses_keys(key)) else {
        let detail = "The keys of the two maps should have compatible types.";
        return Err(call.type_error("DATATYPE_MISMATCH.MAP_ZIP_WITH_DIFF_TYPES", detail));
    };
    for (index, value) in [&left, &right].into_iter().enumerate() {
        call.cast_at(index, &Type::map(key.clone(), value.ty.clone(), value.nullable))?;
    }
    let lambda = bind(call, 2, &[(key.clone(), false), (left.ty, true), (right.ty, true)], 3)?;
    let ty = Type::map(key, lambda.body.ty.clone(), lambda.body.nullable);
    let mut arguments = Arguments::of(call, 2);
    let body = arguments.capture(lambda)?;
    Ok(arguments.run(call, ty.clone(), move |args| {
        let sides = [Elements::of(&args[0])?, Elements::of(&args[1])?];
        let all_keys = concat(&[&sides[0].columns[0], &sides[1].columns[0]])?;
        let (keys, right_from) = (Value::read_all(&all_keys)?, sides[0].columns[0].len());
        let (mut entries, pairs) = pair_up(args, &sides, |a, b| {
            let mut unpaired: HashMap<_, _> = b.map(|at| (&keys[right_from + at], at)).collect();
            let partner =
                |at| unpaired.remove(&keys[at]).map_or(Pair::Left(at), |b| Pair::Both(at, b));
            let paired = a.map(partner).collect_vec();
            paired.into_iter().chain(unpaired.into_values().sorted().map(Pair::Right)).collect()
        })?;
        let places =
            pairs.into_iter().map(|pair| pair.map_right(|at| right_from + at).into_left() as u32);
        entries.columns.insert(0, take(&all_keys, &UInt32Array::from_iter_values(places), None)?);
        let values = body.evaluate(&entries.columns, &entries.rows(), args)?;
        entries.columns.splice(1.., [values]);
        entries.grouped(&ty)
    }))
}
