//! Expression messages to typed expressions.

mod call;
mod item;
pub mod literal;
mod named_arguments;
pub mod names;
mod window;

pub use call::restrict;
use datafusion::logical_expr::{Expr, SortExpr};
pub use item::{Item, rename_all};
pub use names::Names;
use sparkgres_proto as pb;
use sparkgres_proto::data_type::Kind;
use sparkgres_proto::expression::cast::{CastToType, EvalMode};
use sparkgres_proto::expression::sort_order::{NullOrdering, SortDirection};
use sparkgres_proto::expression::{self as ex, ExprType};

use super::relation::is_made_of;
use super::resolver::{Resolver, required};
use crate::error::{Error, Result};
use crate::spark::cast::{Mode, cast};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::{constant, extract, nesting, text};
use crate::{budget, sql};

/// One key of a sort.
#[derive(Clone)]
pub struct SortKey {
    pub value: Typed,
    pub ascending: bool,
    pub nulls_first: bool,
}

impl SortKey {
    pub fn new(value: Typed, order: &ex::SortOrder) -> Result<Self> {
        if value.ty.contains(&|ty| matches!(ty, Type::Map(..) | Type::Interval | Type::Variant)) {
            let message = format!("Cannot sort by \"{}\" of type {}.", value.name, value.ty.sql());
            return Err(Error::analysis("DATATYPE_MISMATCH.INVALID_ORDERING_TYPE", message));
        }
        let ascending = order.direction() != SortDirection::Descending;
        let nulls_first = match order.null_ordering() {
            NullOrdering::SortNullsUnspecified => ascending,
            stated => stated == NullOrdering::SortNullsFirst,
        };
        Ok(Self { value, ascending, nulls_first })
    }

    pub fn expr(&self) -> SortExpr {
        SortExpr::new(self.value.expr.clone(), self.ascending, self.nulls_first)
    }

    pub fn name(&self) -> String {
        let direction = if self.ascending { "ASC" } else { "DESC" };
        let nulls = if self.nulls_first { "FIRST" } else { "LAST" };
        format!("{} {direction} NULLS {nulls}", self.value.name)
    }
}

pub fn kind(expression: &pb::Expression) -> Result<&ExprType> {
    required(expression.expr_type.as_ref(), "an expression")
}

pub fn operand(expression: &Option<Box<pb::Expression>>) -> Result<&pb::Expression> {
    required(expression.as_deref(), "an operand")
}

