//! Calls of functions and operators.

use std::cell::Cell;

use datafusion::logical_expr::Expr;
use itertools::Itertools;
use rand::Rng;
use sparkgres_proto as pb;
use sparkgres_proto::expression::{ExprType, LambdaFunction};

use super::{Names, kind, named_arguments, operand};
use crate::error::{Error, Result};
use crate::functions::{self, Call, Kind, Lambda};
use crate::plan::frame::substitute;
use crate::plan::resolver::{Resolver, required};
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::{nesting, padding};

/// Functions whose result shows the names of their arguments, so that an alias counts.
const NAMING: &[&str] = &["struct", "arrays_zip"];

/// The three messages that call a function, in one form.
struct Parts<'a> {
    name: String,
    arguments: &'a [pb::Expression],
    distinct: bool,
    modifiers: Option<&'a pb::ModifiedCall>,
}

fn parts(expression: &pb::Expression) -> Result<Parts<'_>> {
    let (function, modifiers) = match kind(expression)? {
        ExprType::UnresolvedFunction(function) => (function, None),
        ExprType::ModifiedCall(call) => (required(call.call.as_ref(), "a call")?, Some(&**call)),
        ExprType::CallFunction(call) => {
            let name = call.function_name.to_lowercase();
            return Ok(Parts {
                name,
                arguments: &call.arguments,
                distinct: false,
                modifiers: None,
            });
        }
        _ => {
            let message = "Only an aggregate or window function can be computed over a window.";
            return Err(Error::analysis("UNSUPPORTED_EXPR_FOR_WINDOW", message));
        }
    };
    let name = function.function_name.to_lowercase();
    Ok(Parts { name, arguments: &function.arguments, distinct: function.is_distinct, modifiers })
}

/// Whether it is SQL's `(a, b)`.
fn is_row(expression: &pb::Expression) -> bool {
    matches!(kind(expression), Ok(ExprType::UnresolvedFunction(function))
        if function.is_internal() && function.function_name == "struct")
}

/// A key that is given without `lit` or quotes is taken for the name of a column.
fn hide_key(function: &str, error: Error) -> Error {
    const SHORTEST_QUOTED_KEY: usize = 18;
    let unknown = error.parameters().iter().find(|(name, _)| *name == "objectName");
    match unknown.map(|(_, name)| name.clone()) {
        Some(name) if function.contains("aes_") && name.len() >= SHORTEST_QUOTED_KEY => {
            let advice = "The name is not shown, since it may be a key. Give a key with `lit`.";
            error.hiding(&name).map_message(|message| format!("{message} {advice}"))
        }
        _ => error,
    }
}

