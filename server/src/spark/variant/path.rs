//! The paths of `variant_get`: `$.name`, `$['name']`, `$["name"]` and `$[0]`.

use super::{Content, Variant};
use crate::error::Result;
use crate::spark::json::Step;

pub struct Path(Vec<Step>);

impl Path {
    pub fn parse(text: &str) -> Option<Self> {
        let (mut steps, mut rest) = (Vec::new(), text.strip_prefix('$')?);
        while !rest.is_empty() {
            let quoted = |open: &str, close: &str| rest.strip_prefix(open)?.split_once(close);
            let dotted = rest
                .strip_prefix('.')
                .map(|it| it.split_at(it.find(['.', '[']).unwrap_or(it.len())));
            let dotted = dotted.filter(|(name, _)| !name.is_empty());
            let (step, after) = match quoted("['", "']").or(quoted("[\"", "\"]")).or(dotted) {
                Some((name, after)) => (Step::Field(name.to_owned()), after),
                None => {
                    let (index, after) = quoted("[", "]").filter(|it| !it.0.starts_with('+'))?;
                    (Step::Index(index.parse().ok()?), after)
                }
            };
            steps.push(step);
            rest = after;
        }
        Some(Self(steps))
    }

    pub fn find<'a>(&self, mut variant: Variant<'a>) -> Result<Option<Variant<'a>>> {
        for step in &self.0 {
            let next = match (step, variant.content()?) {
                (Step::Field(name), Content::Object(members)) => {
                    members.into_iter().find(|it| it.0 == name).map(|it| it.1)
                }
                (Step::Index(index), Content::Array(items)) => items.get(*index).copied(),
                _ => None,
            };
            let Some(next) = next else { return Ok(None) };
            variant = next;
        }
        Ok(Some(variant))
    }
}
