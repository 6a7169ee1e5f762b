//! Parts of nested values: `s.field`, `array[i]`, `map[key]`, `withField` and `dropFields`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, StructArray, UInt32Array, new_null_array};
use arrow::datatypes::Int32Type;
use itertools::Itertools;

use super::cast::{Mode, cast};
use super::kernel::{Captured, Kernel};
use super::origin::{self, Maker};
use super::settings::Settings;
use super::typed::Typed;
use super::types::{Field, Type};
use super::value::Value;
use super::{coercion, constant};
use crate::error::{Class, Error, Result};

/// `whole[key]`, or `whole.key` when the key is a constant string.
pub fn part(whole: Typed, key: Typed, settings: &Settings) -> Result<Typed> {
    let _origin = origin::begin(|| Maker::Part, [&whole, &key], Some(settings));
    let field_name = || match constant::evaluate(&key.expr)? {
        Some(Value::Str(name)) => Ok(name),
        _ => {
            let message = format!("A field's name must be a string literal, not \"{}\".", key.name);
            Err(Error::analysis("INVALID_EXTRACT_FIELD_TYPE", message))
        }
    };
    let (dotted, indexed) =
        (format!("{}.{}", whole.name, key.name), format!("{}[{}]", whole.name, key.name));
    match whole.ty.clone() {
        Type::Struct(own) => {
            let index = position(&own, &field_name()?, settings)?;
            Ok(field(&whole, index, &own[index]).named(dotted))
        }
        Type::Array(element, contains_null) => match &*element {
            Type::Struct(own) if key.ty == Type::String => {
                let index = position(own, &field_name()?, settings)?;
                let ty = Type::array(own[index].ty.clone(), contains_null || own[index].nullable);
                let body = move |args: &[ArrayRef]| field_of_each(&args[0], index);
                let kernel = Kernel::arrays("fields", ty, body).keyed(index);
                let name = Captured::Field(own[index].name.clone());
                Ok(kernel.showing(name).call([whole]).named(dotted))
            }
            _ => {
                let (ansi, index) = (settings.ansi, as_key(key, &Type::Int, settings)?);
                let body = move |args: &[ArrayRef]| element_at(&args[0], &args[1], ansi);
                let kernel = Kernel::arrays("element", (*element).clone(), body);
                Ok(kernel.call([whole, index]).nullable(true).named(indexed))
            }
        },
        Type::Map(key_type, value_type, _) => {
            let key = as_key(key, &key_type, settings)?;
            let kernel = Kernel::strict("map_value", (*value_type).clone(), |args| {
                let entry = args[0].entries()?.iter().find(|(key, _)| *key == args[1]);
                Ok(entry.map(|(_, value)| value.clone()).unwrap_or_default())
            });
            Ok(kernel.call([whole, key]).nullable(true).named(indexed))
        }
        Type::Null => Ok(whole.named(indexed)),
        other => {
            let message = format!(
                "Can't extract a value from \"{}\". Need a STRUCT, ARRAY or MAP but got \"{}\".",
                whole.name,
                other.sql()
            );
            Err(Error::analysis("INVALID_EXTRACT_BASE_FIELD_TYPE", message))
        }
    }
}

/// Each field of a struct, under its own name.
pub fn fields(record: &Typed) -> Vec<Typed> {
    let Type::Struct(own) = &record.ty else { return Vec::new() };
    own.iter().enumerate().map(|(index, own)| field(record, index, own)).collect()
}

/// Where a field of an updated struct comes from.
#[derive(Clone, Debug)]
enum Source {
    Kept(usize),
    Value,
    Updated(usize, Arc<Update>),
}

#[derive(Debug)]
struct Update {
    fields: Vec<Field>,
    sources: Vec<Source>,
}

/// Sets the field at `path`, or drops it when there is no value.
pub fn update(
    record: Typed,
    path: &[String],
    value: Option<Typed>,
    settings: &Settings,
) -> Result<Typed> {
    let (update, name) = Update::plan(&record.ty, &record.name, path, value.as_ref(), settings)?;
    let (ty, key) = (Type::record(update.fields.clone()), format!("{:?}", update.sources));
    let kernel =
        Kernel::arrays("update_fields", ty, move |args| update.apply(&args[0], &args[1..]));
    let nullable = record.nullable;
    Ok(kernel.keyed(key).call([record].into_iter().chain(value)).nullable(nullable).named(name))
}

impl Update {
    /// Also gives the name of the result.
    #[recursive::recursive]
    fn plan(
        ty: &Type,
        whole: &str,
        path: &[String],
        value: Option<&Typed>,
        settings: &Settings,
    ) -> Result<(Self, String)> {
        let (Type::Struct(own), [name, rest @ ..]) = (ty, path) else {
            let message = format!("\"{whole}\" is a \"{}\", not a STRUCT.", ty.sql());
            return Err(Error::analysis("DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", message));
        };
        let new = match rest {
            [] => value.map(|v| {
                (Field::new(name, v.ty.clone(), v.nullable), Source::Value, v.name.clone())
            }),
            _ => {
                let at = position(own, name, settings)?;
                let (inner, spelled) =
                    Self::plan(&own[at].ty, &format!("{whole}.{name}"), rest, value, settings)?;
                let field = Field::new(name, Type::record(inner.fields.clone()), own[at].nullable);
                Some((field, Source::Updated(at, inner.into()), spelled))
            }
        };
        let action =
            new.as_ref().map_or("dropfield()".into(), |new| format!("WithField({})", new.2));
        let new = new.map(|(field, source, _)| (field, source));
        let is_target = |field: &Field| settings.same_name(&field.name, name);
        let old = own.iter().enumerate().filter_map(|(at, field)| match is_target(field) {
            true => new.clone(),
            false => {
                Some((Field::new(&field.name, field.ty.clone(), field.nullable), Source::Kept(at)))
            }
        });
        let added = new.clone().filter(|_| !own.iter().any(is_target));
        let (fields, sources): (Vec<_>, Vec<_>) = old.chain(added).unzip();
        if fields.is_empty() {
            let message = "Cannot drop all fields in struct.";
            return Err(Error::analysis("DATATYPE_MISMATCH.CANNOT_DROP_ALL_FIELDS", message));
        }
        Ok((Self { fields, sources }, format!("update_fields({whole}, {action})")))
    }

