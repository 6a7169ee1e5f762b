//! A variant as JSON text, and as a value of another type.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{Content, Variant};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::spark::cast::{self, Mode};
use crate::spark::json::quote;
use crate::spark::text;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::zone::{MICROS_PER_SECOND, Zone};

pub fn to_json(variant: Variant, zone: Zone) -> Result<String> {
    let mut text = String::new();
    print(variant, zone, &mut text).map(|()| text)
}

#[recursive::recursive]
fn print(variant: Variant, zone: Zone, out: &mut String) -> Result<()> {
    match variant.content()? {
        Content::Array(items) => {
            out.push('[');
            for (at, item) in items.into_iter().enumerate() {
                out.extend((at > 0).then_some(','));
                print(item, zone, out)?;
            }
            out.push(']');
        }
        Content::Object(members) => {
            out.push('{');
            for (at, (name, member)) in members.into_iter().enumerate() {
                out.extend((at > 0).then_some(','));
                quote(name, out);
                out.push(':');
                print(member, zone, out)?;
            }
            out.push('}');
        }
        Content::Scalar(Value::Bytes(bytes), _) => quote(&BASE64_STANDARD.encode(bytes), out),
        Content::Scalar(Value::Int(time), Type::Timestamp) => {
            let minutes = (zone.to_local(time) - time) / MICROS_PER_SECOND / 60;
            let (sign, minutes) = (if minutes < 0 { '-' } else { '+' }, minutes.abs());
            let reading = text::format(&time.into(), &Type::Timestamp, zone)?;
            quote(&format!("{reading}{sign}{:02}:{:02}", minutes / 60, minutes % 60), out);
        }
        Content::Scalar(value, ty) => {
            let is_text = ty == Type::String || ty.is_datetime();
            match text::format(&value, &ty, zone)? {
                text if is_text || value.float().is_ok_and(|it| !it.is_finite()) => {
                    quote(&text, out)
                }
                text => out.push_str(&text),
            }
        }
    }
    room::check(out.len())
}

/// A part that does not fit its type is an error, or NULL if `is_try`.
#[recursive::recursive]
pub fn cast(variant: Variant, to: &Type, is_try: bool, zone: Zone) -> Result<Value> {
    if *to == Type::Variant {
        return Ok(variant.to_value());
    }
    let inner = |variant, to: &Type| cast(variant, to, is_try, zone);
    let value = match (variant.content()?, to) {
        (Content::Scalar(Value::Null, _), _) => return Ok(Value::Null),
        (Content::Scalar(value, from), _) if cast::is_allowed(&from, to, Mode::Ansi) => {
            cast::cast_value(&value, &from, to, Mode::Try, zone)?
        }
        (_, Type::String) => to_json(variant, zone)?.into(),
        (Content::Array(items), Type::Array(element, _)) => {
            Value::List(items.into_iter().map(|it| inner(it, element)).collect::<Result<_>>()?)
        }
        (Content::Object(members), Type::Map(_, item, _)) => {
            let entries = members.into_iter().map(|(name, it)| Ok((name.into(), inner(it, item)?)));
            Value::Map(entries.collect::<Result<_>>()?)
        }
        (Content::Object(members), Type::Struct(fields)) => {
            let cell = |field: &Field| match members.iter().find(|it| it.0 == field.name) {
                Some((_, member)) => inner(*member, &field.ty),
                None => Ok(Value::Null),
            };
            Value::Struct(fields.iter().map(cell).collect::<Result<_>>()?)
        }
        _ => Value::Null,
    };
    if !value.is_null() || is_try {
        return Ok(value);
    }
    let message = format!(
        "The variant value `{}` cannot be cast into \"{}\". Use `try_variant_get` or `try_cast` \
         to get NULL instead.",
        crate::spark::record::excerpt(&to_json(variant, zone)?),
        to.sql()
    );
    Err(Error::runtime("INVALID_VARIANT_CAST", message))
}
