//! Spark SQL text to Connect plan messages, so that SQL and DataFrame calls share one resolver.
//!
//! A recursive-descent parser builds the messages straight from the tokens, with no tree of its own
//! in between. Operators become the functions that PySpark's `Column` calls. Spark reserves almost
//! no word, so a keyword counts as one only where the next tokens fit it.

mod call;
mod expression;
mod from;
mod grouping;
mod keywords;
mod lexer;
mod literal;
mod names;
mod nodes;
mod parser;
mod pipe;
mod primary;
mod query;
mod reshape;
mod statement;
mod table_argument;
#[cfg(test)]
mod tests;
mod types;
mod window;

use sparkgres_proto as pb;

use crate::error::Result;
use crate::spark::switch::Switches;
use crate::spark::types::Type;
pub use keywords::{KEYWORDS, RESERVED};
pub use nodes::{OPERAND, WITH_OPERAND};
use parser::Parser;
pub use statement::Statement;

/// An expression, with the relations that its subqueries refer to by plan id.
pub struct Parsed {
    pub expression: pb::Expression,
    pub subqueries: Vec<pb::Relation>,
}

/// A list of fields such as `a INT NOT NULL, b: array<string>`, or any single type.
pub fn parse_schema(text: &str) -> Result<pb::DataType> {
    parse_schema_under(text, Switches::default())
}

/// The same, where the session's settings say what `TIMESTAMP` means.
pub fn parse_schema_under(text: &str, switches: Switches) -> Result<pb::DataType> {
    if text.trim().is_empty() {
        return Ok(Type::record([]).to_proto());
    }
    parse_type(text, switches).or_else(|as_type| {
        Parser::whole_under(text, switches, |parser| match parser.at_nested_type() {
            true => Err(as_type),
            false => parser.fields(),
        })
    })
}

pub fn parse_type(text: &str, switches: Switches) -> Result<pb::DataType> {
    Parser::whole_under(text, switches, Parser::data_type)
}

/// Reads a schema or a single type, written as JSON or as DDL.
pub fn parse_json_or_ddl(text: &str, switches: Switches) -> Result<Type> {
    match text.trim_start().starts_with(['{', '"']) {
        true => Type::from_json(text),
        false => Type::from_proto(&parse_schema_under(text, switches)?),
    }
}

/// The parts of a dotted name, without their backticks.
pub fn parse_name(text: &str) -> Result<Vec<String>> {
    Parser::whole(text, Parser::dotted_name)
}

/// What may stand as one item of a SELECT list.
pub fn parse_expression(text: &str, switches: Switches) -> Result<Parsed> {
    Parser::whole_under(text, switches, |parser| {
        let expression = parser.named_expression()?;
        Ok(Parsed { expression, subqueries: std::mem::take(&mut parser.subqueries) })
    })
}

pub fn parse_statement(message: &pb::Sql, switches: Switches) -> Result<Statement> {
    use pb::expression::literal::LiteralType;
    use pb::parameter::Key;
    let named =
        message.named_arguments.iter().map(|(name, value)| (Key::Name(name.clone()), value));
    let positional = (0..).map(Key::Position).zip(&message.pos_arguments);
    let strings = named.chain(positional).filter_map(|(key, value)| {
        let pb::expression::ExprType::Literal(literal) = value.expr_type.as_ref()? else {
            return None;
        };
        let LiteralType::String(text) = literal.literal_type.as_ref()? else { return None };
        Some((key, text.clone()))
    });
    Parser::whole_under(&message.query, switches, |parser| {
        parser.strings = strings.collect();
        let statement = parser.statement()?;
        while parser.eat(";") {}
        Ok(statement)
    })
}

/// How many `?` parameters a statement has.
pub fn count_markers(text: &str) -> usize {
    lexer::tokenize(text).iter().filter(|token| token.text == "?").count()
}

/// A view's query under its column names, if it has any, with a plan id that tells it from an equal
/// query elsewhere.
pub fn own_relation(query: pb::Relation, column_names: Vec<String>) -> pb::Relation {
    let mut relation = match column_names.is_empty() {
        true => query,
        false => {
            let renamed = pb::ToDf { input: nodes::boxed(query), column_names };
            nodes::relation(pb::relation::RelType::ToDf(Box::new(renamed)))
        }
    };
    expression::assign_plan_id(&mut relation);
    relation
}