impl Resolver<'_> {
    #[recursive::recursive]
    pub fn expression(&self, expression: &pb::Expression, names: Names) -> Result<Typed> {
        budget::check()?;
        nesting::flattened(self.expression_as_written(expression, names)?.with_short_name())
    }

    fn expression_as_written(&self, expression: &pb::Expression, names: Names) -> Result<Typed> {
        if let Some(keys @ [_, ..]) = names.keys
            && let Ok(value) =
                self.expression(expression, Names { outputs: &[], keys: Some(&[]), ..names })
            && is_made_of(&value.expr, keys)?
        {
            return Ok(value);
        }
        let child = |child: &Option<Box<pb::Expression>>| self.expression(operand(child)?, names);
        match kind(expression)? {
            ExprType::Literal(message) => {
                let (value, ty) = literal::from_proto(message)?;
                self.literal(value, ty)
            }
            ExprType::TypedLiteral(message) => {
                let ty = message.r#type.as_ref().map(Type::from_proto).transpose()?;
                let (value, ty) = text::typed_literal(&message.text, ty.as_ref(), self.settings)?;
                self.literal(value, ty)
            }
            ExprType::UnresolvedAttribute(attribute) => {
                let parts = names::split(&attribute.unparsed_identifier)?;
                self.attribute(&parts, attribute.plan_id, names)
            }
            ExprType::UnresolvedNamedLambdaVariable(variable) => {
                self.attribute(&variable.name_parts, None, names)
            }
            ExprType::UnresolvedFunction(call) if call.function_name == sql::WITH_OPERAND => {
                self.with_operand(&call.arguments, names)
            }
            ExprType::UnresolvedFunction(call) if call.function_name == sql::OPERAND => {
                required(self.operands.borrow().last(), "an operand").cloned()
            }
            ExprType::UnresolvedFunction(_)
            | ExprType::CallFunction(_)
            | ExprType::ModifiedCall(_)
            | ExprType::CommonInlineUserDefinedFunction(_) => self.plain_call(expression, names),
            ExprType::ExpressionString(text) => {
                self.parsed(&text.expression, |parsed| self.expression(parsed, names))
            }
            ExprType::Alias(alias) => {
                let value = child(&alias.expr)?;
                let name = format!("{} AS {}", value.name, alias.name.join(", "));
                Ok(value.named(name))
            }
            ExprType::Cast(message) => self.explicit_cast(message, child(&message.expr)?),
            ExprType::Window(window) => self.window(window, names),
            ExprType::UnresolvedExtractValue(message) => {
                let (whole, key) = (child(&message.child)?, child(&message.extraction)?);
                extract::part(whole, key.clone(), self.settings).or_else(|error| {
                    // Where an output has no such part, ORDER BY tries the column that it hides.
                    if names.outputs.is_empty() || names.keys.is_some() {
                        return Err(error);
                    }
                    let names = Names { outputs: &[], ..names };
                    let column = self.expression(operand(&message.child)?, names);
                    column.and_then(|whole| extract::part(whole, key, self.settings)).or(Err(error))
                })
            }
            ExprType::UpdateFields(update) => {
                let value = update.value_expression.is_some();
                let value = value.then(|| child(&update.value_expression)).transpose()?;
                let path = sql::parse_name(&update.field_name)?;
                extract::update(child(&update.struct_expression)?, &path, value, self.settings)
            }
            ExprType::SortOrder(order) => child(&order.child),
            ExprType::DirectShufflePartitionId(message) => child(&message.child),
            ExprType::UnresolvedStar(_)
            | ExprType::StarExcept(_)
            | ExprType::UnresolvedRegex(_) => {
                let message = "A `*` or a column pattern cannot be used in this place.";
                Err(Error::analysis("INVALID_USAGE_OF_STAR_OR_REGEX", message))
            }
            ExprType::LambdaFunction(_) => {
                let message = "Only a higher-order function takes a lambda as an argument.";
                let condition = "INVALID_LAMBDA_FUNCTION_CALL.NON_HIGHER_ORDER_FUNCTION";
                Err(Error::analysis(condition, message))
            }
            ExprType::NamedArgumentExpression(argument) => {
                let message = format!("This function has no named parameter `{}`.", argument.key);
                Err(Error::analysis("NAMED_PARAMETERS_NOT_SUPPORTED", message))
            }
            ExprType::Parameter(parameter) => self.parameter(parameter),
            ExprType::SubqueryExpression(message) => self.subquery(message, names),
            ExprType::TypedAggregateExpression(_) => Err(Error::unsupported("typed aggregators")),
            ExprType::MergeAction(_) => Err(Error::unsupported("MERGE")),
            ExprType::Extension(_) => Err(Error::unsupported("extension expressions")),
        }
    }

    /// Resolves an operand once, and then the expression that uses it for every row.
    fn with_operand(&self, arguments: &[pb::Expression], names: Names) -> Result<Typed> {
        let operand = self.expression(required(arguments.first(), "an operand")?, names)?;
        nesting::binding(operand, |operand| {
            self.operands.borrow_mut().push(operand);
            let body = required(arguments.get(1), "an operand");
            let body = body.and_then(|body| self.expression(body, names));
            self.operands.borrow_mut().pop();
            body
        })
    }

    /// Parses the text of an expression, and resolves it with `resolve`.
    fn parsed<T>(
        &self,
        text: &str,
        resolve: impl FnOnce(&pb::Expression) -> Result<T>,
    ) -> Result<T> {
        let parsed = sql::parse_expression(&self.substituted(text)?, self.settings.switches)?;
        self.add_references(parsed.subqueries);
        resolve(&parsed.expression)
    }

    pub fn literal(&self, value: impl Into<Value>, ty: Type) -> Result<Typed> {
        let value = value.into();
        let name = text::literal_name(&value, &ty, self.settings.zone)?;
        Ok(Typed::literal(value, ty)?.named(name))
    }

    /// Resolves the condition of a filter or a join, which raises `condition` if it is not boolean.
    pub fn predicate(&self, value: Typed, condition: &'static str) -> Result<Expr> {
        if value.ty != Type::Boolean {
            let (name, ty) = (&value.name, value.ty.sql());
            let message = format!("The condition \"{name}\" of type \"{ty}\" is not a boolean.");
            return Err(Error::analysis(condition, message));
        }
        Ok(value.expr)
    }

    pub fn sort_key(&self, order: &ex::SortOrder, names: Names) -> Result<SortKey> {
        SortKey::new(self.expression(operand(&order.child)?, names)?, order)
    }

    /// The value of an expression that must not depend on any row.
    pub fn constant(&self, value: &Typed, what: &str) -> Result<Value> {
        constant::evaluate(&value.expr)?.ok_or_else(|| {
            let message = format!("{what} must be a constant, but is \"{}\".", value.name);
            Error::analysis("DATATYPE_MISMATCH.NON_FOLDABLE_INPUT", message)
        })
    }

    fn explicit_cast(&self, message: &ex::Cast, value: Typed) -> Result<Typed> {
        let stated = match required(message.cast_to_type.as_ref(), "a cast's type")? {
            CastToType::Type(ty) => ty,
            CastToType::TypeStr(text) => &sql::parse_type(text, self.settings.switches)?,
        };
        if matches!(stated.kind, Some(Kind::Char(_) | Kind::VarChar(_))) {
            self.settings.switches.refuse(Switch::CharTypesKept, "a cast to CHAR or VARCHAR")?;
        }
        let ty = Type::from_proto(stated)?;
        let (keyword, mode) = match message.eval_mode() {
            EvalMode::Unspecified => ("CAST", Mode::of(self.settings)),
            EvalMode::Legacy => ("CAST", Mode::Legacy),
            EvalMode::Ansi => ("CAST", Mode::Ansi),
            EvalMode::Try => ("TRY_CAST", Mode::Try),
        };
        let name = match ty.is_nested() {
            true => value.name.clone(),
            false => format!("{keyword}({} AS {})", value.name, ty.sql()),
        };
        Ok(cast(value, &ty, mode, self.settings)?.named(name))
    }
}
