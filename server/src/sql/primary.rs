//! The operands of operators: names, literals, parentheses, CASE, casts and what follows them.

use pb::expression::cast::{CastToType, EvalMode};
use pb::expression::literal::LiteralType;
use pb::expression::{self as ex, ExprType};
use pb::parameter::Key;
use pb::subquery_expression::SubqueryType;
use sparkgres_proto::{self as pb, Expression};

use super::lexer::Kind;
use super::nodes::{Operand, alias, attribute, boxed, call, literal, node, row, star, text};
use super::parser::Parser;
use crate::error::Result;
use crate::spark::types::Type;

impl Parser<'_> {
    /// An operand with its subscripts, fields and `::` casts.
    pub fn postfixed(&mut self) -> Result<Expression> {
        let mut operand = self.primary()?;
        loop {
            operand = if self.eat("[") {
                let index = self.value()?;
                self.expect("]")?;
                extract(operand, index)
            } else if self.eat(".") {
                extract(operand, text(self.name()?))
            } else if self.eat("::") {
                cast(operand, self.data_type()?, EvalMode::Unspecified)
            } else if self.at("COLLATE") && self.ahead(1).is_name() {
                self.collation()?;
                operand
            } else if self.at(":") && (self.ahead(1).is_name() || self.ahead(1).is("[")) {
                self.variant_path(operand)?
            } else {
                return Ok(operand);
            };
            self.grow()?;
        }
    }

    /// `value:a.b[0]`, which is named after its last field.
    fn variant_path(&mut self, operand: Expression) -> Result<Expression> {
        self.advance();
        let (mut path, mut name) = ("$".to_owned(), None);
        loop {
            if self.eat("[") {
                if self.peek().kind == Kind::Number {
                    path += &format!("[{}]", self.advance().text);
                } else {
                    let field = name.insert(self.string()?);
                    let mark = if field.contains('\'') { '"' } else { '\'' };
                    path += &format!("[{mark}{field}{mark}]");
                }
                self.expect("]")?;
            } else if path.len() == 1 || self.eat(".") {
                // As in Spark, a dot parts two fields even within backticks.
                let fields = self.name()?;
                path += &format!(".{fields}");
                name = fields.rsplit('.').next().map(str::to_owned);
            } else {
                let value = call("variant_get", [operand, text(&path)]);
                return Ok(alias(value, vec![name.unwrap_or(path)]));
            }
        }
    }

    fn primary(&mut self) -> Result<Expression> {
        let token = self.peek();
        match token.kind {
            Kind::Number => self.number(),
            Kind::Text => Ok(text(self.string()?)),
            _ if self.token(self.after(self.position)).is("->") => self.lambda(),
            Kind::Word => self.word(),
            Kind::Quoted => self.reference(),
            _ if token.is("-") => self.number(),
            _ if self.at_subquery() => self.subquery(SubqueryType::Scalar, Vec::new()),
            _ if token.is("(") => self.parenthesized(),
            _ if self.eat("*") => self.star(&[]),
            _ if self.eat(":") => Ok(parameter(Key::Name(self.name()?))),
            _ if self.eat("?") => {
                let earlier = self.markers.partition_point(|index| index + 1 < self.position);
                Ok(parameter(Key::Position(earlier as u32)))
            }
            _ => Err(self.expected("an expression")),
        }
    }

    fn word(&mut self) -> Result<Expression> {
        let next = self.ahead(1);
        if self.eat("NULL") {
            Ok(literal(LiteralType::Null(Type::Null.to_proto())))
        } else if let Some(truth) = self.choose(&[("TRUE", true), ("FALSE", false)]) {
            Ok(literal(LiteralType::Boolean(truth)))
        } else if self.at_case() {
            self.case()
        } else if self.at_interval_part(1) && self.eat("INTERVAL") {
            self.interval()
        } else if next.kind == Kind::Text {
            self.typed_literal()
        } else if let Some(mode) =
            self.choose(&[("CAST (", EvalMode::Unspecified), ("TRY_CAST (", EvalMode::Try)])
        {
            let operand = self.expression()?;
            self.expect("AS")?;
            let ty = self.data_type()?;
            self.expect(")")?;
            Ok(cast(operand, ty, mode))
        } else if next.is("(") && self.is_query(self.position + 2) && self.eat("EXISTS") {
            self.subquery(SubqueryType::Exists, Vec::new())
        } else {
            self.reference()
        }
    }

    /// A column, a qualified star or a call.
    fn reference(&mut self) -> Result<Expression> {
        let parts = self.dotted_name()?;
        if self.eat(". *") {
            self.star(&parts)
        } else if self.at("(") {
            self.function(&parts)
        } else {
            Ok(attribute(&parts))
        }
    }

    fn star(&mut self, qualifier: &[String]) -> Result<Expression> {
        let mut except = Vec::new();
        if self.at("EXCEPT (") && !self.is_query(self.position + 2) {
            self.advance();
            except = self.enclosed_list(Self::dotted_name)?;
        }
        Ok(star(qualifier, &except))
    }

    fn parenthesized(&mut self) -> Result<Expression> {
        let start = self.position;
        let items = self.enclosed_list(Self::named_expression)?;
        match <[_; 1]>::try_from(items) {
            Ok([Expression { expr_type: Some(ExprType::Alias(_)) }]) => {
                let message = "Syntax error: one expression in parentheses takes no alias.";
                Err(self.error(start, "PARSE_SYNTAX_ERROR", message))
            }
            Ok([only]) => Ok(only),
            Err(items) => Ok(row(items)),
        }
    }

    fn lambda(&mut self) -> Result<Expression> {
        let names = if self.at("(") { self.column_names()? } else { vec![self.name()?] };
        self.expect("->")?;
        let variable = |name| ex::UnresolvedNamedLambdaVariable { name_parts: vec![name] };
        Ok(node(ExprType::LambdaFunction(Box::new(ex::LambdaFunction {
            function: boxed(self.expression()?),
            arguments: names.into_iter().map(variable).collect(),
        }))))
    }

    /// Tells the keyword from a column named `case`.
    fn at_case(&self) -> bool {
        let next = self.ahead(1);
        let opens_operand = match next.kind {
            Kind::Symbol => next.is_any(&["(", "-", "+", "~", "!", ":", "?"]),
            Kind::Word => !next.is_any(&["FROM", "AS", "IS", "IN", "AND", "OR", "LIKE"]),
            kind => kind != Kind::End,
        };
        self.at("CASE") && opens_operand
    }

    fn case(&mut self) -> Result<Expression> {
        self.expect("CASE")?;
        let subject = if self.at("WHEN") { None } else { Some(Operand::new(self.expression()?)) };
        let mut arguments = Vec::new();
        while arguments.is_empty() || self.at("WHEN") {
            self.expect("WHEN")?;
            let test = self.expression()?;
            arguments.push(match &subject {
                Some(subject) => call("=", [subject.mention(), test]),
                None => test,
            });
            self.expect("THEN")?;
            arguments.push(self.expression()?);
        }
        arguments.extend(self.clause("ELSE", Self::expression)?);
        self.expect("END")?;
        Ok(subject.into_iter().fold(call("when", arguments), |body, subject| subject.bind(body)))
    }
}

fn extract(child: Expression, key: Expression) -> Expression {
    let extraction = ex::UnresolvedExtractValue { child: boxed(child), extraction: boxed(key) };
    node(ExprType::UnresolvedExtractValue(Box::new(extraction)))
}

fn cast(operand: Expression, ty: pb::DataType, mode: EvalMode) -> Expression {
    node(ExprType::Cast(Box::new(ex::Cast {
        expr: boxed(operand),
        cast_to_type: Some(CastToType::Type(ty)),
        eval_mode: mode.into(),
    })))
}

fn parameter(key: Key) -> Expression {
    node(ExprType::Parameter(pb::Parameter { key: Some(key) }))
}
