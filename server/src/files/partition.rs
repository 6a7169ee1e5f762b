//! Partitioned folders: columns whose values are in folder names, as in `year=2024/city=Oslo`.

use arrow::array::ArrayRef;
use itertools::Itertools;
use percent_encoding::percent_decode_str;

use super::listing::DataFile;
use crate::error::{Error, Result};
use crate::spark::cast::{Mode, cast_value};
use crate::spark::record::{Options, decimal_type};
use crate::spark::settings::Settings;
use crate::spark::text;
use crate::spark::text::datetime::{format_date, has_zone, parse_date, parse_timestamp_ntz};
use crate::spark::text::number::{Digits, parse_float};
use crate::spark::types::{Field, Type};
use crate::spark::value::{self, Value};
use crate::spark::zone::Zone;

/// Stands for NULL and for the empty string.
const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";

/// A partition column, with its value for each file.
pub struct Column {
    pub field: Field,
    pub values: ArrayRef,
}

/// The name of the folder for the rows that have this value.
pub fn folder_name(field: &Field, value: &Value, zone: Zone) -> Result<String> {
    let escape = |text: &str| -> String {
        let escaped = |c: char| match c.is_ascii_control() || "\"#%'*/:=?\\{[]^".contains(c) {
            true => format!("%{:02X}", u32::from(c)),
            false => c.into(),
        };
        text.chars().map(escaped).collect()
    };
    let text = (!value.is_null()).then(|| text::format(value, &field.ty, zone)).transpose()?;
    let text =
        text.filter(|text| !text.is_empty()).map_or(NULL_FOLDER.into(), |text| escape(&text));
    // A folder whose name starts with a dot would be hidden.
    let name = escape(&field.name);
    Ok(format!(
        "{}={text}",
        name.strip_prefix('.').map_or(name.clone(), |rest| format!("%2E{rest}"))
    ))
}

/// Finds the partition columns, and drops the files that are then no part of the table: those
/// outside the partitions, or with no partitions those in subfolders.
pub fn discover(
    files: &mut Vec<DataFile>,
    stated: &[Field],
    options: &Options,
    settings: &Settings,
) -> Result<Vec<Column>> {
    let Some(model) = files.iter().find(|file| !pairs(file).is_empty()).cloned() else {
        let has_base = options.get("basePath").is_some();
        files.retain(|file| {
            has_base || file.base.is_none() || file.path.parent() == file.base.as_deref()
        });
        return Ok(Vec::new());
    };
    files.retain(|file| !pairs(file).is_empty() || file.base != model.base);
    let names = pairs(&model).into_iter().map(|(name, _)| name).collect_vec();
    let all = files.iter().map(pairs).collect_vec();
    let top = |file: &DataFile| file.path.ancestors().nth(names.len() + 1).map(ToOwned::to_owned);
    for (file, own) in files.iter().zip(&all) {
        let both = || format!("{} and {}", model.path.display(), file.path.display());
        let same = |(a, (b, _)): (&String, &(String, _))| a.to_lowercase() == b.to_lowercase();
        if !own.is_empty() && (own.len() != names.len() || !names.iter().zip(own).all(same)) {
            let message = format!("{} have different partition columns.", both());
            return Err(Error::runtime("CONFLICTING_PARTITION_COLUMN_NAMES", message));
        }
        if own.is_empty() || top(file) != top(&model) {
            let message = format!(
                "{} are not partitions of one folder. Set the option `basePath` to the table's \
                 folder, or load them separately and union them.",
                both()
            );
            return Err(Error::runtime("CONFLICTING_DIRECTORY_STRUCTURES", message));
        }
    }
    let zone = options.zone(settings)?;
    let infers = options.flag(super::INFER_PARTITION_TYPES, true)?;
    let column = |(index, name): (usize, &String)| {
        let texts = all.iter().map(|pairs| pairs[index].1.as_deref());
        let inferred = || {
            let types = texts.clone().flatten().dedup().map(|text| infer(text, settings));
            let ty = if infers { types.fold(Type::Null, wider) } else { Type::String };
            Field::new(name, ty, true)
        };
        let stated = stated.iter().find(|field| settings.same_name(&field.name, name));
        let field = stated.cloned().unwrap_or_else(inferred);
        let read = |text: Option<&str>| {
            cast_value(&text.into(), &Type::String, &field.ty, Mode::Ansi, zone).map_err(|_| {
                let (text, ty) = (text.unwrap_or_default(), field.ty.sql());
                let message = format!("The folder `{name}={text}` does not name a value of {ty}.");
                Error::runtime("INVALID_PARTITION_VALUE", message)
            })
        };
        let values: Vec<Value> = texts.map(read).try_collect()?;
        Ok(Column { values: value::build(&field.ty, &values)?, field })
    };
    names.iter().enumerate().map(column).collect()
}

/// The names and values in the innermost run of `name=value` folders above a file.
fn pairs(file: &DataFile) -> Vec<(String, Option<String>)> {
    let below = file.base.as_ref().and_then(|base| file.path.parent()?.strip_prefix(base).ok());
    let unescape = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let folders = below.into_iter().flatten().rev().map(|folder| {
        let (name, text) = folder.to_str()?.split_once('=').filter(|(name, _)| !name.is_empty())?;
        Some((unescape(name), (text != NULL_FOLDER && !text.is_empty()).then(|| unescape(text))))
    });
    let mut pairs = folders.skip_while(Option::is_none).while_some().collect_vec();
    pairs.reverse();
    pairs
}

fn infer(text: &str, settings: &Settings) -> Type {
    let is_date = |text: &str| parse_date(text).is_some_and(|day| format_date(day) == text);
    let is_timestamp = text.split_once(' ').is_some_and(|(day, time)| {
        is_date(day) && time.len() >= 8 && parse_timestamp_ntz(text).is_some() && !has_zone(text)
    });
    // An exponent may leave a number with no fraction, as in 1.0E10.
    let whole = || match decimal_type(text) {
        Some(ty) => matches!(ty, Type::Decimal(_, 0)).then_some(ty),
        None => {
            let (digits, float) = (Digits::parse(text)?.whole_digits(), text.parse::<f64>().ok()?);
            Type::decimal(digits.try_into().ok()?, 0).ok().filter(|_| float.fract() == 0.0)
        }
    };
    match text.parse::<i64>() {
        Ok(number) if i32::try_from(number).is_ok() => Type::Int,
        Ok(_) => Type::Long,
        _ if is_date(text) => Type::Date,
        _ if is_timestamp => settings.timestamp_type(),
        // Spark also takes Java's `1d` and `2f` for numbers, and so loses the letter.
        _ if text.ends_with(['d', 'D', 'f', 'F']) => Type::String,
        _ => whole().or(parse_float::<f64>(text).map(|_| Type::Double)).unwrap_or(Type::String),
    }
}

/// Only a type that loses nothing is wider; otherwise the column is text.
fn wider(a: Type, b: Type) -> Type {
    use Type::*;
    match (a, b) {
        (a, b) if a == b => a,
        (Null, other) => other,
        (Int, Long) | (Long, Int) => Long,
        (Int, Double) | (Double, Int) => Double,
        (Decimal(a, _), Decimal(b, _)) => Decimal(a.max(b), 0),
        (Decimal(digits, _), Int) | (Int, Decimal(digits, _)) => Decimal(digits.max(10), 0),
        (Decimal(digits, _), Long) | (Long, Decimal(digits, _)) => Decimal(digits.max(20), 0),
        (Date, other) | (other, Date) if other.is_datetime() => other,
        _ => String,
    }
}
