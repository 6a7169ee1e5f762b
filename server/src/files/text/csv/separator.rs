//! Finds the separator of a file for which the user gave none. A comma stands unless the first
//! records leave no doubt of another.

use itertools::Itertools;

use crate::error::Error;
use crate::spark::csv::{Cells, Syntax};

pub const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// The separator that a first line such as `sep=;` names. Excel heeds it.
pub fn declared(line: &str) -> Option<&str> {
    line.strip_prefix("sep=").filter(|own| own.len() == 1)
}

/// Another separator than the comma, if it alone gives every record the same number of cells.
/// `columns` is how many the schema has, if one is given.
pub fn detect(
    lines: &[String],
    syntax: &Syntax,
    header: bool,
    columns: Option<usize>,
) -> Option<char> {
    let even = |mark: char| {
        let counts = counts(lines, &syntax.with_separator(&mark.to_string()))?;
        counts.into_iter().all_equal_value().ok().filter(|count| *count > 1)
    };
    let others = SEPARATORS.into_iter().skip(1).filter_map(|mark| Some((mark, even(mark)?)));
    let (mark, width) = others.exactly_one().ok()?;
    let by_comma = counts(lines, syntax).unwrap_or_default();
    let is_certain = match (by_comma.first().copied(), columns) {
        (_, Some(1)) => false,
        (None | Some(1), _) => true,
        (first, Some(columns)) => width == columns && first != Some(columns),
        _ => {
            !by_comma.iter().all_equal() && (header || lines.iter().all(|l| commas_are_decimal(l)))
        }
    };
    is_certain.then_some(mark)
}

/// The number of cells in each record. One whose quote stays open is left out.
fn counts(lines: &[String], syntax: &Syntax) -> Option<Vec<usize>> {
    let (mut counts, mut record, mut cells) = (Vec::new(), String::new(), Cells::default());
    for line in lines {
        record.push_str(line);
        syntax.split(&record, &mut cells).ok()?;
        if cells.is_open {
            record.push('\n');
        } else {
            counts.push(cells.count());
            record.clear();
        }
    }
    Some(counts)
}

fn commas_are_decimal(line: &str) -> bool {
    let is_digit = |character: char| character.is_ascii_digit();
    let mut parts = line.split(',').tuple_windows();
    parts.all(|(before, after)| before.ends_with(is_digit) && after.starts_with(is_digit))
}

/// The separator that a record of one cell seems to have, given the record after it.
pub fn suspect(first: &str, second: Option<&str>, syntax: &Syntax) -> Option<char> {
    let is_quoted =
        first.starts_with('"') && first.ends_with('"') && first.matches('"').count() == 2;
    SEPARATORS.into_iter().filter(|mark| !is_quoted && !syntax.separator.contains(*mark)).find(
        |mark| {
            let count = first.matches(*mark).count();
            count > 0 && second.is_none_or(|second| second.matches(*mark).count() >= count)
        },
    )
}

pub fn other_separator(mark: &str, syntax: &Syntax) -> Error {
    Error::invalid(format!(
        "Its cells seem to be separated by {mark:?}. Set the option `sep` to that, or to {:?} to \
         read the file as it is.",
        syntax.separator
    ))
}
