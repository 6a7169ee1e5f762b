//! Lists, and lists of lists, as PostgreSQL's rectangular arrays.

use std::ops::Range;

use arrow::array::{Array, AsArray, ListArray};

use super::cell::{Cell, Put};
use super::datum::Scalar;
use super::{CopyFormat, Element, Fault, Layout, binary, text};

const MAX_DIMENSIONS: usize = 6;
const QUOTED: [(u8, &str); 2] = [(b'"', "\\\""), (b'\\', "\\\\")];

pub fn bind(
    lists: &ListArray,
    scalar: Scalar,
    element: Element,
    format: CopyFormat,
) -> Result<Put<'_>, Fault> {
    let levels: Vec<_> =
        std::iter::successors(Some(lists), |level| level.values().as_list_opt()).collect();
    let innermost = levels.last().copied().unwrap_or(lists);
    let cell = Cell::bind(innermost.values(), Layout { scalar, element: None }, format)?;
    Ok(Box::new(move |row, out| {
        let mut lengths = [0; MAX_DIMENSIONS];
        let (lengths, elements) = shape(&levels, row, &mut lengths)?;
        match format {
            CopyFormat::Binary => put_binary(&cell, lengths, elements, element.oid, out),
            CopyFormat::Text => put_text(&cell, lengths, elements, element.delimiter, out),
        }
    }))
}

/// The length of each dimension, and where the elements are. An empty array has no dimensions.
fn shape<'a>(
    levels: &[&ListArray],
    row: usize,
    lengths: &'a mut [usize],
) -> Result<(&'a [usize], Range<usize>), Fault> {
    let lengths = lengths.get_mut(..levels.len()).ok_or(Fault::Ragged)?;
    let mut span = row..row + 1;
    for (depth, (level, length)) in levels.iter().zip(&mut *lengths).enumerate() {
        let common = level.value_length(span.start);
        if depth == 0 && common == 0 {
            return Ok((&[], 0..0));
        }
        if common == 0
            || span.clone().any(|at| level.is_null(at) || level.value_length(at) != common)
        {
            return Err(Fault::Ragged);
        }
        *length = common as usize;
        span = level.value_offsets()[span.start] as usize..level.value_offsets()[span.end] as usize;
    }
    Ok((lengths, span))
}

fn put_binary(
    cell: &Cell,
    lengths: &[usize],
    mut elements: Range<usize>,
    oid: u32,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    let has_nulls = elements.clone().any(|at| cell.is_null(at));
    let bounds = lengths.iter().flat_map(|length| [*length as u32, 1]);
    for word in [lengths.len() as u32, has_nulls.into(), oid].into_iter().chain(bounds) {
        out.extend_from_slice(&word.to_be_bytes());
    }
    elements.try_for_each(|at| binary::field(cell, at, out))
}

fn put_text(
    cell: &Cell,
    lengths: &[usize],
    elements: Range<usize>,
    delimiter: u8,
    out: &mut Vec<u8>,
) -> Result<(), Fault> {
    out.push(b'{');
    if let Some((length, inner)) = lengths.split_first() {
        let stride = elements.len() / length;
        for at in elements.clone().step_by(stride) {
            if at > elements.start {
                out.push(delimiter);
            }
            if !inner.is_empty() {
                put_text(cell, inner, at..at + stride, delimiter, out)?;
            } else if cell.is_null(at) {
                out.extend_from_slice(b"NULL");
            } else {
                out.push(b'"');
                text::escaped(cell, at, &QUOTED, out)?;
                out.push(b'"');
            }
        }
    }
    out.push(b'}');
    Ok(())
}
