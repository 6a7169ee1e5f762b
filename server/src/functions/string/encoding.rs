//! Between text and bytes: code points, character sets, hexadecimal and Base64.

use base64::Engine;
use base64::alphabet::STANDARD as ALPHABET;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use itertools::Itertools;

use super::cells::{count, text, writer};
use super::charset::Charset;
use super::slice::Unit;
use crate::error::{Class, Error, Result};
use crate::functions::{Call, Function, MANY};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("ascii", 1..=1, |call| {
        count(call.expect(&[Type::String])?, "ascii", |row| {
            Ok(row.str(0).chars().next().map_or(0, |c| c as usize))
        })
    }),
    Function::scalar("char chr", 1..=1, |call| {
        call.expect(&[Type::Long])?.strict(Type::String, |row| {
            let code = row[0].int()?;
            Ok(Value::Str((code >= 0).then_some(char::from(code as u8)).into_iter().collect()))
        })
    }),
    Function::scalar("base64", 1..=1, |call| {
        let is_unbroken = call.settings.switches.has(Switch::UnbrokenBase64);
        text(call.expect(&[Type::Binary])?, move |row, out| {
            let lines = row.bytes(0).chunks(BYTES_IN_LINE).map(|line| STANDARD.encode(line));
            out.push(lines.collect_vec().join(if is_unbroken { "" } else { "\r\n" }))
        })
    }),
    Function::scalar("unbase64", 1..=1, |call| {
        Ok(call.expect(&[Type::String])?.run(writer("unbase64", Type::Binary, true, |row, out| {
            let kept = row.str(0).replace(|c: char| !is_base64(c), "");
            out.push(from_base64(&kept).ok_or_else(|| malformed(row.str(0), "base64"))?)
        })))
    }),
    Function::scalar("hex", 1..=1, |call| {
        if call.ty(0).is_numeric() {
            let digits = |row: &[Value]| Ok(format!("{:X}", row[0].int()?).into());
            return call.expect(&[Type::Long])?.strict(Type::String, digits);
        }
        Unit::of(call, &[0])?;
        text(call, |row, out| out.push(hex::encode_upper(row.bytes(0))))
    }),
    Function::scalar("unhex", 1..=1, |call| {
        let kernel =
            writer("unhex", Type::Binary, true, |row, out| out.push_or_null(from_hex(row.str(0))));
        Ok(call.expect(&[Type::String])?.run(kernel).nullable(true))
    }),
    Function::scalar("to_binary try_to_binary", 1..=2, to_binary),
    Function::scalar("encode", 2..=2, |call| {
        let switches = call.settings.switches;
        let kernel = writer("encode", Type::Binary, true, move |row, out| {
            out.push(Charset::named(row.str(1), switches)?.encode(row.str(0))?)
        });
        Ok(call.expect(&[Type::String])?.run(kernel).nullable(true))
    }),
    Function::scalar("decode", 2..=MANY, decode),
    Function::scalar("is_valid_utf8", 1..=1, |call| {
        let valid = call.invoke("try_validate_utf8", vec![call.arg(0)?])?;
        let test = call.invoke("isnotnull", vec![valid])?;
        let unknown = Typed::literal(Value::Null, Type::Boolean)?;
        call.invoke("nvl2", vec![call.arg(0)?, test, unknown])
    }),
    Function::scalar("validate_utf8 try_validate_utf8 make_valid_utf8", 1..=1, validate),
];

/// MIME breaks Base64 after 76 characters.
const BYTES_IN_LINE: usize = 57;

fn is_base64(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '+' | '/' | '=')
}

fn from_base64(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &ALPHABET,
        GeneralPurposeConfig::new()
            .with_decode_allow_trailing_bits(true)
            .with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    LENIENT.decode(text).ok()
}

/// Padding must be whole, and nothing may follow it.
fn from_strict_base64(text: &str) -> Option<Vec<u8>> {
    let kept = text.replace(char::is_whitespace, "");
    let is_whole =
        |(_, rest): (&str, &str)| matches!(rest, "" | "=") && kept.len().is_multiple_of(4);
    text.split_once('=').is_none_or(is_whole).then(|| from_base64(&kept))?
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(if text.len() % 2 == 1 { format!("0{text}") } else { text.to_owned() }).ok()
}

fn malformed(text: &str, format: &str) -> Error {
    let message =
        format!("The value '{text}' is not {format}. Use `try_to_binary` to get NULL instead.");
    Error::new(Class::IllegalArgument, "CONVERSION_INVALID_INPUT", message)
}

fn to_binary(call: &mut Call) -> Result<Typed> {
    let tolerant = call.name == "try_to_binary";
    let format = match call.expect(&[Type::String])?.args.len() {
        1 => "hex".to_owned(),
        _ => match call.constant(1)? {
            Value::Str(format) => format.to_lowercase(),
            _ => return Typed::literal(Value::Null, Type::Binary),
        },
    };
    let read: fn(&str) -> Option<Vec<u8>> = match &*format {
        "hex" => from_hex,
        "base64" => from_strict_base64,
        "utf-8" | "utf8" => |text| Some(text.into()),
        _ if tolerant => |_| None,
        _ => {
            let detail = "The format must be 'hex', 'base64', 'utf-8' or 'utf8'.";
            return Err(call.type_error("DATATYPE_MISMATCH.INVALID_ARG_VALUE", detail));
        }
    };
    let kernel = writer(call.name, Type::Binary, true, move |row, out| match read(row.str(0)) {
        None if !tolerant => Err(malformed(row.str(0), &format)),
        bytes => out.push_or_null(bytes),
    });
    Ok(call.run(kernel).nullable(true))
}

/// With more than two arguments it is Oracle's function: a value, cases and results, a default.
fn decode(call: &mut Call) -> Result<Typed> {
    if let [value, cases @ ..] = &call.args[..]
        && cases.len() > 1
    {
        let mut branches = cases.to_vec();
        for [case, _] in branches.as_chunks_mut().0 {
            *case = call.invoke("<=>", vec![value.clone(), case.clone()])?;
        }
        return call.invoke("when", branches);
    }
    let switches = call.settings.switches;
    let decoded = text(call.expect(&[Type::Binary, Type::String])?, move |row, out| {
        out.push(Charset::named(row.str(1), switches)?.decode(row.bytes(0))?)
    });
    Ok(decoded?.nullable(true))
}

/// Only a binary argument can be invalid: every string here is UTF-8.
fn validate(call: &mut Call) -> Result<Typed> {
    Unit::of(call, &[0])?;
    let (repair, tolerant) = (call.name.starts_with("make"), call.name.starts_with("try"));
    let valid = text(call, move |row, out| match str::from_utf8(row.bytes(0)) {
        Err(_) if repair => out.push(&*String::from_utf8_lossy(row.bytes(0))),
        Err(_) if !tolerant => {
            let message = format!("The bytes X'{}' are not UTF-8.", hex::encode(row.bytes(0)));
            Err(Error::new(Class::IllegalArgument, "INVALID_UTF8_STRING", message))
        }
        checked => out.push_or_null(checked.ok()),
    });
    Ok(valid?.nullable(true))
}
