//! Measuring arrays and maps, and finding what is in them.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int32Array, Int64Array, UInt32Array, make_comparator,
};
use arrow::compute::take;
use arrow::datatypes::Int32Type;

use super::elements::{Elements, any_null};
use super::map::entry_at;
use super::{array_and_element, array_at, common_type, int_at};
use crate::error::{Class, Error, Result};
use crate::functions::operators::require_order;
use crate::functions::{Call, Function};
use crate::spark::extract;
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("size cardinality", 1..=1, |call| {
        size(call, !call.settings.ansi && !call.settings.switches.has(Switch::NullSizeOfNull))
    }),
    Function::scalar("array_size", 1..=1, |call| {
        array_at(call, 0)?;
        size(call, false)
    }),
    Function::scalar("array_contains", 2..=2, contains),
    Function::scalar("array_position", 2..=2, position),
    Function::scalar("array_remove", 2..=2, remove),
    Function::scalar("map_contains_key", 2..=2, |call| {
        reject_untyped_null(call)?;
        as_key(call)?;
        let keys = call.invoke("map_keys", vec![call.arg(0)?])?;
        call.invoke("array_contains", vec![keys, call.arg(1)?])
    }),
    Function::scalar("element_at try_element_at", 2..=2, element_at),
    Function::scalar("get", 2..=2, |call| {
        if call.ty(0) == Type::Null {
            return Err(call.mismatch(0, "\"ARRAY\""));
        }
        let index = |index: i32, length| Ok(Some(index).filter(|i| (0..length).contains(i)));
        Ok(element(call, index)?.nullable(true))
    }),
];

/// Outside ANSI mode, the size of NULL is -1.
fn size(call: &mut Call, legacy: bool) -> Result<Typed> {
    if !matches!(call.ty(0), Type::Map(..)) && array_at(call, 0).is_err() {
        return Err(call.mismatch(0, "(\"ARRAY\" or \"MAP\")"));
    }
    let sizes = call.arrays(Type::Int, move |args| {
        let elements = Elements::of(&args[0])?;
        let size = |(row, length)| if elements.is_null(row) { -1 } else { length as i32 };
        let sizes = elements.offsets.lengths().enumerate().map(size).collect();
        Ok(Arc::new(Int32Array::new(sizes, elements.nulls.clone().filter(|_| !legacy))))
    });
    Ok(sizes?.nullable(call.any_nullable() && !legacy))
}

fn reject_untyped_null(call: &Call) -> Result<()> {
    if call.args.iter().any(|arg| arg.ty == Type::Null) {
        let detail = "Null typed values cannot be used as arguments.";
        return Err(call.type_error("DATATYPE_MISMATCH.NULL_TYPE", detail));
    }
    Ok(())
}

/// An array's elements, and the value to look for among those of each row.
struct Search {
    /// A row is NULL also when the value is.
    elements: Elements,
    is_match: Box<dyn Fn(usize, usize) -> bool>,
}

impl Search {
    fn build(
        call: &mut Call,
        ty: Option<Type>,
        answer: fn(&Self) -> Result<ArrayRef>,
    ) -> Result<Typed> {
        let (element, _) = array_and_element(call, 1)?;
        require_order(call, &element)?;
        // Arrow tells -0.0 from 0.0, and one NaN from another.
        let by_value = element.contains(&Type::is_floating);
        call.arrays(ty.unwrap_or(call.ty(0)), move |args| {
            let nulls = any_null(&[&args[0], &args[1]]);
            let elements = Elements { nulls, ..Elements::of(&args[0])? };
            let (values, wanted) = (&elements.columns[0], &args[1]);
            let is_match: Box<dyn Fn(usize, usize) -> bool> = if by_value {
                let (values, wanted) = (Value::read_all(values)?, Value::read_all(wanted)?);
                Box::new(move |at, row| values[at] == wanted[row])
            } else {
                let compare = make_comparator(values, wanted, Default::default())?;
                Box::new(move |at, row| compare(at, row).is_eq())
            };
            answer(&Self { elements, is_match })
        })
    }

    /// For each row, the place of the first match.
    fn firsts(&self) -> impl Iterator<Item = Option<usize>> {
        let spans = self.elements.spans().enumerate();
        spans.map(|(row, mut span)| span.position(|at| (self.is_match)(at, row)))
    }
}

