//! Which column of the table each column of the DataFrame goes to.

use itertools::Itertools;

use super::Task;
use super::table::{Column, Table};
use crate::error::{Error, Result};
use crate::spark::settings::Settings;
use crate::spark::types::Field;

/// PostgreSQL cuts longer names to this many bytes.
const MAX_NAME_BYTES: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Matching {
    ByName,
    /// As `insertInto`: the table must exist, and an overwrite keeps its definition.
    ByPosition,
}

/// The table's column for each field.
pub fn pair<'a>(task: &Task, table: &'a Table) -> Result<Vec<&'a Column>> {
    if task.matching == Matching::ByPosition {
        return by_position(&task.fields, table);
    }
    let names = || table.columns.iter().map(|column| column.name.as_str());
    let column = |Field { name, ty, .. }: &Field| {
        let found = position(names(), name, task.scope.settings())?;
        found.and_then(|at| table.columns.get(at)).ok_or_else(|| {
            let (ty, known) = (ty.sql(), listed(names()));
            let message = format!(
                "\"{ty}\" column `{name}` is not defined in table {table}, whose columns are {known}."
            );
            Error::analysis("COLUMN_NOT_DEFINED_IN_TABLE", message)
                .with_parameter("colName", format!("`{name}`"))
        })
    };
    let columns: Vec<_> = task.fields.iter().map(column).try_collect()?;
    check_distinct(columns.iter().map(|column| column.name.as_str()))?;
    Ok(columns)
}

/// Generated columns are passed over, unless the DataFrame has a column for every one.
fn by_position<'a>(fields: &[Field], table: &'a Table) -> Result<Vec<&'a Column>> {
    let all = fields.len() == table.columns.len();
    let columns = table.columns.iter().filter(|column| all || !column.is_generated).collect_vec();
    if columns.len() == fields.len() {
        return Ok(columns);
    }
    let message = format!(
        "Cannot write to {table}. Table columns: {}. Data columns: {}.",
        listed(columns.iter().map(|column| column.name.as_str())),
        listed(fields.iter().map(|field| field.name.as_str()))
    );
    Err(match fields.len() > columns.len() {
        true => Error::analysis("INSERT_COLUMN_ARITY_MISMATCH.TOO_MANY_DATA_COLUMNS", message),
        false => Error::analysis("INSERT_COLUMN_ARITY_MISMATCH.NOT_ENOUGH_DATA_COLUMNS", message),
    })
}

/// Where a name is among others. The same spelling wins over one that differs in case.
pub fn position<'a>(
    names: impl Iterator<Item = &'a str>,
    wanted: &str,
    settings: &Settings,
) -> Result<Option<usize>> {
    let cut = wanted.get(..wanted.floor_char_boundary(MAX_NAME_BYTES)).unwrap_or(wanted);
    let matches = |name| settings.same_name(name, wanted) || settings.same_name(name, cut);
    let alike = names.enumerate().filter(|(_, name)| matches(name)).collect_vec();
    match (alike.iter().find(|(_, name)| *name == wanted), alike.as_slice()) {
        (Some((at, _)), _) | (None, [(at, _)]) => Ok(Some(*at)),
        (None, []) => Ok(None),
        (None, _) => {
            let names = listed(alike.iter().map(|(_, name)| *name));
            let message = format!("Reference `{wanted}` is ambiguous, could be: {names}.");
            Err(Error::analysis("AMBIGUOUS_REFERENCE", message))
        }
    }
}

pub fn check_distinct<'a>(names: impl Iterator<Item = &'a str>) -> Result<()> {
    names.duplicates().next().map_or(Ok(()), |name| Err(duplicate(name)))
}

pub fn duplicate(name: &str) -> Error {
    let message = format!("The column `{name}` is given twice. Drop or rename one of them.");
    Error::analysis("COLUMN_ALREADY_EXISTS", message)
        .with_parameter("columnName", format!("`{name}`"))
}

pub fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("`{name}`")).join(", ")
}
