//! Tests of a string against a pattern: `LIKE`, `RLIKE`, prefixes, suffixes and substrings.

pub mod java_regex;
mod rewrite;
mod simple;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Datum, Scalar, StringArray};
use arrow::compute::kernels::comparison;
use arrow::error::ArrowError;
use datafusion::logical_expr::ColumnarValue;
use itertools::Itertools;

use self::java_regex::Patterns;
use super::{Call, Function};
use crate::batch::room;
use crate::error::{Error, Result};
use crate::spark::kernel::{Kernel, constant_bytes};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub const FUNCTIONS: &[Function] = &[
    Function::scalar("like ilike", 2..=3, like),
    Function::scalar("rlike regexp regexp_like", 2..=2, rlike),
    Function::scalar("startswith", 2..=2, |call| search(call, comparison::starts_with)),
    Function::scalar("endswith", 2..=2, |call| search(call, comparison::ends_with)),
    Function::scalar("contains", 2..=2, |call| search(call, comparison::contains)),
];

type Test = fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>;

/// Runs an Arrow test on a text and a pattern, each passed through `prepare` with its position.
/// A constant pattern stays one value, so that Arrow compiles it once.
fn run(
    name: &str,
    test: Test,
    prepare: impl Fn(usize, ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Kernel {
    Kernel::columnar(name, Type::Boolean, move |args, rows| {
        room::check(constant_bytes(&args[0]) * rows)?;
        let text = prepare(0, args[0].to_array(rows)?)?;
        Ok(Arc::new(match &args[1] {
            ColumnarValue::Array(patterns) => test(&text, &prepare(1, patterns.clone())?)?,
            constant => test(&text, &Scalar::new(prepare(1, constant.to_array(1)?)?))?,
        }))
    })
}

fn search(call: &mut Call, test: Test) -> Result<Typed> {
    let bytes = call.args.iter().all(|arg| arg.ty == Type::Binary);
    if !bytes {
        call.expect(&[Type::String])?;
    }
    let result = call.run(run(call.name, test, |_, array| Ok(array)));
    Ok(result.nullable(bytes || call.any_nullable()))
}

fn like(call: &mut Call) -> Result<Typed> {
    let escape = if call.args.len() == 3 { escape_character(call)? } else { '\\' };
    call.args.truncate(2);
    let fold_case = call.name == "ilike";
    if !fold_case {
        let clause = if escape == '\\' { String::new() } else { format!(" ESCAPE '{escape}'") };
        call.named(format!("{} LIKE {}{clause}", call.arg(0)?.name, call.arg(1)?.name));
    }
    let name =
        if escape == '\\' { call.name.to_owned() } else { format!("{} {escape}", call.name) };
    let kernel = run(&name, comparison::like, move |position, array| {
        if position == 0 && !fold_case {
            return Ok(array);
        }
        let rewrite = |text: &str| {
            let text = if fold_case { text.to_lowercase() } else { text.to_owned() };
            if position == 0 { Ok(text) } else { with_backslashes(&text, escape) }
        };
        let cells = array.as_string::<i32>().iter().map(|cell| cell.map(rewrite).transpose());
        Ok(Arc::new(cells.collect::<Result<StringArray>>()?))
    });
    Ok(call.expect(&[Type::String])?.run(kernel))
}

fn escape_character(call: &Call) -> Result<char> {
    let given = call.constant(2)?;
    given.str().ok().and_then(|text| text.chars().exactly_one().ok()).ok_or_else(|| {
        Error::analysis("INVALID_ESCAPE_CHAR", "The escape of LIKE must be one character.")
    })
}

/// The pattern with a backslash for its escape character, as Arrow reads it.
fn with_backslashes(pattern: &str, escape: char) -> Result<String> {
    let invalid = |condition, fault: &str| {
        let message = format!("The format is invalid: '{pattern}'. The escape character {fault}.");
        Error::analysis(condition, message)
    };
    let (mut result, mut chars) = (String::with_capacity(pattern.len()), pattern.chars());
    while let Some(mut c) = chars.next() {
        let escaped = c == escape;
        if escaped {
            let at_end = || invalid("INVALID_FORMAT.ESC_AT_THE_END", "may not come last");
            c = chars.next().ok_or_else(at_end)?;
            if !['%', '_', escape].contains(&c) {
                let fault = format!("may not precede '{c}'");
                return Err(invalid("INVALID_FORMAT.ESC_IN_THE_MIDDLE", &fault));
            }
        }
        result.extend((c == '\\' || (escaped && matches!(c, '%' | '_'))).then_some('\\'));
        result.push(c);
    }
    Ok(result)
}

fn rlike(call: &mut Call) -> Result<Typed> {
    let patterns = Patterns::new(call.name);
    call.named_as(&call.name.to_uppercase()).expect(&[Type::String])?;
    call.strict(Type::Boolean, move |row| {
        Ok(Value::Bool(patterns.get(row[1].str()?)?.is_match(row[0].str()?)?))
    })
}
