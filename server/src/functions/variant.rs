//! The functions of the VARIANT type.

use super::aggregate::{Fold, fold};
use super::{Call, Function, Kind};
use crate::error::{Class, Error, Result};
use crate::spark::cast::{self, Mode};
use crate::spark::record::excerpt;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::variant::{self, Content, Path, Variant};

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("parse_json try_parse_json", 1..=1, parse_json),
    Function::scalar("to_variant_object", 1..=1, to_variant_object),
    Function::scalar("variant_get try_variant_get", 2..=3, get),
    Function::scalar("is_variant_null", 1..=1, |call| {
        let is_null = |row: &[Value]| {
            let content =
                (!row[0].is_null()).then(|| Variant::of(&row[0])?.content()).transpose()?;
            Ok(matches!(content, Some(Content::Scalar(Value::Null, _))).into())
        };
        Ok(of_variant(call)?.rows(Type::Boolean, is_null)?.nullable(false))
    }),
    Function::scalar("is_valid_variant", 1..=1, |call| {
        let is_valid =
            |row: &[Value]| Ok(Variant::of(&row[0]).and_then(variant::schema_of).is_ok().into());
        of_variant(call)?.strict(Type::Boolean, is_valid)
    }),
    Function::scalar("schema_of_variant", 1..=1, |call| {
        of_variant(call)?.strict(Type::String, |row| {
            Ok(variant::spelled(&variant::schema_of(Variant::of(&row[0])?)?).into())
        })
    }),
    Function::aggregate("schema_of_variant_agg", 1..=1, |call| {
        let all = fold(of_variant(call)?, (), Type::String, Type::String, Schema(Type::Null));
        Ok(all.nullable(false))
    }),
    Function::new(Kind::Generator { outer: false }, "variant_explode", 1..=1, explode),
    Function::new(Kind::Generator { outer: true }, "variant_explode_outer", 1..=1, explode),
];

fn of_variant<'c, 'a>(call: &'c mut Call<'a>) -> Result<&'c mut Call<'a>> {
    call.expect_at(0, &Type::Variant)
}

fn parse_json(call: &mut Call) -> Result<Typed> {
    let is_try = call.name.starts_with("try_");
    let parse = move |row: &[Value]| match variant::from_json(row[0].str()?) {
        Err(error) if error.condition() == Some("UNABLE_TO_ACQUIRE_MEMORY") => Err(error),
        Err(_) if is_try => Ok(Value::Null),
        Err(error) => {
            let (text, cause) = (excerpt(row[0].str()?), error.message().trim_end_matches('.'));
            let message = format!(
                "Cannot parse {text} as JSON: {cause}. Use `try_parse_json` to get NULL instead."
            );
            Err(Error::new(Class::Spark, "MALFORMED_RECORD_IN_PARSING.WITHOUT_SUGGESTION", message))
        }
        parsed => parsed,
    };
    let nullable = is_try || call.any_nullable();
    Ok(call.expect(&[Type::String])?.strict(Type::Variant, parse)?.nullable(nullable))
}

fn to_variant_object(call: &mut Call) -> Result<Typed> {
    let ty = call.ty(0);
    if !ty.is_nested() || !variant::holds(&ty) {
        let detail = format!("It cannot cast \"{}\" to \"VARIANT\".", ty.sql());
        return Err(call.type_error("DATATYPE_MISMATCH.CAST_WITHOUT_SUGGESTION", &detail));
    }
    call.strict(Type::Variant, move |row| variant::from_value(&row[0], &ty))
}

fn get(call: &mut Call) -> Result<Typed> {
    let to = match call.args.len() {
        2 => Type::Variant,
        _ => match call.constant(2)? {
            Value::Str(text) => {
                crate::sql::parse_json_or_ddl(&text, call.settings.switches)?.as_nullable()
            }
            _ => return Err(call.mismatch(2, "\"STRING\"")),
        },
    };
    call.args.truncate(2);
    if !cast::is_allowed(&Type::Variant, &to, Mode::Ansi) {
        let detail = format!("It cannot cast \"VARIANT\" to \"{}\".", to.sql());
        return Err(call.type_error("DATATYPE_MISMATCH.CAST_WITHOUT_SUGGESTION", &detail));
    }
    of_variant(call)?.expect_at(1, &Type::String)?;
    let fixed = call.constant(1).ok().and_then(|path| Path::parse(path.str().ok()?));
    let (is_try, zone) = (call.name.starts_with("try_"), call.settings.zone);
    let result = call.strict(to.clone(), move |row| {
        let own = if fixed.is_some() { None } else { Path::parse(row[1].str()?) };
        let Some(path) = fixed.as_ref().or(own.as_ref()) else {
            let message = format!(
                "The path `{}` is not valid. It is `$`, and then steps such as `.name`, `['name']` or `[0]`.",
                row[1].str()?
            );
            return Err(Error::runtime("INVALID_VARIANT_GET_PATH", message));
        };
        let found = path.find(Variant::of(&row[0])?)?;
        found.map_or(Ok(Value::Null), |found| variant::cast(found, &to, is_try, zone))
    });
    Ok(result?.nullable(true))
}

fn explode(call: &mut Call) -> Result<Typed> {
    let fields =
        [("pos", Type::Int, false), ("key", Type::String, true), ("value", Type::Variant, false)];
    let row = Type::record(fields.map(|(name, ty, nullable)| Field::new(name, ty, nullable)));
    of_variant(call)?.strict(Type::array(row, false), |row| {
        let parts: Vec<_> = match Variant::of(&row[0])?.content()? {
            Content::Array(items) => items.into_iter().map(|it| (Value::Null, it)).collect(),
            Content::Object(members) => {
                members.into_iter().map(|(key, it)| (key.into(), it)).collect()
            }
            Content::Scalar(..) => Vec::new(),
        };
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for ((key, part), at) in parts.into_iter().zip(0_i32..) {
            // Each part has its own copy of all the names.
            let part = part.to_value();
            bytes += part.bytes_held();
            crate::batch::room::check(bytes)?;
            rows.push(Value::Struct(vec![at.into(), key, part]));
        }
        Ok(rows.into())
    })
}

#[derive(Clone)]
struct Schema(Type);

impl Fold for Schema {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        if !row[0].is_null() {
            self.0 = variant::merge(&self.0, &variant::schema_of(Variant::of(&row[0])?)?);
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        self.0 = variant::merge(&self.0, &Type::from_json(saved.str()?)?);
        Ok(())
    }

    fn save(&mut self) -> Value {
        self.0.to_json().to_string().into()
    }

    fn finish(&mut self) -> Result<Value> {
        Ok(variant::spelled(&self.0).into())
    }
}
