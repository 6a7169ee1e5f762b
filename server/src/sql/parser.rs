//! The cursor over the tokens, the limits on a parse, and errors that show their place.

use std::collections::HashMap;

use prost::Message;
use sparkgres_proto as pb;

use super::lexer::{Kind, Token, tokenize};
use crate::error::{Class, Error, Result};
use crate::spark::switch::{Switch, Switches};

/// Bounds the height of the message tree, which later passes walk by recursion.
pub const MAX_DEPTH: usize = 1000;
/// Bounds the forms that repeat an operand, which double in size each time that they nest.
const MAX_COPIED_BYTES: usize = 32 << 20;
/// How many characters an error shows on each side of its place.
const CONTEXT: usize = 60;

pub struct Parser<'a> {
    pub source: &'a str,
    pub switches: Switches,
    tokens: Vec<Token<'a>>,
    /// The index of the next token.
    pub position: usize,
    /// The index of the `)` for each `(` that has one.
    closers: HashMap<usize, usize>,
    /// The index of each `?`.
    pub markers: Vec<usize>,
    pub subqueries: Vec<pb::Relation>,
    /// The parameters that are strings, which `IDENTIFIER()` may turn into names.
    pub strings: Vec<(pb::parameter::Key, String)>,
    /// Where the innermost SELECT starts, whose WINDOW clause is in scope.
    pub select_start: Option<usize>,
    depth: usize,
    height: usize,
    copied_bytes: usize,
}

impl<'a> Parser<'a> {
    /// Applies a rule that must use up the text.
    pub fn whole<T>(source: &'a str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        Self::whole_under(source, Switches::default(), rule)
    }

    /// The same, for text that the session's settings bear on.
    pub fn whole_under<T>(
        source: &'a str,
        switches: Switches,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut parser = Self::new(source, switches);
        match parser.tokens.last() {
            None => {
                let message = "Syntax error, unexpected empty statement.";
                return Err(parser.error(0, "PARSE_EMPTY_STATEMENT", message));
            }
            Some(last) if last.kind == Kind::OpenComment => {
                let message = "This comment is never closed. End it with */.";
                let last = parser.tokens.len() - 1;
                return Err(parser.error(last, "UNCLOSED_BRACKETED_COMMENT", message));
            }
            Some(_) => {}
        }
        let value = rule(&mut parser)?;
        match parser.peek().kind {
            Kind::End => Ok(value),
            _ => Err(parser.expected("the end of the text")),
        }
    }

    fn new(source: &'a str, switches: Switches) -> Self {
        let mut tokens = tokenize(source);
        if switches.has(Switch::DoubleQuotedNames) {
            let names =
                tokens.iter_mut().filter(|t| t.kind == Kind::Text && t.text.starts_with('"'));
            names.for_each(|token| token.kind = Kind::Quoted);
        }
        let (mut open, mut closers, mut markers) = (Vec::new(), HashMap::new(), Vec::new());
        for (index, token) in tokens.iter().enumerate() {
            match token.text {
                "(" => open.push(index),
                ")" => closers.extend(open.pop().map(|opener| (opener, index))),
                "?" => markers.push(index),
                _ => {}
            }
        }
        Self {
            source,
            switches,
            tokens,
            position: 0,
            closers,
            markers,
            subqueries: Vec::new(),
            strings: Vec::new(),
            select_start: None,
            depth: 0,
            height: 0,
            copied_bytes: 0,
        }
    }

