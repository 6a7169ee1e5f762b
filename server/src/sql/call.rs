//! Function calls: their modifiers, and the few whose arguments are set off by keywords.

use pb::expression::{self as ex, ExprType};
use sparkgres_proto::{self as pb, Expression};

use super::names::join_name;
use super::nodes::{boxed, call, node, text};
use super::parser::Parser;
use crate::error::Result;

const TIME_UNITS: &str =
    "YEAR QUARTER MONTH WEEK DAY DAYOFYEAR HOUR MINUTE SECOND MILLISECOND MICROSECOND";
const NULL_TREATMENTS: [(&str, bool); 2] = [("IGNORE NULLS", true), ("RESPECT NULLS", false)];

impl Parser<'_> {
    /// What follows a function's name, from the opening parenthesis on.
    pub fn function(&mut self, parts: &[String]) -> Result<Expression> {
        let function_name = join_name(parts).to_ascii_lowercase();
        if let Some(rewritten) = self.keyword_form(&function_name)? {
            self.expect(")")?;
            return Ok(rewritten);
        }
        self.expect("(")?;
        let is_distinct = self.quantifier() == Some(true);
        let arguments = match function_name.as_str() {
            _ if self.at(")") => Vec::new(),
            "struct" => self.list(Self::named_expression)?,
            _ => self.list(Self::argument)?,
        };
        let inner_treatment = self.choose(&NULL_TREATMENTS);
        self.expect(")")?;
        let call =
            ex::UnresolvedFunction { function_name, arguments, is_distinct, ..Default::default() };

        let within_group = self.clause("WITHIN GROUP", |parser| {
            parser.enclosed(|parser| parser.expect("ORDER BY").and_then(|()| parser.sort_keys()))
        })?;
        let filter = self.clause("FILTER ( WHERE", |parser| {
            let condition = parser.expression()?;
            parser.expect(")").map(|()| Box::new(condition))
        })?;
        let ignore_nulls = inner_treatment.or_else(|| self.choose(&NULL_TREATMENTS));
        let function = node(match (within_group, filter, ignore_nulls) {
            (None, None, None) => ExprType::UnresolvedFunction(call),
            (within_group, filter, _) => ExprType::ModifiedCall(Box::new(pb::ModifiedCall {
                call: Some(call),
                filter,
                ignore_nulls,
                within_group: within_group.unwrap_or_default(),
            })),
        });
        if !self.ahead(1).ends_item() && self.eat("OVER") {
            return self.window(function);
        }
        Ok(function)
    }

    /// True for `DISTINCT` and false for `ALL`, unless the word is a column's name.
    pub fn quantifier(&mut self) -> Option<bool> {
        let next = self.ahead(1);
        if next.ends_item() || next.is_any(&["FROM", "AS", "."]) {
            return None;
        }
        self.choose(&[("DISTINCT", true), ("ALL", false)])
    }

    pub fn argument(&mut self) -> Result<Expression> {
        if !self.ahead(1).is("=>") {
            return self.table_or_expression();
        }
        let key = self.name()?;
        self.advance();
        let argument =
            pb::NamedArgumentExpression { key, value: boxed(self.table_or_expression()?) };
        Ok(node(ExprType::NamedArgumentExpression(Box::new(argument))))
    }

    /// Reads up to the closing parenthesis, or nothing if this is an ordinary call.
    fn keyword_form(&mut self, name: &str) -> Result<Option<Expression>> {
        let rule: fn(&mut Self) -> Result<Expression> = match name {
            "extract" if self.ahead(2).is("FROM") => Self::extract,
            "substring" | "substr" if self.count_in_call("FROM") > 0 => Self::substring,
            "trim" if self.count_in_call("FROM") > 0 => Self::trim,
            "overlay" if self.count_in_call("PLACING") > 0 => Self::overlay,
            "position" if self.count_in_call("IN") > 0 && self.count_in_call(",") == 0 => {
                Self::locate
            }
            "timestampadd" | "dateadd" | "date_add" if self.count_in_call(",") == 2 => {
                |parser| parser.with_unit("timestampadd")
            }
            "timestampdiff" | "datediff" | "date_diff" | "timediff"
                if self.count_in_call(",") == 2 =>
            {
                |parser| parser.with_unit("timestampdiff")
            }
            _ => return Ok(None),
        };
        self.expect("(")?;
        rule(self).map(Some)
    }

    /// How often a token separates the arguments of the call that opens here.
    fn count_in_call(&self, separator: &str) -> usize {
        let end = self.after(self.position);
        let outermost = std::iter::successors(Some(self.position + 1), |at| Some(self.after(*at)));
        let found = outermost.take_while(|at| *at < end).filter(|at| self.token(*at).is(separator));
        found.filter(|at| !self.token(at + 1).ends_item()).count()
    }

    fn extract(&mut self) -> Result<Expression> {
        let field = if self.peek().is_name() { self.name()? } else { self.string()? };
        self.expect("FROM")?;
        Ok(call("extract", [text(field), self.value()?]))
    }

    fn substring(&mut self) -> Result<Expression> {
        let subject = self.value()?;
        Ok(call("substring", self.with_span(vec![subject])?))
    }

    fn overlay(&mut self) -> Result<Expression> {
        let subject = self.value()?;
        self.expect("PLACING")?;
        let replacement = self.value()?;
        Ok(call("overlay", self.with_span(vec![subject, replacement])?))
    }

    /// Appends `FROM start [FOR length]`.
    fn with_span(&mut self, mut arguments: Vec<Expression>) -> Result<Vec<Expression>> {
        self.expect("FROM")?;
        arguments.push(self.value()?);
        arguments.extend(self.clause("FOR", Self::value)?);
        Ok(arguments)
    }

    fn trim(&mut self) -> Result<Expression> {
        let side = self.choose(&[("BOTH", "trim"), ("LEADING", "ltrim"), ("TRAILING", "rtrim")]);
        let mut arguments = if self.at("FROM") { Vec::new() } else { vec![self.value()?] };
        self.expect("FROM")?;
        arguments.push(self.value()?);
        Ok(call(side.unwrap_or("trim"), arguments))
    }

    fn locate(&mut self) -> Result<Expression> {
        let needle = self.value()?;
        self.expect("IN")?;
        Ok(call("locate", [needle, self.value()?]))
    }

    fn with_unit(&mut self, name: &str) -> Result<Expression> {
        if !self.at_one_of(TIME_UNITS) {
            let message = format!("The unit must be one of these, unquoted: {TIME_UNITS}.");
            let condition = "INVALID_PARAMETER_VALUE.DATETIME_UNIT";
            return Err(self.error(self.position, condition, &message));
        }
        let mut arguments = vec![text(self.name()?)];
        self.expect(",")?;
        arguments.extend(self.list(Self::value)?);
        Ok(call(name, arguments))
    }
}
