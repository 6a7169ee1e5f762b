//! The functions that change or drop some of a string's characters.

use std::iter::repeat_n;

use super::cells::{Output, text, writer};
use crate::error::Result;
use crate::functions::{Call, Function};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("upper ucase", 1..=1, |call| {
        change_case(call, <[u8]>::make_ascii_uppercase, str::to_uppercase)
    }),
    Function::scalar("lower lcase", 1..=1, |call| {
        change_case(call, <[u8]>::make_ascii_lowercase, str::to_lowercase)
    }),
    Function::scalar("initcap", 1..=1, |call| {
        text(call.expect(&[Type::String])?, |row, out| {
            row.str(0).split_inclusive(' ').try_for_each(|word| capitalize(word, out))
        })
    }),
    Function::scalar("trim ltrim rtrim btrim", 1..=2, trim),
    Function::scalar("replace", 2..=3, replace),
    Function::scalar("translate", 3..=3, translate),
    Function::scalar("mask", 1..=5, mask),
    Function::scalar("quote", 1..=1, |call| {
        let quoted = text(call.expect(&[Type::String])?, |row, out| {
            out.push(format!("'{}'", row.str(0).replace('\'', "\\'")))
        });
        Ok(quoted?.nullable(true))
    }),
];

fn change_case(call: &mut Call, ascii: fn(&mut [u8]), any: fn(&str) -> String) -> Result<Typed> {
    text(call.expect(&[Type::String])?, move |row, out| match row.str(0) {
        value if value.is_ascii() => out.push_mut(value.as_bytes()).map(ascii),
        value => out.push(any(value)),
    })
}

fn capitalize(word: &str, out: &mut Output) -> Result<()> {
    let Some(first) = word.chars().next() else { return Ok(()) };
    match first {
        // These digraphs have a title case of their own, and Georgian has none.
        'Ǆ'..='ǆ' => out.push_char('ǅ')?,
        'Ǉ'..='ǉ' => out.push_char('ǈ')?,
        'Ǌ'..='ǌ' => out.push_char('ǋ')?,
        'Ǳ'..='ǳ' => out.push_char('ǲ')?,
        'ა'..='ჿ' => out.push_char(first)?,
        _ => {
            let mut upper = first.to_uppercase();
            let title = upper.next().into_iter().chain(upper.flat_map(char::to_lowercase));
            title.into_iter().try_for_each(|c| out.push_char(c))?;
        }
    }
    // The whole word decides the form of a final sigma.
    let skipped = first.to_lowercase().map(char::len_utf8).sum();
    out.push(word.to_lowercase().get(skipped..).unwrap_or_default())
}

fn trim(call: &mut Call) -> Result<Typed> {
    let (side, start, end) = match call.name {
        "ltrim" => ("LEADING", true, false),
        "rtrim" => ("TRAILING", false, true),
        _ => ("BOTH", true, true),
    };
    if call.args.len() == 2 && call.name != "btrim" {
        call.named(format!("TRIM({side} {} FROM {})", call.arg(0)?.name, call.arg(1)?.name));
        call.args.reverse();
    }
    text(call.expect(&[Type::String])?, move |row, out| {
        let only_spaces = row.width() == 1;
        let unwanted = |c: char| if only_spaces { c == ' ' } else { row.str(1).contains(c) };
        let value = if start { row.str(0).trim_start_matches(unwanted) } else { row.str(0) };
        out.push(if end { value.trim_end_matches(unwanted) } else { value })
    })
}

fn replace(call: &mut Call) -> Result<Typed> {
    text(call.default(2, "", Type::String)?.expect(&[Type::String])?, |row, out| {
        let (mut rest, old) = (row.bytes(0), row.bytes(1));
        while let Some(at) = super::search::find(rest, old).filter(|_| !old.is_empty()) {
            out.push(&rest[..at])?;
            out.push(row.bytes(2))?;
            rest = &rest[at + old.len()..];
        }
        out.push(rest)
    })
}

fn translate(call: &mut Call) -> Result<Typed> {
    text(call.expect(&[Type::String])?, |row, out| {
        let (from, to) = (row.str(1), row.str(2));
        let translated = |c: char| match from.chars().position(|other| other == c) {
            Some(at) => to.chars().nth(at).filter(|c| *c != '\0'),
            None => Some(c),
        };
        row.str(0).chars().filter_map(translated).try_for_each(|c| out.push_char(c))
    })
}

fn mask(call: &mut Call) -> Result<Typed> {
    let mut masks = [None; 4];
    for (at, default) in [Some("X"), Some("x"), Some("n"), None].into_iter().enumerate() {
        call.default(at + 1, default, Type::String)?.expect(&[Type::String])?;
        if let Value::Str(given) = call.constant(at + 1)? {
            masks[at] = Some(given.parse::<char>().map_err(|_| {
                let detail = format!("The mask '{given}' should be one character.");
                call.type_error("DATATYPE_MISMATCH.INPUT_SIZE_NOT_ONE", &detail)
            })?);
        }
    }
    let masked = move |c: char| {
        let classes = [c.is_uppercase(), c.is_lowercase(), c.is_numeric()];
        // Spark masks each UTF-16 unit.
        let class = classes.iter().position(|is| *is && c.len_utf16() == 1).unwrap_or(3);
        masks[class].map_or(repeat_n(c, 1), |mask| repeat_n(mask, c.len_utf16()))
    };
    let kernel = writer(call.name, Type::String, true, move |row, out| {
        row.str(0).chars().flat_map(masked).try_for_each(|c| out.push_char(c))
    });
    Ok(kernel.keyed(masks).call([call.arg(0)?]).nullable(true))
}