    fn apply(&self, records: &ArrayRef, value: &[ArrayRef]) -> Result<ArrayRef> {
        let part = |source: &Source| match source {
            Source::Kept(at) => column(records, *at),
            Source::Value => Ok(value[0].clone()),
            Source::Updated(at, inner) => inner.apply(&column(records, *at)?, value),
        };
        let (fields, columns) = (
            self.fields.iter().map(Field::arrow).collect(),
            self.sources.iter().map(part).try_collect()?,
        );
        Ok(Arc::new(StructArray::try_new(fields, columns, records.logical_nulls())?))
    }
}

fn position(fields: &[Field], name: &str, settings: &Settings) -> Result<usize> {
    match fields.iter().positions(|f| settings.same_name(&f.name, name)).collect_vec()[..] {
        [index] => Ok(index),
        [] => {
            let known = fields.iter().map(|field| format!("`{}`", field.name)).join(", ");
            let message = format!("No such struct field `{name}` in {known}.");
            Err(Error::analysis("FIELD_NOT_FOUND", message))
        }
        _ => {
            let message = format!("The struct has more than one field named `{name}`.");
            Err(Error::analysis("AMBIGUOUS_REFERENCE_TO_FIELDS", message))
        }
    }
}

/// The value of a scalar subquery, from its number of rows and the first of them.
pub fn only_row(count: Typed, first: Typed) -> Typed {
    let _origin = origin::begin(|| Maker::OnlyRow, [&count, &first], None);
    let kernel = Kernel::rows("only_row", first.ty.clone(), |args| match args[0].int()? {
        0 | 1 => Ok(args[1].clone()),
        _ => {
            let message = "More than one row returned by a subquery used as an expression.";
            Err(Error::new(Class::Spark, "SCALAR_SUBQUERY_TOO_MANY_ROWS", message))
        }
    });
    kernel.call([count, first])
}

fn field(record: &Typed, index: usize, own: &Field) -> Typed {
    let _origin = origin::begin(|| Maker::Field(index), [record], None);
    let kernel = Kernel::arrays("field", own.ty.clone(), move |args| column(&args[0], index));
    let value =
        kernel.keyed(index).showing(Captured::Field(own.name.clone())).call([record.clone()]);
    value.nullable(record.nullable || own.nullable).named(&own.name)
}

/// A struct's column, NULL wherever the struct is.
fn column(records: &ArrayRef, index: usize) -> Result<ArrayRef> {
    let column = records.as_struct().column(index);
    if records.null_count() == 0 || column.data_type().is_null() {
        return Ok(column.clone());
    }
    Ok(arrow::compute::nullif(column, &arrow::compute::is_null(records)?)?)
}

fn field_of_each(lists: &ArrayRef, index: usize) -> Result<ArrayRef> {
    let lists = lists.as_list::<i32>();
    let values = column(lists.values(), index)?;
    let item = Arc::new(arrow::datatypes::Field::new_list_field(values.data_type().clone(), true));
    Ok(Arc::new(ListArray::try_new(item, lists.offsets().clone(), values, lists.nulls().cloned())?))
}

fn element_at(lists: &ArrayRef, indices: &ArrayRef, ansi: bool) -> Result<ArrayRef> {
    let lists = lists.as_list::<i32>();
    let rows = indices.as_primitive::<Int32Type>().iter().enumerate().map(|(row, index)| {
        let Some(index) = index.filter(|_| lists.is_valid(row)) else { return Ok(None) };
        let length = lists.value_length(row);
        match (0..length).contains(&index) {
            true => Ok(Some((lists.value_offsets()[row] + index) as u32)),
            false if !ansi => Ok(None),
            false => {
                let message = format!(
                    "The index {index} is out of bounds. The array has {length} elements. Use the \
                     function `get()` to get NULL instead."
                );
                Err(Error::new(Class::ArrayIndexOutOfBounds, "INVALID_ARRAY_INDEX", message))
            }
        }
    });
    let rows = rows.collect::<Result<UInt32Array>>()?;
    if lists.values().is_empty() {
        return Ok(new_null_array(lists.values().data_type(), rows.len()));
    }
    Ok(arrow::compute::take(lists.values(), &rows, None)?)
}

fn as_key(key: Typed, ty: &Type, settings: &Settings) -> Result<Typed> {
    if !coercion::implicit(&key.ty, ty, settings) {
        let (name, own, needed) = (&key.name, key.ty.sql(), ty.sql());
        let message = format!("The key \"{name}\" has the type \"{own}\", but needs \"{needed}\".");
        return Err(Error::analysis("DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", message));
    }
    cast(key, ty, Mode::of(settings), settings)
}
