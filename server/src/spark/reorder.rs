//! Matches the fields of nested structs by name, for `unionByName` and `DataFrame.to`.

use super::kernel::Kernel;
use super::settings::Settings;
use super::typed::Typed;
use super::types::{Field, Type};
use super::value::Value;
use crate::error::{Error, Result};

/// The first type, with the fields that only the second has added at the end of each struct.
pub fn merged(first: &Type, second: &Type, settings: &Settings) -> Type {
    match (first, second) {
        (Type::Array(a, nulls), Type::Array(b, _)) => Type::array(merged(a, b, settings), *nulls),
        (Type::Struct(a), Type::Struct(b)) => {
            let shared = a.iter().map(|field| match find(b, &field.name, settings) {
                Some((_, other)) => {
                    Field { ty: merged(&field.ty, &other.ty, settings), ..field.clone() }
                }
                None => field.clone(),
            });
            let extra = b.iter().filter(|field| find(a, &field.name, settings).is_none());
            Type::record(shared.chain(extra.cloned()))
        }
        _ => first.clone(),
    }
}

/// Gives each struct in the value the fields of `shape`, in their order. The leaves keep their own
/// types. A field that the value lacks is NULL if `fill` is set, and an error otherwise.
pub fn by_name(value: Typed, shape: &Type, fill: bool, settings: &Settings) -> Result<Typed> {
    let (ty, route) = plan(&value.ty, shape, fill, settings)?;
    if ty == value.ty {
        return Ok(value);
    }
    let (key, name) = (format!("{route:?}"), value.name.clone());
    let kernel = Kernel::strict("reorder", ty, move |args| Ok(route.apply(&args[0])));
    Ok(kernel.keyed(key).call([value]).named(name))
}

#[derive(Debug)]
enum Route {
    Keep,
    Elements(Box<Route>),
    Entries(Box<Route>, Box<Route>),
    /// The source of each field, if it has one.
    Fields(Vec<Option<(usize, Route)>>),
}

fn find<'a>(fields: &'a [Field], name: &str, settings: &Settings) -> Option<(usize, &'a Field)> {
    fields.iter().enumerate().find(|(_, field)| settings.same_name(&field.name, name))
}

fn plan(from: &Type, shape: &Type, fill: bool, settings: &Settings) -> Result<(Type, Route)> {
    Ok(match (from, shape) {
        (Type::Array(from, nulls), Type::Array(shape, _)) => {
            let (ty, route) = plan(from, shape, fill, settings)?;
            (Type::array(ty, *nulls), Route::Elements(route.into()))
        }
        (Type::Map(key, value, nulls), Type::Map(key_shape, value_shape, _)) => {
            let (key, keys) = plan(key, key_shape, fill, settings)?;
            let (value, values) = plan(value, value_shape, fill, settings)?;
            (Type::map(key, value, *nulls), Route::Entries(keys.into(), values.into()))
        }
        (Type::Struct(own), Type::Struct(wanted)) if fill || own.len() == wanted.len() => {
            let (mut fields, mut routes) = (Vec::new(), Vec::new());
            for field in wanted.iter() {
                match find(own, &field.name, settings) {
                    Some((index, source)) => {
                        let (ty, route) = plan(&source.ty, &field.ty, fill, settings)?;
                        fields.push(Field { name: field.name.clone(), ty, ..source.clone() });
                        routes.push(Some((index, route)));
                    }
                    None if fill => {
                        fields.push(Field { nullable: true, ..field.clone() });
                        routes.push(None);
                    }
                    None => {
                        let message = format!("No such struct field `{}` in {from}.", field.name);
                        return Err(Error::analysis("FIELD_NOT_FOUND", message));
                    }
                }
            }
            (Type::record(fields), Route::Fields(routes))
        }
        _ => (from.clone(), Route::Keep),
    })
}

impl Route {
    fn apply(&self, value: &Value) -> Value {
        match (self, value) {
            (Self::Elements(route), Value::List(items)) => {
                Value::List(items.iter().map(|item| route.apply(item)).collect())
            }
            (Self::Entries(keys, values), Value::Map(entries)) => {
                Value::Map(entries.iter().map(|(k, v)| (keys.apply(k), values.apply(v))).collect())
            }
            (Self::Fields(routes), Value::Struct(cells)) => {
                let cell = |source: &Option<(usize, Route)>| {
                    source.as_ref().and_then(|(index, route)| Some(route.apply(cells.get(*index)?)))
                };
                Value::Struct(
                    routes.iter().map(|source| cell(source).unwrap_or_default()).collect(),
                )
            }
            _ => value.clone(),
        }
    }
}
