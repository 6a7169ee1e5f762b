//! `array_sort`. With a comparator it is a stable merge sort in which the merges of all rows
//! advance together, so that each round of comparisons is one batch.

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::Int32Type;
use itertools::Itertools;

use super::bind;
use super::body::{Arguments, Body};
use crate::error::{Class, Error, Result};
use crate::functions::collection::array_at;
use crate::functions::collection::elements::Elements;
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;

pub const FUNCTIONS: &[Function] = &[Function::scalar("array_sort", 1..=2, array_sort)];

/// The comparator that a column name shows when none is given, with `_` for a parameter.
const NULLS_LAST: &str = "lambdafunction((IF(((_ IS NULL) AND (_ IS NULL)), 0, (IF((_ IS NULL), 1, \
    (IF((_ IS NULL), -1, (IF((_ < _), -1, (IF((_ > _), 1, 0)))))))))), _, _)";

fn array_sort(call: &mut Call) -> Result<Typed> {
    let element = array_at(call, 0)?;
    if call.args.len() == 1 {
        require_order(call, &element.0)?;
        let comparator = NULLS_LAST.replace('_', "namedlambdavariable()");
        call.named(format!("array_sort({}, {comparator})", call.arg(0)?.name));
        return call.strict(call.ty(0), |row| {
            let sorted = row[0].list()?.iter().sorted_by_key(|value| (value.is_null(), *value));
            Ok(sorted.cloned().collect_vec().into())
        });
    }
    let lambda = bind(call, 1, &[element.clone(), element], 2)?;
    if lambda.body.ty != Type::Int {
        let detail = format!("The comparator must give \"INT\", not \"{}\".", lambda.body.ty.sql());
        return Err(call.type_error("DATATYPE_MISMATCH.UNEXPECTED_RETURN_TYPE", &detail));
    }
    let mut arguments = Arguments::of(call, 1);
    let comparator = arguments.capture(lambda)?;
    Ok(arguments.run(call, call.ty(0), move |args| sort(&comparator, args)))
}

/// What is left of two neighbouring sorted runs, and where their next element goes.
struct Merge {
    row: u32,
    left: Range<usize>,
    right: Range<usize>,
    next: usize,
}

fn sort(comparator: &Body, args: &[ArrayRef]) -> Result<ArrayRef> {
    let elements = Elements::of(&args[0])?;
    let values = &elements.columns[0];
    let mut order = (0..values.len() as u32).collect_vec();
    let longest = elements.offsets.lengths().max().unwrap_or(0);
    for width in (0..).map(|level| 1 << level).take_while(|width| *width < longest) {
        let runs = order.clone();
        let mut merges = merges(&elements, width);
        while !merges.is_empty() {
            let heads = |side: fn(&Merge) -> usize| {
                let heads = merges.iter().map(|merge| runs[side(merge)]);
                take(values, &UInt32Array::from_iter_values(heads), None)
            };
            let pairs = [heads(|merge| merge.right.start)?, heads(|merge| merge.left.start)?];
            let rows = UInt32Array::from_iter_values(merges.iter().map(|merge| merge.row));
            let verdicts = comparator.evaluate(&pairs, &rows, args)?;
            for (merge, verdict) in merges.iter_mut().zip(verdicts.as_primitive::<Int32Type>()) {
                let verdict = verdict.ok_or_else(|| {
                    let message = "The comparator has returned a NULL. It should return a negative \
                                   number, zero or a positive number.";
                    Error::new(Class::Spark, "COMPARATOR_RETURNS_NULL", message)
                })?;
                merge.advance(verdict < 0, &runs, &mut order);
            }
            merges.retain(|merge| !merge.left.is_empty() && !merge.right.is_empty());
        }
    }
    elements.list(take(values, &UInt32Array::from(order), None)?)
}

fn merges(elements: &Elements, width: usize) -> Vec<Merge> {
    let merges = elements.spans().zip(0..).flat_map(|(span, row)| {
        let end = span.end;
        span.step_by(2 * width).filter(move |start| start + width < end).map(move |start| {
            let (left, right) = (start..start + width, start + width..end.min(start + 2 * width));
            Merge { row, left, right, next: start }
        })
    });
    merges.collect()
}

impl Merge {
    /// Moves the head of one run to the output, and all of the other run if that was its last.
    fn advance(&mut self, right_first: bool, runs: &[u32], output: &mut [u32]) {
        let (taken, other) = match right_first {
            true => (&mut self.right, self.left.clone()),
            false => (&mut self.left, self.right.clone()),
        };
        let head = taken.next();
        let rest = if Range::is_empty(taken) { other } else { 0..0 };
        for source in head.into_iter().chain(rest) {
            output[self.next] = runs[source];
            self.next += 1;
        }
    }
}
