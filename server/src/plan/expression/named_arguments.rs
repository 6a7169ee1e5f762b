//! Arguments that are given by name, as in `mask(text, digitChar => '#')`.

use std::borrow::Cow;

use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::{ExprType, ExpressionString};

use super::operand;
use crate::error::{Error, Result};

/// A parameter's name, and its default in SQL.
type Parameter = (&'static str, Option<&'static str>);

const MASK: &[Parameter] = &[
    ("str", None),
    ("upperChar", Some("'X'")),
    ("lowerChar", Some("'x'")),
    ("digitChar", Some("'n'")),
    ("otherChar", Some("NULL")),
];

/// The parameters of the few functions that name them.
fn parameters(function: &str) -> Option<&'static [Parameter]> {
    Some(match function.strip_suffix("_outer").unwrap_or(function) {
        "mask" => MASK,
        "explode" | "posexplode" => &[("collection", None)],
        "inline" | "variant_explode" => &[("input", None)],
        "count_min_sketch" => {
            &[("column", None), ("epsilon", None), ("confidence", None), ("seed", None)]
        }
        _ => return None,
    })
}

fn named(argument: &pb::Expression) -> Option<&pb::NamedArgumentExpression> {
    match &argument.expr_type {
        Some(ExprType::NamedArgumentExpression(named)) => Some(named),
        _ => None,
    }
}

/// The arguments as they would be given by position.
pub fn in_order<'a>(
    function: &str,
    arguments: &'a [pb::Expression],
) -> Result<Cow<'a, [pb::Expression]>> {
    let first_named = arguments.iter().position(|argument| named(argument).is_some());
    let Some((first_named, parameters)) = first_named.zip(parameters(function)) else {
        return Ok(arguments.into());
    };
    let fail = |condition, fault: String| {
        Error::analysis(condition, format!("Cannot call `{function}`: {fault}."))
    };
    let mut slots = arguments[..first_named].iter().cloned().map(Some).collect_vec();
    slots.resize(parameters.len().max(first_named), None);
    for argument in &arguments[first_named..] {
        let Some(pb::NamedArgumentExpression { key, value }) = named(argument) else {
            let fault = "an argument with no name follows one with a name".to_owned();
            return Err(fail("UNEXPECTED_POSITIONAL_ARGUMENT", fault));
        };
        let Some(at) = parameters.iter().position(|(name, _)| name.eq_ignore_ascii_case(key))
        else {
            let known = parameters.iter().map(|(name, _)| name).join(", ");
            let fault = format!("`{key}` is not one of its parameters ({known})");
            return Err(fail("UNRECOGNIZED_PARAMETER_NAME", fault));
        };
        if slots[at].replace(operand(value)?.clone()).is_some() {
            let condition = match at < first_named {
                true => "DUPLICATE_ROUTINE_PARAMETER_ASSIGNMENT.BOTH_POSITIONAL_AND_NAMED",
                false => "DUPLICATE_ROUTINE_PARAMETER_ASSIGNMENT.DOUBLE_NAMED_ARGUMENT_REFERENCE",
            };
            return Err(fail(condition, format!("`{key}` is given twice")));
        }
    }
    let filled = slots.into_iter().zip(parameters).map(|(given, (name, default))| {
        let default = default.map(|text| ExpressionString { expression: text.to_owned() });
        let default = default.map(ExprType::ExpressionString);
        given
            .or(default.map(|kind| pb::Expression { expr_type: Some(kind) }))
            .ok_or_else(|| fail("REQUIRED_PARAMETER_NOT_FOUND", format!("`{name}` is not given")))
    });
    filled.collect()
}
