//! The grammar of XPath 1.0.

use super::fault;
use crate::error::{Error, Result};

const DEEPEST: usize = 24;
/// From the loosest to the tightest. A symbol comes before those that it starts with.
const OPERATORS: &[&[&str]] =
    &[&["or"], &["and"], &["=", "!="], &["<=", ">=", "<", ">"], &["+", "-"], &["*", "div", "mod"]];

pub enum Expr {
    Number(f64),
    Text(String),
    Root,
    Current,
    Negate(Box<Expr>),
    /// Operators of one precedence, applied from the left.
    Chain(Box<Expr>, Vec<(&'static str, Expr)>),
    Call(String, Vec<Expr>),
    /// A start, the predicates on it, and the steps from there.
    Path(Box<Expr>, Vec<Expr>, Vec<Step>),
}

pub struct Step {
    pub axis: Axis,
    pub test: Test,
    pub predicates: Vec<Expr>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Axis {
    Ancestor,
    AncestorOrSelf,
    Attribute,
    Child,
    Descendant,
    DescendantOrSelf,
    Following,
    FollowingSibling,
    Itself,
    Parent,
    Preceding,
    PrecedingSibling,
}

pub enum Test {
    Node,
    Text,
    Comment,
    Instruction(Option<String>),
    /// Without a name it is `*`.
    Name(Option<String>),
}

pub fn parse(path: &str) -> Result<Expr> {
    let mut parser = Parser { path, rest: path, depth: 0 };
    let expr = parser.chain(0)?;
    if parser.rest.trim().is_empty() { Ok(expr) } else { Err(parser.invalid()) }
}

#[derive(Clone, Copy)]
struct Parser<'a> {
    path: &'a str,
    rest: &'a str,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn invalid(&self) -> Error {
        let position = self.path.chars().count() - self.rest.chars().count() + 1;
        fault(format!("Invalid XPath '{}' at character {position}.", self.path))
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.trim_start().strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn require(&mut self, token: &str) -> Result<()> {
        if self.eat(token) { Ok(()) } else { Err(self.invalid()) }
    }

    fn take(&mut self, belongs: fn(char) -> bool) -> &'a str {
        let rest = self.rest.trim_start();
        let taken = rest.split(|c| !belongs(c)).next().unwrap_or_default();
        self.rest = &rest[taken.len()..];
        taken
    }

    fn name(&mut self) -> Option<&'a str> {
        let starts = self.rest.trim_start().starts_with(|c: char| c.is_alphabetic() || c == '_');
        starts.then(|| self.take(|c| c.is_alphanumeric() || "_-.".contains(c)))
    }

    fn literal(&mut self) -> Result<Option<String>> {
        let Some(quote) = ["'", "\""].into_iter().find(|quote| self.eat(quote)) else {
            return Ok(None);
        };
        let text;
        (text, self.rest) = self.rest.split_once(quote).ok_or_else(|| self.invalid())?;
        Ok(Some(text.to_owned()))
    }

    fn chain(&mut self, level: usize) -> Result<Expr> {
        match OPERATORS.get(level) {
            Some(symbols) => self.joined(symbols, |parser| parser.chain(level + 1)),
            None => self.unary(),
        }
    }

