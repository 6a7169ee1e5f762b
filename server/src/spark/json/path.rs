//! The paths of `get_json_object`: `$.name`, `$['name']`, `$[0]` and `$[*]`.

use std::borrow::Cow;

use super::{Kind, Node, compact};

pub struct Path(Vec<Step>);

#[derive(Clone, PartialEq)]
pub enum Step {
    Field(String),
    Index(usize),
    Every,
}

/// How a match is printed, which depends on the `[*]` steps that led to it.
#[derive(Clone, Copy, PartialEq)]
enum Style {
    /// A string has no quotes.
    Bare,
    Quoted,
    /// An array gives its elements.
    Flat,
}

impl Path {
    /// `None` for a path that matches nothing.
    pub fn parse(text: &str) -> Option<Self> {
        let (mut steps, mut rest) = (Vec::new(), text.strip_prefix('$')?);
        while !rest.is_empty() {
            let name;
            (name, rest) = if let Some(quoted) = rest.strip_prefix("['") {
                quoted.split_once("']").filter(|(name, _)| !name.contains(['\'', '?']))?
            } else if let Some(dotted) = rest.strip_prefix('.') {
                dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()))
            } else {
                let index;
                (index, rest) = rest.strip_prefix('[')?.split_once(']')?;
                steps.push(match index {
                    "*" => Step::Every,
                    _ => Step::Index(index.trim_start().parse().ok()?),
                });
                continue;
            };
            let name = Some(name.trim_start()).filter(|name| !matches!(*name, "" | "*"))?;
            steps.push(Step::Field(name.to_owned()));
        }
        Some(Self(steps))
    }

    pub fn find<'a>(&self, root: Node<'a>) -> Option<Cow<'a, str>> {
        if self.0.iter().any(|step| matches!(step, Step::Every)) {
            let mut found = Vec::new();
            return follow(root, &self.0, Style::Bare, &mut found).then(|| found.concat().into());
        }
        let node = descend(root, &self.0)?;
        Some(match node.kind() {
            Kind::String => node.string(),
            Kind::Integer | Kind::Boolean => node.raw().into(),
            _ => compact(node).into(),
        })
    }
}

/// What the steps lead to, when none of them is `[*]`.
#[recursive::recursive]
fn descend<'a>(node: Node<'a>, steps: &[Step]) -> Option<Node<'a>> {
    match (node.kind(), steps) {
        (_, []) => Some(node),
        (Kind::Object, [Step::Field(wanted), rest @ ..]) => node
            .members()
            .filter(|(name, member)| name == wanted && member.kind() != Kind::Null)
            .find_map(|(_, member)| descend(member, rest)),
        (Kind::Array, [Step::Index(index), rest @ ..]) => descend(node.items().nth(*index)?, rest),
        _ => None,
    }
}

/// Adds the JSON of what the steps lead to, and says whether there is any.
#[recursive::recursive]
fn follow(node: Node, steps: &[Step], style: Style, found: &mut Vec<String>) -> bool {
    let each = |steps, style, found: &mut Vec<String>| {
        node.items().filter(|item| follow(*item, steps, style, found)).count()
    };
    let (count, parts, bracketed) = match (node.kind(), steps) {
        (Kind::String, []) if style == Style::Bare => (1, vec![node.string().into_owned()], false),
        (Kind::Array, []) if style == Style::Flat => return each(steps, style, found) > 0,
        (_, []) => (1, vec![compact(node)], false),
        (Kind::Object, [Step::Field(wanted), rest @ ..]) => {
            return node.members().any(|(name, member)| {
                name == *wanted && member.kind() != Kind::Null && follow(member, rest, style, found)
            });
        }
        (Kind::Array, [Step::Index(index), rest @ ..]) => {
            let style = if matches!(rest, [Step::Every, ..]) { Style::Quoted } else { style };
            return node.items().nth(*index).is_some_and(|item| follow(item, rest, style, found));
        }
        (Kind::Array, [Step::Every, Step::Every, rest @ ..]) => {
            let mut parts = Vec::new();
            (each(rest, Style::Flat, &mut parts), parts, true)
        }
        (Kind::Array, [Step::Every, rest @ ..]) => {
            let mut parts = Vec::new();
            let count =
                each(rest, if style == Style::Flat { style } else { Style::Quoted }, &mut parts);
            (count, parts, count > 1 || style == Style::Quoted)
        }
        _ => return false,
    };
    if bracketed {
        found.push(format!("[{}]", parts.join(",")));
    } else if count > 0 {
        found.push(parts.join(","));
    }
    count > 0
}

impl Path {
    /// `None` for a name that no path can spell.
    pub fn of_field(name: &str) -> Option<Self> {
        let path = Self(vec![Step::Field(name.to_owned())]);
        Self::parse(&path.to_string()).filter(|parsed| parsed.0 == path.0)
    }

    pub fn steps(&self) -> &[Step] {
        &self.0
    }

    /// The path as far as it leads to one member, and the path from that member on.
    pub fn split(mut self) -> (Self, Self) {
        let every = self.0.iter().position(|step| *step == Step::Every);
        // An index just before `[*]` bears on how the matches are printed.
        let is_indexed = |at: usize| matches!(self.0[..at], [.., Step::Index(_)]);
        let cut = every.map_or(self.0.len(), |at| at - usize::from(is_indexed(at)));
        let rest = self.0.split_off(cut);
        (self, Self(rest))
    }

    /// The one value that a path with no `[*]` leads to.
    pub fn member<'a>(&self, root: Node<'a>) -> Option<Node<'a>> {
        self.0.iter().try_fold(root, |node, step| match (node.kind(), step) {
            (Kind::Object, Step::Field(wanted)) => {
                node.members().find(|(name, _)| name == wanted).map(|(_, member)| member)
            }
            (Kind::Array, Step::Index(index)) => node.items().nth(*index),
            _ => None,
        })
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("$")?;
        self.0.iter().try_for_each(|step| match step {
            Step::Field(name) if name.contains(['.', '[']) => write!(f, "['{name}']"),
            Step::Field(name) => write!(f, ".{name}"),
            Step::Index(index) => write!(f, "[{index}]"),
            Step::Every => f.write_str("[*]"),
        })
    }
}