/// Without a match, a NULL element leaves the answer unknown.
fn contains(call: &mut Call) -> Result<Typed> {
    reject_untyped_null(call)?;
    let nullable = array_at(call, 0)?.1 || call.any_nullable();
    let found = Search::build(call, Some(Type::Boolean), |search| {
        let (elements, nulls) = (&search.elements, search.elements.columns[0].logical_nulls());
        let rows = search.firsts().zip(elements.spans()).enumerate();
        let answers = rows.map(|(row, (first, mut span))| {
            let mut has_null = || nulls.as_ref().is_some_and(|n| span.any(|at| n.is_null(at)));
            (!elements.is_null(row) && (first.is_some() || !has_null())).then_some(first.is_some())
        });
        Ok(Arc::new(answers.collect::<BooleanArray>()))
    });
    Ok(found?.nullable(nullable))
}

fn position(call: &mut Call) -> Result<Typed> {
    Search::build(call, Some(Type::Long), |search| {
        let places = search.firsts().map(|first| first.map_or(0, |at| at as i64 + 1)).collect();
        Ok(Arc::new(Int64Array::new(places, search.elements.nulls.clone())))
    })
}

fn remove(call: &mut Call) -> Result<Typed> {
    Search::build(call, None, |Search { elements, is_match }| {
        let rows = elements.rows();
        let keep = rows.values().iter().enumerate().map(|(at, row)| !is_match(at, *row as usize));
        let kept = elements.filter(&keep.collect::<Vec<_>>().into())?;
        kept.list(kept.columns[0].clone())
    })
}

/// Casts a map's keys and the key that is looked for to agree.
fn as_key(call: &mut Call) -> Result<()> {
    let [key, value] = entry_at(call, 0)?;
    let key = common_type(call, &key.ty, &call.ty(1), "DATATYPE_MISMATCH.MAP_FUNCTION_DIFF_TYPES")?;
    call.cast_at(0, &Type::map(key.clone(), value.ty, value.nullable))?.cast_at(1, &key)?;
    Ok(())
}

/// An array counts from 1, or back from -1.
fn element_at(call: &mut Call) -> Result<Typed> {
    if let Type::Map(..) = call.ty(0) {
        as_key(call)?;
        return extract::part(call.arg(0)?, call.arg(1)?, call.settings);
    }
    if !matches!(call.ty(0), Type::Array(..)) {
        return Err(call.mismatch(0, "(\"ARRAY\" or \"MAP\")"));
    }
    int_at(call, 1)?;
    let fails = call.settings.ansi && call.name == "element_at";
    let found = element(call, move |index, length| {
        let place = if index < 0 { length + index } else { index - 1 };
        if index == 0 {
            return Err(index_of_zero());
        } else if (0..length).contains(&place) || !fails {
            return Ok(Some(place).filter(|place| (0..length).contains(place)));
        }
        let message = format!(
            "The index {index} is out of bounds. The array has {length} elements. Use \
             `try_element_at` to get NULL instead."
        );
        Err(Error::new(Class::ArrayIndexOutOfBounds, "INVALID_ARRAY_INDEX_IN_ELEMENT_AT", message))
    });
    Ok(found?.nullable(true))
}

pub fn index_of_zero() -> Error {
    let message = "The index 0 is invalid. The first element has index 1, and the last -1.";
    Error::runtime("INVALID_INDEX_OF_ZERO", message)
}

/// `place` turns an index and an array's length into a place from zero.
fn element(
    call: &mut Call,
    place: impl Fn(i32, i32) -> Result<Option<i32>> + Send + Sync + 'static,
) -> Result<Typed> {
    let (element, _) = array_at(call, 0)?;
    call.expect_at(1, &Type::Int)?.arrays(element, move |args| {
        let lists = args[0].as_list::<i32>();
        let places = args[1].as_primitive::<Int32Type>().iter().enumerate().map(|(row, index)| {
            let Some(index) = index.filter(|_| lists.is_valid(row)) else { return Ok(None) };
            let place = place(index, lists.value_length(row))?;
            Ok(place.map(|place| (lists.value_offsets()[row] + place) as u32))
        });
        Ok(take(lists.values(), &places.collect::<Result<UInt32Array>>()?, None)?)
    })
}
