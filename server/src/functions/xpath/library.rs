//! XPath's core functions. Lengths and positions count UTF-16 units, as Java's do.

use itertools::Itertools;

use super::evaluate::Datum::{self, Boolean, Number, Text};
use super::evaluate::{Context, SPACES};
use crate::error::{Error, Result};

pub fn call<'a>(name: &str, args: &[Datum<'a>], context: &Context<'a>) -> Result<Datum<'a>> {
    let current = Datum::Nodes([context.node].into());
    let subject = args.first().unwrap_or(&current);
    Ok(match (name, args) {
        ("last", []) => Number(context.size as f64),
        ("position", []) => Number(context.position as f64),
        ("count", [set]) => Number(set.nodes()?.len() as f64),
        ("sum", [set]) => {
            Number(set.nodes()?.iter().fold(0.0, |sum, node| sum + Text(node.string()).number()))
        }
        ("name", [] | [_]) => Text(subject.nodes()?.first().map_or("", |node| node.name()).into()),
        ("local-name", [] | [_]) => {
            Text(subject.nodes()?.first().map_or("", |node| node.local_name()).into())
        }
        ("true" | "false", []) => Boolean(name == "true"),
        ("boolean", [value]) => Boolean(value.boolean()),
        ("not", [value]) => Boolean(!value.boolean()),
        ("number", [] | [_]) => Number(subject.number()),
        ("floor", [value]) => Number(value.number().floor()),
        ("ceiling", [value]) => Number(value.number().ceil()),
        ("round", [value]) => Number(round(value)),
        ("string", [] | [_]) => Text(subject.string()),
        ("string-length", [] | [_]) => Number(subject.string().encode_utf16().count() as f64),
        ("normalize-space", [] | [_]) => {
            Text(subject.string().split(SPACES).filter(|word| !word.is_empty()).join(" "))
        }
        ("concat", [_, _, ..]) => Text(args.iter().map(Datum::string).collect()),
        ("starts-with", [text, part]) => Boolean(text.string().starts_with(&part.string())),
        ("contains", [text, part]) => Boolean(text.string().contains(&part.string())),
        ("substring-before" | "substring-after", [text, part]) => {
            let text = text.string();
            let (before, after) = text.split_once(&part.string()).unwrap_or_default();
            Text(if name == "substring-before" { before } else { after }.into())
        }
        ("substring", [text, start, length @ ..]) if length.len() < 2 => {
            let end = length.first().map_or(f64::INFINITY, |length| round(start) + round(length));
            let (text, wanted) = (text.string(), round(start)..end);
            let units =
                text.encode_utf16().zip(1..).filter(|(_, at)| wanted.contains(&f64::from(*at)));
            Text(String::from_utf16_lossy(&units.map(|(unit, _)| unit).collect_vec()))
        }
        ("translate", [text, from, to]) => {
            let (from, to) = (from.string(), to.string());
            let swap =
                |c| from.chars().position(|own| own == c).map_or(Some(c), |at| to.chars().nth(at));
            Text(text.string().chars().filter_map(swap).collect())
        }
        _ => {
            let feature = format!("the XPath function `{name}` with {} argument(s)", args.len());
            return Err(Error::unsupported(feature));
        }
    })
}

/// Halves round up.
fn round(value: &Datum) -> f64 {
    let number = value.number();
    (number + 0.5).floor().copysign(number)
}