    pub fn token(&self, index: usize) -> Token<'a> {
        let end = Token { kind: Kind::End, text: "", start: self.source.len() };
        self.tokens.get(index).copied().unwrap_or(end)
    }

    pub fn peek(&self) -> Token<'a> {
        self.ahead(0)
    }

    pub fn ahead(&self, count: usize) -> Token<'a> {
        self.token(self.position + count)
    }

    pub fn advance(&mut self) -> Token<'a> {
        self.position += 1;
        self.token(self.position - 1)
    }

    /// The index after a token, or after the whole group if the token opens one.
    pub fn after(&self, index: usize) -> usize {
        self.closers.get(&index).unwrap_or(&index) + 1
    }

    /// Whether these keywords or symbols come next. Spaces separate them in `phrase`.
    pub fn at(&self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(count, text)| {
            let token = self.ahead(count);
            token.is(text)
                || (token.is("!") && text == "NOT" && self.switches.has(Switch::BangAsNot))
        })
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = self.at(phrase);
        if found {
            self.position += phrase.split(' ').count();
        }
        found
    }

    pub fn eat_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    /// Eats the first of the phrases that comes next, and gives what it stands for.
    pub fn choose<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.eat(phrase)).map(|(_, meaning)| *meaning)
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        phrase.split(' ').try_for_each(|text| match self.eat(text) {
            true => Ok(()),
            false => Err(self.expected(&format!("'{text}'"))),
        })
    }

    /// Applies a rule if its opening phrase comes next.
    pub fn clause<T>(
        &mut self,
        phrase: &str,
        rule: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Option<T>> {
        self.eat(phrase).then(|| rule(self)).transpose()
    }

    /// One or more items with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn enclosed<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let value = rule(self)?;
        self.expect(")")?;
        Ok(value)
    }

    pub fn enclosed_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.enclosed(|parser| parser.list(item))
    }

    /// Applies a rule that builds a subtree. Every cycle in the grammar passes through here.
    #[recursive::recursive]
    pub fn subtree<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= MAX_DEPTH {
            return Err(self.too_complex());
        }
        let siblings = std::mem::take(&mut self.height);
        self.depth += 1;
        let value = rule(self)?;
        self.depth -= 1;
        self.grow()?;
        self.height = self.height.max(siblings);
        Ok(value)
    }

    /// Counts a node that a loop puts on top of the current subtree.
    pub fn grow(&mut self) -> Result<()> {
        self.height += 1;
        if self.height > MAX_DEPTH { Err(self.too_complex()) } else { Ok(()) }
    }

    pub fn copy(&mut self, operand: &pb::Expression) -> Result<pb::Expression> {
        self.copied_bytes += operand.encoded_len();
        if self.copied_bytes > MAX_COPIED_BYTES {
            return Err(self.too_complex());
        }
        Ok(operand.clone())
    }

    fn too_complex(&self) -> Error {
        let message = "The statement nests too deeply to parse. Split it into several steps.";
        self.error(self.position, "FAILED_TO_PARSE_TOO_COMPLEX", message)
    }

    /// A syntax error at the next token.
    pub fn expected(&self, what: &str) -> Error {
        let token = self.peek();
        let near = match token.kind {
            Kind::End => "end of input".to_owned(),
            _ if self.may_hold_secret() => "the position below".to_owned(),
            _ => format!("'{}'", token.text.chars().take(CONTEXT).collect::<String>()),
        };
        let message = format!("Syntax error at or near {near}: expected {what}.");
        self.error(self.position, "PARSE_SYNTAX_ERROR", &message).with_parameter("error", near)
    }

    /// An error at the token with the given index.
    pub fn error(&self, index: usize, condition: &'static str, message: &str) -> Error {
        Error::new(Class::Parse, condition, self.located(index, message))
    }

    /// The same, for a mistake to which Spark gives no condition.
    pub fn plain_error(&self, index: usize, message: &str) -> Error {
        Error::plain(Class::Parse, self.located(index, message))
    }

    fn located(&self, index: usize, message: &str) -> String {
        let (before, after) = self.source.split_at(self.token(index).start);
        let line = before.matches('\n').count() + 1;
        let before = before.rsplit('\n').next().unwrap_or_default();
        let column = before.chars().count();
        let mut message = format!("{message}\n== SQL (line {line}, pos {column}) ==\n");
        if !self.may_hold_secret() {
            message.extend(before.chars().skip(column.saturating_sub(CONTEXT)));
            message.extend(after.chars().take_while(|c| *c != '\n').take(CONTEXT));
            message += &format!("\n{}^^^\n", "-".repeat(column.min(CONTEXT)));
        }
        message
    }

    /// One misplaced quote turns a password into any kind of token, so such text is never shown.
    fn may_hold_secret(&self) -> bool {
        let source = self.source.to_ascii_lowercase();
        ["options", "password", "secret", "://", "aes_"].iter().any(|sign| source.contains(sign))
    }
}