    fn joined(
        &mut self,
        symbols: &[&'static str],
        operand: impl Fn(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let (first, mut others) = (operand(self)?, Vec::new());
        while let Some(symbol) = symbols.iter().find(|symbol| self.eat(symbol)) {
            others.push((*symbol, operand(self)?));
        }
        Ok(if others.is_empty() { first } else { Expr::Chain(first.into(), others) })
    }

    fn unary(&mut self) -> Result<Expr> {
        if self.depth == DEEPEST {
            return Err(Error::unsupported(format_args!("an XPath nested over {DEEPEST} deep")));
        }
        self.depth += 1;
        let expr = match self.eat("-") {
            true => Expr::Negate(self.unary()?.into()),
            false => self.joined(&["|"], Self::path)?,
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn path(&mut self) -> Result<Expr> {
        let (mut predicates, mut steps, rest) = (Vec::new(), Vec::new(), self.rest.trim_start());
        let start = if let Some(primary) = self.primary()? {
            predicates = self.predicates()?;
            primary
        } else if let Some(after) = rest.strip_prefix('/') {
            if !after.trim_start().starts_with(|c: char| c.is_alphabetic() || "/_.@*".contains(c)) {
                self.rest = after;
            }
            Expr::Root
        } else {
            steps.push(self.step()?);
            Expr::Current
        };
        loop {
            if self.eat("//") {
                steps.push(any_node(Axis::DescendantOrSelf));
            } else if !self.eat("/") {
                break;
            }
            steps.push(self.step()?);
        }
        let bare = predicates.is_empty() && steps.is_empty();
        Ok(if bare { start } else { Expr::Path(start.into(), predicates, steps) })
    }

    fn primary(&mut self) -> Result<Option<Expr>> {
        if let Some(text) = self.literal()? {
            return Ok(Some(Expr::Text(text)));
        }
        if self.eat("(") {
            let inner = self.chain(0)?;
            return self.require(")").map(|()| Some(inner));
        }
        let mut ahead = *self;
        if let Ok(number) = ahead.take(|c| c.is_ascii_digit() || c == '.').parse() {
            *self = ahead;
            return Ok(Some(Expr::Number(number)));
        }
        let mut ahead = *self;
        let Some(name) = ahead.name().filter(|name| node_type(name).is_none() && ahead.eat("("))
        else {
            return Ok(None);
        };
        *self = ahead;
        let mut args = Vec::new();
        while !self.eat(")") {
            if !args.is_empty() {
                self.require(",")?;
            }
            args.push(self.chain(0)?);
        }
        Ok(Some(Expr::Call(name.to_owned(), args)))
    }

    fn step(&mut self) -> Result<Step> {
        if self.eat("..") {
            return Ok(any_node(Axis::Parent));
        } else if self.eat(".") {
            return Ok(any_node(Axis::Itself));
        }
        Ok(Step { axis: self.axis()?, test: self.test()?, predicates: self.predicates()? })
    }

    fn axis(&mut self) -> Result<Axis> {
        let mut ahead = *self;
        let Some(name) = ahead.name().filter(|_| ahead.eat("::")) else {
            return Ok(if self.eat("@") { Axis::Attribute } else { Axis::Child });
        };
        *self = ahead;
        Ok(match name {
            "ancestor" => Axis::Ancestor,
            "ancestor-or-self" => Axis::AncestorOrSelf,
            "attribute" => Axis::Attribute,
            "child" => Axis::Child,
            "descendant" => Axis::Descendant,
            "descendant-or-self" => Axis::DescendantOrSelf,
            "following" => Axis::Following,
            "following-sibling" => Axis::FollowingSibling,
            "parent" => Axis::Parent,
            "preceding" => Axis::Preceding,
            "preceding-sibling" => Axis::PrecedingSibling,
            "self" => Axis::Itself,
            _ => return Err(Error::unsupported(format_args!("the XPath axis `{name}`"))),
        })
    }

    fn test(&mut self) -> Result<Test> {
        if self.eat("*") {
            return Ok(Test::Name(None));
        }
        let name = self.name().ok_or_else(|| self.invalid())?;
        if self.eat(":") {
            return Err(Error::unsupported("prefixes in an XPath: names match without them"));
        }
        let Some(mut test) = node_type(name).filter(|_| self.eat("(")) else {
            return Ok(Test::Name(Some(name.to_owned())));
        };
        if let Test::Instruction(target) = &mut test {
            *target = self.literal()?;
        }
        self.require(")").map(|()| test)
    }

    fn predicates(&mut self) -> Result<Vec<Expr>> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.chain(0)?);
            self.require("]")?;
        }
        Ok(predicates)
    }
}

fn any_node(axis: Axis) -> Step {
    Step { axis, test: Test::Node, predicates: Vec::new() }
}

fn node_type(name: &str) -> Option<Test> {
    match name {
        "node" => Some(Test::Node),
        "text" => Some(Test::Text),
        "comment" => Some(Test::Comment),
        "processing-instruction" => Some(Test::Instruction(None)),
        _ => None,
    }
}
