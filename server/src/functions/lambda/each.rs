//! A lambda applied to each element of one array or map.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use itertools::Itertools;

use super::body::{Arguments, Body};
use super::{bind, giving};
use crate::error::Result;
use crate::functions::collection::array_at;
use crate::functions::collection::elements::Elements;
use crate::functions::collection::map::{MapMaker, entry_at};
use crate::functions::{Call, Function, Lambda};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::{self, Value};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("transform", 2..=2, |call| {
        let lambda = over_array(call)?;
        let ty = Type::array(lambda.body.ty.clone(), lambda.body.nullable);
        apply(call, lambda, ty, |elements, results| elements.list(results))
    }),
    Function::scalar("filter", 2..=2, |call| filter(call, over_array)),
    Function::scalar("map_filter", 2..=2, |call| filter(call, over_map)),
    Function::scalar("exists", 2..=2, |call| quantify(call, true)),
    Function::scalar("forall", 2..=2, |call| quantify(call, false)),
    Function::scalar("transform_keys", 2..=2, transform_keys),
    Function::scalar("transform_values", 2..=2, |call| {
        let (lambda, [key, _]) = (over_map(call)?, entry_at(call, 0)?);
        let ty = Type::map(key.ty, lambda.body.ty.clone(), lambda.body.nullable);
        apply(call, lambda, ty.clone(), move |mut entries, values| {
            entries.columns[1] = values;
            entries.grouped(&ty)
        })
    }),
];

/// The lambda gets each element, and its index if it wants.
fn over_array(call: &mut Call) -> Result<Lambda> {
    let element = array_at(call, 0)?;
    bind(call, 1, &[element, (Type::Int, false)], 1)
}

fn over_map(call: &mut Call) -> Result<Lambda> {
    let entry = entry_at(call, 0)?.map(|field| (field.ty, field.nullable));
    bind(call, 1, &entry, 2)
}

/// `finish` makes the result from the elements and what the lambda gave for each.
fn apply(
    call: &Call,
    lambda: Lambda,
    ty: Type,
    finish: impl Fn(Elements, ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Result<Typed> {
    let (mut arguments, declared) = (Arguments::of(call, 1), lambda.parameters.len());
    let body = arguments.capture(lambda)?;
    Ok(arguments.run(call, ty, move |args| {
        let elements = Elements::of(&args[0])?;
        let mut offered = elements.columns.clone();
        offered.extend((offered.len() < declared).then(|| elements.positions()));
        let results = body.evaluate(&offered, &elements.rows(), args)?;
        finish(elements, results)
    }))
}

fn filter(call: &mut Call, over: fn(&mut Call) -> Result<Lambda>) -> Result<Typed> {
    let (lambda, ty) = (over(call)?, call.ty(0));
    apply(call, giving(call, lambda, &Type::Boolean)?, ty.clone(), move |elements, keep| {
        elements.filter(keep.as_boolean())?.grouped(&ty)
    })
}

fn transform_keys(call: &mut Call) -> Result<Typed> {
    let (lambda, [_, value]) = (over_map(call)?, entry_at(call, 0)?);
    let maker = MapMaker::new(call, &lambda.body.ty)?;
    let ty = Type::map(lambda.body.ty.clone(), value.ty, value.nullable);
    apply(call, lambda, ty.clone(), move |entries, keys| {
        let (keys, values) = (Value::read_all(&keys)?, Value::read_all(&entries.columns[1])?);
        let map = |(row, span): (_, Range<usize>)| match entries.is_null(row) {
            true => Ok(Value::Null),
            false => maker.make(span.map(|at| (&keys[at], &values[at]))),
        };
        value::build(&ty, &entries.spans().enumerate().map(map).collect::<Result<Vec<_>>>()?)
    })
}

/// One element for which the lambda gives `decisive` settles the row.
fn quantify(call: &mut Call, decisive: bool) -> Result<Typed> {
    let element = array_at(call, 0)?;
    let lambda = bind(call, 1, &[element], 1)?;
    let mut lambda = giving(call, lambda, &Type::Boolean)?;
    if decisive && call.settings.switches.has(Switch::TwoValuedExists) {
        let otherwise = Typed::literal(false, Type::Boolean)?;
        lambda.body = call.invoke("coalesce", vec![lambda.body, otherwise])?;
    }
    let nullable = call.arg(0)?.nullable || lambda.body.nullable;
    let mut arguments = Arguments::of(call, 1);
    let body = arguments.capture(lambda)?;
    let answers = arguments.run(call, Type::Boolean, move |args| settle(&body, args, decisive));
    Ok(answers.nullable(nullable))
}

fn settle(body: &Body, args: &[ArrayRef], decisive: bool) -> Result<ArrayRef> {
    let elements = Elements::of(&args[0])?;
    let (values, rows) = (&elements.columns[0], elements.rows());
    let all = body.evaluate(&elements.columns, &rows, args);
    // An element after the one that settles its row must not fail the query.
    let verdict = |at: usize| match &all {
        Ok(all) => Value::read(all, at),
        Err(_) => Value::read(&body.evaluate(&[values.slice(at, 1)], &rows.slice(at, 1), args)?, 0),
    };
    let answer = |(row, span): (_, Range<usize>)| -> Result<_> {
        let mut known = !elements.is_null(row);
        for at in span {
            match verdict(at)? {
                Value::Bool(verdict) if verdict == decisive => return Ok(Some(decisive)),
                other => known &= !other.is_null(),
            }
        }
        Ok(known.then_some(!decisive))
    };
    let answers: BooleanArray = elements.spans().enumerate().map(answer).try_collect()?;
    Ok(Arc::new(answers))
}
