//! Identifiers and aliases.

use itertools::Itertools;

use sparkgres_proto::expression::literal::LiteralType;
use sparkgres_proto::expression::{ExprType, Literal, UnresolvedRegex};
use sparkgres_proto::{Expression, Parameter};

use super::lexer::Kind;
use super::nodes::node;
use super::parser::Parser;
use crate::error::{Error, Result};
use crate::spark::switch::Switch;

/// Words that open the next clause, and so are no alias unless nothing follows them.
const CLAUSES: &str = "FROM WHERE GROUP HAVING QUALIFY WINDOW ORDER SORT CLUSTER DISTRIBUTE LIMIT \
                       OFFSET UNION EXCEPT MINUS INTERSECT LATERAL SELECT PIVOT UNPIVOT \
                       TABLESAMPLE FOR USING";
const SET_WORDS: &str = "UNION EXCEPT MINUS INTERSECT";
/// Words that are never a table's alias.
const JOINERS: &str = "ANTI CROSS EXCEPT FULL INNER INTERSECT JOIN LATERAL LEFT MINUS NATURAL ON \
                       RIGHT SEMI UNION USING";

impl Parser<'_> {
    pub fn name(&mut self) -> Result<String> {
        let token = self.peek();
        let name = match token.kind {
            Kind::Word if token.text.is_ascii() => token.text.to_owned(),
            Kind::Word => {
                let message = "A name with letters outside ASCII must be in backticks.";
                return Err(self.error(self.position, "INVALID_IDENTIFIER", message));
            }
            Kind::Quoted => {
                let quote = &token.text[..1];
                token.text[1..token.text.len() - 1].replace(&quote.repeat(2), quote)
            }
            _ => return Err(self.expected("a name")),
        };
        self.advance();
        Ok(name)
    }

    /// A whole item of a select list such as `` t.`a.*` ``, if the session takes it as a pattern.
    pub fn column_pattern(&mut self) -> Result<Option<Expression>> {
        let at = if self.peek().is_name() && self.ahead(1).is(".") { 2 } else { 0 };
        let (token, next) = (self.ahead(at), self.ahead(at + 1));
        if !self.switches.has(Switch::RegexColumns)
            || token.kind != Kind::Quoted
            || !(next.ends_item() || next.is("FROM"))
            || token.text.chars().all(|c| c.is_alphanumeric() || "_`\"".contains(c))
        {
            return Ok(None);
        }
        let mut qualifier = String::new();
        if at > 0 {
            qualifier = self.name()? + self.advance().text;
        }
        let col_name = format!("{qualifier}`{}`", self.name()?);
        Ok(Some(node(ExprType::UnresolvedRegex(UnresolvedRegex { col_name, plan_id: None }))))
    }

    /// A name where no minus can follow, so that a hyphen shows missing backticks.
    pub fn declared_name(&mut self) -> Result<String> {
        let name = self.name()?;
        self.refuse_hyphen()?;
        Ok(name)
    }

    fn refuse_hyphen(&self) -> Result<()> {
        if self.at("-") && self.ahead(1).is_name() {
            let message = "A name with a hyphen must be in backticks.";
            return Err(self.error(self.position, "INVALID_IDENTIFIER", message));
        }
        Ok(())
    }

    /// Stops ahead of a closing `.*`.
    pub fn dotted_name(&mut self) -> Result<Vec<String>> {
        if self.eat("IDENTIFIER (") {
            let argument = self.expression()?;
            let text = self.known_string(&argument).ok_or_else(|| {
                Error::unsupported("IDENTIFIER() of anything but strings, parameters and `||`")
            })?;
            self.expect(")")?;
            return Parser::whole(&text, Parser::name_parts);
        }
        self.name_parts()
    }

    /// The value of a string that is known before the query is resolved.
    #[recursive::recursive]
    fn known_string(&self, expression: &sparkgres_proto::Expression) -> Option<String> {
        match expression.expr_type.as_ref()? {
            ExprType::Literal(Literal {
                literal_type: Some(LiteralType::String(text)), ..
            }) => Some(text.clone()),
            ExprType::Parameter(Parameter { key: Some(key) }) => {
                self.strings.iter().find(|(known, _)| known == key).map(|(_, text)| text.clone())
            }
            ExprType::UnresolvedFunction(call) if call.function_name == "concat" => {
                call.arguments.iter().map(|part| self.known_string(part)).collect()
            }
            _ => None,
        }
    }

    fn name_parts(&mut self) -> Result<Vec<String>> {
        let mut parts = vec![self.name()?];
        while !self.at(". *") && self.eat(".") {
            parts.push(self.name()?);
        }
        Ok(parts)
    }

    pub fn table_name(&mut self) -> Result<Vec<String>> {
        let parts = self.dotted_name()?;
        self.refuse_hyphen()?;
        Ok(parts)
    }

    /// `(a, b)` if it comes next.
    pub fn column_names(&mut self) -> Result<Vec<String>> {
        if self.at("(") { self.enclosed_list(Self::declared_name) } else { Ok(Vec::new()) }
    }

    /// Whether a column's alias without `AS` comes next.
    pub fn at_alias(&self) -> bool {
        let is_last = self.ahead(1).ends_item() || self.ahead(1).is("FROM");
        self.peek().is_name() && (!self.at_one_of(CLAUSES) || is_last && !self.at_one_of(SET_WORDS))
    }

    pub fn at_table_alias(&self) -> bool {
        let opens_clause = self.at_one_of(CLAUSES) && !self.ahead(1).ends_item();
        self.peek().is_name() && !opens_clause && !self.at_one_of(JOINERS)
    }

    pub fn at_one_of(&self, words: &str) -> bool {
        let token = self.peek();
        token.kind == Kind::Word && words.split(' ').any(|word| token.is(word))
    }
}

/// Joins the parts of a name so that they read back the same.
pub fn join_name(parts: &[String]) -> String {
    let quote = |part: &String| {
        let is_plain = part.starts_with(|c: char| !c.is_ascii_digit())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if is_plain { part.clone() } else { format!("`{}`", part.replace('`', "``")) }
    };
    parts.iter().map(quote).join(".")
}