impl Resolver<'_> {
    /// The kind of function that the expression calls, if it calls a known one.
    pub(super) fn function_kind(&self, expression: &pb::Expression) -> Option<Kind> {
        if let ExprType::CommonInlineUserDefinedFunction(own) = kind(expression).ok()? {
            return self.python_kind(own);
        }
        let name = parts(expression).ok()?.name;
        match self.session.registry.functions.get(&name) {
            Some(registered) => self.python_kind(&registered),
            None => Some(functions::find(&name).ok()?.kind),
        }
    }

    /// `None` unless the expression calls a Python function, given whole or by its registered name.
    pub(super) fn call_of_python(
        &self,
        expression: &pb::Expression,
        names: Names,
        is_over_window: bool,
    ) -> Result<Option<Typed>> {
        if let ExprType::CommonInlineUserDefinedFunction(own) = kind(expression)? {
            return self.python_call(own, &own.arguments, names, is_over_window).map(Some);
        }
        let Parts { name, arguments, distinct, modifiers } = parts(expression)?;
        let Some(function) = self.session.registry.functions.get(&name) else { return Ok(None) };
        if distinct || modifiers.is_some() {
            let message =
                format!("The Python function `{name}` takes no DISTINCT or other clause.");
            let condition = "INVALID_SQL_SYNTAX.FUNCTION_WITH_UNSUPPORTED_SYNTAX";
            return Err(Error::analysis(condition, message));
        }
        self.python_call(&function, arguments, names, is_over_window).map(Some)
    }

    /// A call that stands neither under OVER nor alone in a select list.
    pub(super) fn plain_call(&self, expression: &pb::Expression, names: Names) -> Result<Typed> {
        let kind = self.function_kind(expression);
        // An aggregate's arguments belong to the input, whatever the outputs are called.
        let names = if kind == Some(Kind::Aggregate) {
            Names { outputs: &[], keys: None, ..names }
        } else {
            names
        };
        let value = self.call(expression, names)?;
        match kind {
            Some(Kind::Window) => {
                let message =
                    format!("Window function \"{}\" requires an OVER clause.", value.name);
                Err(Error::analysis("WINDOW_FUNCTION_WITHOUT_OVER_CLAUSE", message))
            }
            Some(Kind::Generator { .. }) => {
                let message =
                    format!("The generator \"{}\" must stand alone in a select.", value.name);
                Err(Error::analysis("UNSUPPORTED_GENERATOR.NESTED_IN_EXPRESSIONS", message))
            }
            Some(Kind::Aggregate) => {
                Ok(Typed { expr: self.lift_outer_aggregates(value.expr)?, ..value })
            }
            _ => Ok(value),
        }
    }

    pub(super) fn call(&self, expression: &pb::Expression, names: Names) -> Result<Typed> {
        if let Some(value) = self.call_of_python(expression, names, false)? {
            return Ok(value);
        }
        let Parts { name, arguments, distinct, modifiers } = parts(expression)?;
        let function = functions::find(&name)?;
        self.job.profile.iter().for_each(|profile| profile.note_call(&name));
        let arguments = &*named_arguments::in_order(&name, arguments)?;
        let is_lambda = |message: &_| matches!(kind(message), Ok(ExprType::LambdaFunction(_)));
        let unbound = Cell::new(arguments.iter().filter(|message| is_lambda(message)).count());
        let bind = |index: usize, parameters: &[(Type, bool)]| match arguments.get(index).map(kind)
        {
            Some(Ok(ExprType::LambdaFunction(lambda))) => {
                unbound.set(unbound.get().saturating_sub(1));
                self.lambda(lambda, parameters, names).map(Some)
            }
            _ => Ok(None),
        };
        // `count(*)` counts rows, but `count(DISTINCT *)` needs the columns.
        let reader = if distinct && name == "count" { "count_distinct" } else { &name };
        let mut values =
            self.arguments(reader, arguments, names).map_err(|e| hide_key(&name, e))?;
        self.shift_seed(&name, &mut values)?;
        padding::pad(&name, &mut values, |expr| self.char_width(expr, names.frame))?;
        self.add_function_options(&name, &mut values)?;
        let settings = Settings { seed: self.seeds.borrow_mut().random(), ..*self.settings };
        let sizes: Vec<_> = values.iter().map(|value| nesting::size(&value.expr)).collect();
        let mut call = Call::new(&name, values, &settings);
        call.distinct = distinct;
        call.bind_lambda = Some(&bind);
        let mut filter = None;
        if let Some(modifiers) = modifiers {
            call.ignore_nulls = modifiers.ignore_nulls;
            for order in &modifiers.within_group {
                let key = self.sort_key(order, names)?;
                call.within_group.push((key.value, key.ascending, key.nulls_first));
            }
            filter = modifiers.filter.as_ref().map(|f| self.expression(f, names)).transpose()?;
        }
        if function.kind != Kind::Aggregate && (distinct || filter.is_some()) {
            let message = format!("The function `{name}` does not support DISTINCT or FILTER.");
            let condition = "INVALID_SQL_SYNTAX.FUNCTION_WITH_UNSUPPORTED_SYNTAX";
            return Err(Error::analysis(condition, message));
        }
        let members = is_row(expression).then(|| call.args.iter().map(|arg| arg.name.clone()));
        let members: Option<Vec<_>> = members.map(Iterator::collect);
        let value = nesting::without_copies(function.apply(call)?, &sizes)?;
        let mut value = self.in_current_namespace(&name, value);
        if unbound.get() > 0 {
            let message = format!("The function `{name}` takes no lambda in this place.");
            let condition = "INVALID_LAMBDA_FUNCTION_CALL.NON_HIGHER_ORDER_FUNCTION";
            return Err(Error::analysis(condition, message));
        }
        if let (Some(members), Type::Struct(fields)) = (members, &value.ty) {
            let pairs = fields.iter().zip(&members).flat_map(|(field, own)| [&field.name, own]);
            value.name = format!("named_struct({})", pairs.format(", "));
        }
        if distinct || filter.is_some() {
            self.restrict(value, distinct, filter)
        } else {
            Ok(value)
        }
    }

    pub(in crate::plan) fn arguments(
        &self,
        name: &str,
        messages: &[pb::Expression],
        names: Names,
    ) -> Result<Vec<Typed>> {
        let mut values = Vec::with_capacity(messages.len());
        for message in messages {
            match kind(message)? {
                ExprType::LambdaFunction(_) => values.push(self.literal(Value::Null, Type::Null)?),
                ExprType::ExpressionString(text)
                    if messages.len() == 1 && text.expression.trim() == "*" =>
                {
                    let star = |star: &pb::Expression| {
                        self.arguments(name, std::slice::from_ref(star), names)
                    };
                    values = self.parsed(&text.expression, star)?;
                }
                ExprType::UnresolvedStar(star)
                    if name == "count" && star.unparsed_target.is_none() && messages.len() == 1 =>
                {
                    values.push(self.literal(1, Type::Int)?);
                }
                ExprType::UnresolvedStar(_) | ExprType::StarExcept(_) => {
                    let named = |value: Typed| match NAMING.contains(&name) {
                        true => Typed { expr: value.expr.alias(&value.name), ..value },
                        false => value,
                    };
                    values.extend(self.item(message, names)?.into_iter().map(|i| named(i.value)));
                }
                _ if NAMING.contains(&name) => values.push(self.named_argument(message, names)?),
                _ => values.push(self.expression(message, names)?),
            }
        }
        Ok(values)
    }

    /// An alias reaches the function as an `Expr::Alias`, and so does a column's own name.
    fn named_argument(&self, message: &pb::Expression, names: Names) -> Result<Typed> {
        let name = match kind(message)? {
            ExprType::ExpressionString(text) => {
                return self.parsed(&text.expression, |parsed| self.named_argument(parsed, names));
            }
            ExprType::Alias(alias) => alias.name.last().cloned(),
            ExprType::UnresolvedAttribute(a) => super::names::split(&a.unparsed_identifier)?.pop(),
            _ => None,
        };
        let value = self.expression(message, names)?;
        Ok(match name {
            Some(name) => Typed { expr: value.expr.alias(name), ..value },
            None => value,
        })
    }

    /// Applies DISTINCT and FILTER to the aggregates that compute a value.
    pub fn restrict(&self, value: Typed, distinct: bool, filter: Option<Typed>) -> Result<Typed> {
        let name = match &filter {
            Some(filter) => format!("{} FILTER (WHERE {})", value.name, filter.name),
            None => value.name.clone(),
        };
        let condition = "INVALID_AGGREGATE_FILTER.NOT_BOOLEAN";
        let filter = filter.map(|filter| self.predicate(filter, condition)).transpose()?;
        let expr = restrict(value.expr, distinct, filter)?;
        Ok(Typed { expr, name, ..value })
    }

    fn lambda(
        &self,
        lambda: &LambdaFunction,
        offered: &[(Type, bool)],
        names: Names,
    ) -> Result<Lambda> {
        if lambda.arguments.len() > offered.len() {
            let (declared, offered) = (lambda.arguments.len(), offered.len());
            let message = format!("The lambda has {declared} parameters, but gets {offered}.");
            return Err(Error::analysis("INVALID_LAMBDA_FUNCTION_CALL.NUM_ARGS_MISMATCH", message));
        }
        let (mut variables, mut parameters) = (names.variables.to_vec(), Vec::new());
        for (declared, (ty, nullable)) in lambda.arguments.iter().zip(offered) {
            // The id depends only on how deep the lambda is, so equal lambdas resolve equal.
            let id = format!("{}{}", super::names::LAMBDA, variables.len());
            let name = declared.name_parts.join(".");
            for hidden in variables.iter_mut().filter(|v| self.settings.same_name(&v.name, &name)) {
                hidden.name.clear();
            }
            let column = datafusion::logical_expr::ident(&id);
            variables.push(Typed::new(column, ty.clone(), *nullable).named(name));
            parameters.push(id);
        }
        let names = Names { variables: &variables, ..names };
        Ok(Lambda { parameters, body: self.expression(operand(&lambda.function)?, names)? })
    }
}

pub fn restrict(expr: Expr, distinct: bool, filter: Option<Expr>) -> Result<Expr> {
    substitute(expr, |node| {
        let Expr::AggregateFunction(aggregate) = node else { return Ok(None) };
        let mut aggregate = aggregate.clone();
        let filters = aggregate.params.filter.take().map(|own| *own).into_iter();
        aggregate.params.filter = filters.chain(filter.clone()).reduce(Expr::and).map(Box::new);
        aggregate.params.distinct |= distinct;
        Ok(Some(Expr::AggregateFunction(aggregate)))
    })
}
