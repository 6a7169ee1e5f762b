//! The meaning of XPath's paths and operators, and the conversions among its four types.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::node::Node;
use super::parse::Expr;
use super::{fault, library};
use crate::error::Result;

pub const SPACES: [char; 4] = [' ', '\t', '\r', '\n'];

pub enum Datum<'a> {
    Boolean(bool),
    Number(f64),
    Text(String),
    Nodes(BTreeSet<Node<'a>>),
}

impl<'a> Datum<'a> {
    pub fn boolean(&self) -> bool {
        match self {
            Self::Boolean(truth) => *truth,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::Text(text) => !text.is_empty(),
            Self::Nodes(nodes) => !nodes.is_empty(),
        }
    }

    pub fn number(&self) -> f64 {
        match self {
            Self::Boolean(truth) => u8::from(*truth).into(),
            Self::Number(number) => *number,
            _ => {
                let text = self.string();
                let plain = |text: &&str| text.bytes().all(|c| b"0123456789.-".contains(&c));
                let digits = Some(text.trim_matches(SPACES)).filter(plain);
                digits.and_then(|digits| digits.parse().ok()).unwrap_or(f64::NAN)
            }
        }
    }

    pub fn string(&self) -> String {
        match self {
            Self::Boolean(truth) => truth.to_string(),
            Self::Number(number) => (number + 0.0).to_string().replace("inf", "Infinity"),
            Self::Text(text) => text.clone(),
            Self::Nodes(nodes) => nodes.first().map(|node| node.string()).unwrap_or_default(),
        }
    }

    pub fn nodes(&self) -> Result<&BTreeSet<Node<'a>>> {
        match self {
            Self::Nodes(nodes) => Ok(nodes),
            _ => Err(fault("The XPath gives a single value where a list of nodes is needed.")),
        }
    }

    /// The single values that stand for this one in a comparison with `other`.
    pub fn atoms(&self, other: &Self) -> Vec<Self> {
        match (self, other) {
            (Self::Boolean(_), _) | (Self::Nodes(_), Self::Boolean(_)) => {
                vec![Self::Boolean(self.boolean())]
            }
            (Self::Nodes(nodes), _) => nodes.iter().map(|node| Self::Text(node.string())).collect(),
            (Self::Number(number), _) => vec![Self::Number(*number)],
            (Self::Text(text), _) => vec![Self::Text(text.clone())],
        }
    }
}

pub struct Context<'a> {
    pub node: Node<'a>,
    pub position: usize,
    pub size: usize,
}

impl<'a> Context<'a> {
    pub fn evaluate(&self, expr: &Expr) -> Result<Datum<'a>> {
        Ok(match expr {
            Expr::Number(number) => Datum::Number(*number),
            Expr::Text(text) => Datum::Text(text.clone()),
            Expr::Root => Datum::Nodes([self.node.root()].into()),
            Expr::Current => Datum::Nodes([self.node].into()),
            Expr::Negate(operand) => Datum::Number(-self.evaluate(operand)?.number()),
            Expr::Chain(first, others) => {
                others.iter().try_fold(self.evaluate(first)?, |left, (symbol, right)| {
                    operate(symbol, &left, &self.evaluate(right)?)
                })?
            }
            Expr::Call(name, args) => {
                let args: Vec<_> = args.iter().map(|arg| self.evaluate(arg)).try_collect()?;
                library::call(name, &args, self)?
            }
            Expr::Path(start, predicates, steps) => {
                let start = self.evaluate(start)?.nodes()?.iter().copied().collect();
                let mut nodes = BTreeSet::from_iter(filter(start, predicates)?);
                for step in steps {
                    for node in std::mem::take(&mut nodes) {
                        let mut found = node.along(step.axis);
                        found.retain(|node| node.passes(&step.test, step.axis));
                        nodes.extend(filter(found, &step.predicates)?);
                    }
                }
                Datum::Nodes(nodes)
            }
        })
    }
}

fn filter<'a>(mut nodes: Vec<Node<'a>>, predicates: &[Expr]) -> Result<Vec<Node<'a>>> {
    for predicate in predicates {
        let size = nodes.len();
        for (position, node) in (1..).zip(std::mem::take(&mut nodes)) {
            let keep = match (Context { node, position, size }).evaluate(predicate)? {
                Datum::Number(wanted) => wanted == position as f64,
                other => other.boolean(),
            };
            nodes.extend(keep.then_some(node));
        }
    }
    Ok(nodes)
}

fn operate<'a>(symbol: &str, left: &Datum<'a>, right: &Datum<'a>) -> Result<Datum<'a>> {
    Ok(match symbol {
        "or" => Datum::Boolean(left.boolean() || right.boolean()),
        "and" => Datum::Boolean(left.boolean() && right.boolean()),
        "|" => Datum::Nodes(left.nodes()? | right.nodes()?),
        "+" => Datum::Number(left.number() + right.number()),
        "-" => Datum::Number(left.number() - right.number()),
        "*" => Datum::Number(left.number() * right.number()),
        "div" => Datum::Number(left.number() / right.number()),
        "mod" => Datum::Number(left.number() % right.number()),
        _ => {
            let (lefts, rights) = (left.atoms(right), right.atoms(left));
            let mut pairs = lefts.iter().cartesian_product(&rights);
            Datum::Boolean(pairs.any(|(left, right)| compare(symbol, left, right)))
        }
    })
}

fn compare(symbol: &str, left: &Datum, right: &Datum) -> bool {
    let equal = || match (left, right) {
        (Datum::Boolean(_), _) | (_, Datum::Boolean(_)) => left.boolean() == right.boolean(),
        (Datum::Text(left), Datum::Text(right)) => left == right,
        _ => left.number() == right.number(),
    };
    match symbol {
        "=" => equal(),
        "!=" => !equal(),
        "<" => left.number() < right.number(),
        "<=" => left.number() <= right.number(),
        ">" => left.number() > right.number(),
        _ => left.number() >= right.number(),
    }
}
