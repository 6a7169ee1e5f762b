//! The text of an expression, with what it takes to put it inside another.

use std::fmt;
use std::rc::Rc;

use super::step::cut;

/// A column's text stands wherever the column is used, so a chain of them could double at each step.
const MOST_BYTES: usize = 1000;

/// From the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    Or,
    And,
    Not,
    Comparison,
    Bitwise,
    Sum,
    Product,
    Atom,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The step at hand computes it.
    Computed,
    /// It is read from the step's input.
    Input,
    /// A generator's row, whose fields are columns to the user.
    Generator,
}

#[derive(Clone)]
pub struct Term {
    text: Rc<str>,
    precedence: Precedence,
    pub origin: Origin,
}

impl Term {
    pub fn new(text: impl Into<String>, precedence: Precedence) -> Self {
        Self { text: cut(text.into(), MOST_BYTES).into(), precedence, origin: Origin::Computed }
    }

    pub fn atom(text: impl Into<String>) -> Self {
        Self::new(text, Precedence::Atom)
    }

    /// A column of this name.
    pub fn named(name: &str) -> Self {
        Self::atom(quoted(name)).read()
    }

    /// The same, as later steps see it.
    pub fn read(self) -> Self {
        let origin = if self.origin == Origin::Computed { Origin::Input } else { self.origin };
        Self { origin, ..self }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Its text as the operand of something that binds so tightly.
    pub fn within(&self, outer: Precedence) -> String {
        if self.precedence < outer { format!("({self})") } else { self.to_string() }
    }

    pub fn infix(&self, symbol: &str, right: &Self) -> Self {
        use Precedence::*;
        let (own, for_left, for_right) = match symbol {
            "OR" => (Or, Or, Or),
            "AND" => (And, And, And),
            "+" | "-" => (Sum, Sum, Product),
            "*" | "/" | "%" | "div" => (Product, Product, Atom),
            "&" | "|" | "^" | "<<" | ">>" | ">>>" | "||" => (Bitwise, Atom, Atom),
            _ => (Comparison, Bitwise, Bitwise),
        };
        Self::new(format!("{} {symbol} {}", self.within(for_left), right.within(for_right)), own)
    }

    /// With a test after it, such as `IS NULL`.
    pub fn tested(&self, test: &str) -> Self {
        Self::new(format!("{} {test}", self.within(Precedence::Bitwise)), Precedence::Comparison)
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

pub fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || letter == '_')
        && name.starts_with(|first: char| !first.is_ascii_digit());
    if is_plain { name.to_owned() } else { format!("`{}`", name.replace('`', "``")) }
}
