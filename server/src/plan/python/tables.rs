//! Python table functions: over constants, over a TABLE argument, or for each row of a lateral join.

use std::sync::Arc;

use datafusion::logical_expr::JoinType;
use itertools::Itertools;
use serde::Deserialize;
use serde_json::json;
use sparkgres_proto as pb;
use sparkgres_proto::common_inline_user_defined_table_function::Function as Language;
use sparkgres_proto::expression::ExprType;
use sparkgres_proto::relation::RelType;
use sparkgres_proto::subquery_expression::{SubqueryType, TableArgOptions};

use super::call::{check_keywords, keyword_of};
use super::stream::apply;
use super::{Code, in_analysis, row_type, types};
use crate::error::{Error, Result};
use crate::plan::expression::{Item, Names, SortKey, kind};
use crate::plan::frame::{Column, Frame};
use crate::plan::relation::{self, join_type};
use crate::plan::resolver::{Resolver, required};
use crate::python::Input;
use crate::spark::constant;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{self, Value};

type Definition = pb::CommonInlineUserDefinedTableFunction;

/// How the rows of a TABLE argument are to arrive.
#[derive(Default)]
struct Arrangement {
    keys: Option<Vec<Typed>>,
    order: Vec<SortKey>,
}

/// What a function's `analyze` method says. The texts are expressions over the TABLE argument.
#[derive(Deserialize)]
struct Analysis {
    schema: String,
    is_single: bool,
    keys: Vec<String>,
    /// With whether it ascends, and whether NULLs come first.
    order: Vec<(String, bool, bool)>,
    /// With its alias, or an empty one.
    select: Vec<(String, String)>,
}

fn table_argument(argument: &pb::Expression) -> Option<&pb::SubqueryExpression> {
    let ExprType::SubqueryExpression(own) = kind(argument).ok()? else { return None };
    Some(own).filter(|own| own.subquery_type() == SubqueryType::TableArg)
}

impl Resolver<'_> {
    pub fn python_table(
        &self,
        function: &Definition,
        arguments: &[pb::Expression],
    ) -> Result<Frame> {
        self.table_call(function, arguments, None)
    }

    /// `None` unless the right side is a Python function, perhaps with an alias.
    pub fn lateral_python_table(
        &self,
        message: &pb::LateralJoin,
        left: &Frame,
    ) -> Result<Option<Frame>> {
        let (mut right, mut alias, mut names) = (message.right.as_deref(), None, None);
        let (function, arguments) = loop {
            match relation::kind(required(right, "a join")?)? {
                RelType::SubqueryAlias(own) => {
                    (right, alias) = (own.input.as_deref(), alias.or(Some(&own.alias)));
                }
                RelType::ToDf(own) => {
                    (right, names) = (own.input.as_deref(), names.or(Some(&own.column_names)));
                }
                RelType::CommonInlineUserDefinedTableFunction(own) => {
                    break (Arc::new(own.clone()), &own.arguments);
                }
                RelType::UnresolvedTableValuedFunction(call) => {
                    let Some(own) = self.session.registry.tables.get(&call.function_name) else {
                        return Ok(None);
                    };
                    break (own, &call.arguments);
                }
                _ => return Ok(None),
            }
        };
        let has_table = |it| keyword_of(it).is_ok_and(|(_, it)| table_argument(it).is_some());
        let kind = join_type(message.join_type());
        if arguments.iter().any(has_table) || !matches!(kind, JoinType::Inner | JoinType::Left) {
            return Ok(None);
        }
        let pads = kind == JoinType::Left;
        let mut added = self.table_call(&function, arguments, Some((left, pads)))?;
        if let Some(names) = names {
            added = self.rename_keeping_plan(added, names)?;
        }
        for column in &mut added.columns {
            column.qualifier = alias.into_iter().cloned().collect();
            column.field.nullable |= pads;
        }
        let columns = [left.columns.clone(), added.columns].concat();
        let frame = Frame { plan: added.plan, columns, ..left.clone() };
        match self.join_condition(message.join_condition.as_ref(), &frame)? {
            Some(condition) if constant::evaluate(&condition)? == Some(true.into()) => {
                Ok(Some(frame))
            }
            Some(_) if pads => {
                Err(Error::unsupported("a condition on a left join with a Python table function"))
            }
            Some(condition) => self.filter_rows(frame, condition).map(Some),
            None => Ok(Some(frame)),
        }
    }

    fn rename_keeping_plan(&self, mut frame: Frame, names: &[String]) -> Result<Frame> {
        // This checks their number.
        self.rename(frame.clone(), names)?;
        frame.columns.iter_mut().zip(names).for_each(|(it, name)| it.field.name = name.clone());
        Ok(frame)
    }

    /// With a `lateral` side, the plan keeps its columns. It comes with whether a row that gives
    /// nothing is kept.
    fn table_call(
        &self,
        function: &Definition,
        arguments: &[pb::Expression],
        lateral: Option<(&Frame, bool)>,
    ) -> Result<Frame> {
        let Language::PythonUdtf(own) = required(function.function.as_ref(), "a function")?;
        let (name, version) = (function.function_name.clone(), own.python_ver.clone());
        let mut code = Code { name, version, pickles: vec![own.command.clone()] };
        let (keywords, arguments): (Vec<_>, Vec<_>) =
            arguments.iter().map(keyword_of).try_collect::<_, Vec<_>, _>()?.into_iter().unzip();
        check_keywords(&code.name, &keywords)?;
        let tables =
            arguments.iter().enumerate().filter_map(|(at, it)| Some((at, table_argument(it)?)));
        let table = tables.at_most_one().map_err(|_| {
            let message = "A table function takes at most one TABLE argument.";
            Error::analysis("TABLE_VALUED_FUNCTION_TOO_MANY_TABLE_ARGUMENTS", message)
        })?;
        let unit = Frame::unit();
        let outer = lateral.map_or(&unit, |(left, _)| left);
        let (mut frame, mut arrangement) = (outer.clone(), Arrangement::default());
        if let Some((_, table)) = table {
            frame = self.relation(&*self.referenced(table.plan_id)?)?;
            arrangement = self.arrangement(table.table_arg_options.as_ref(), &frame)?;
        }
        let mut row = frame.columns.iter().map(Item::from).collect_vec();
        let argument = |it: &&pb::Expression| match table_argument(it) {
            Some(_) => self.whole_row(&row),
            None => self.expression(it, Names::of(outer)),
        };
        let mut args: Vec<_> = arguments.iter().map(argument).try_collect()?;
        let position = table.map(|(at, _)| at);
        let mut details = json!({ "kind": own.eval_type, "keywords": keywords, "table": position });
        let ty = match &own.return_type {
            Some(ty) => self.declared_type(ty)?,
            None => {
                let analysis = self.analyze_table_call(&mut code, details.clone(), &args)?;
                self.rearrange(&analysis, &frame, &mut arrangement, &mut row)?;
                if let Some(position) = position {
                    args[position] = self.whole_row(&row)?;
                }
                Type::from_json(&analysis.schema)?
            }
        };
        let (fields, inputs) = (row_type(ty)?, argument_fields(&args));
        (details["is_grouped"], details["is_lateral"]) =
            (arrangement.keys.is_some().into(), lateral.is_some().into());
        (details["pads"], details["schema"]) =
            (lateral.is_some_and(|it| it.1).into(), Type::record(fields.clone()).to_json());
        let task = self.python_task(&code, details, &inputs, types(&fields))?;

        let own_columns = frame.columns.iter().chain(&frame.hidden).map(Item::from).collect_vec();
        let kept = own_columns.len();
        let mut frame =
            self.select(frame, own_columns.into_iter().chain(args.into_iter().map(Item::from)))?;
        let mut keys = None;
        if let Some(wanted) = arrangement.keys {
            let (grouped, columns) = self.in_groups(frame, wanted, arrangement.order)?;
            (frame, keys) = (grouped, Some(columns));
        }
        let sent: Vec<Column> = frame.columns[kept..].to_vec();
        let (stream, columns) = self.stream(&code.name, task, &sent, fields);
        let stream = stream.grouped(keys.as_deref());
        apply(frame, (if lateral.is_some() { stream.carrying() } else { stream }, columns))
    }

    fn whole_row(&self, items: &[Item]) -> Result<Typed> {
        let named = |it: &Item| Typed {
            expr: it.value.expr.clone().alias(&it.value.name),
            ..it.value.clone()
        };
        self.invoke("struct", items.iter().map(named).collect_vec())
    }

    fn arrangement(&self, options: Option<&TableArgOptions>, frame: &Frame) -> Result<Arrangement> {
        let Some(options) = options else { return Ok(Arrangement::default()) };
        let names = Names::of(frame);
        let keys: Vec<_> =
            options.partition_spec.iter().map(|it| self.expression(it, names)).try_collect()?;
        let order = options.order_spec.iter().map(|it| self.sort_key(it, names)).try_collect()?;
        let is_grouped = options.with_single_partition() || !keys.is_empty();
        Ok(Arrangement { keys: is_grouped.then_some(keys), order })
    }

    /// Runs the class's `analyze`, and adds its result to the code.
    fn analyze_table_call(
        &self,
        code: &mut Code,
        mut details: serde_json::Value,
        args: &[Typed],
    ) -> Result<Analysis> {
        let constants: Vec<_> =
            args.iter().map(|arg| constant::evaluate(&arg.expr)).try_collect()?;
        (details["kind"], details["constants"]) =
            ("analyze".into(), constants.iter().map(Option::is_some).collect());
        let columns = args.iter().zip(constants);
        let columns = columns.map(|(arg, it)| value::build(&arg.ty, [&it.unwrap_or(Value::Null)]));
        let input = Input { columns: columns.try_collect()?, rows: 1 };
        let task = self.python_task(code, details, &argument_fields(args), Vec::new())?;
        let (answer, pickles) = self.wait(task.ask(Some(input))).map_err(|error| {
            let condition = "TABLE_VALUED_FUNCTION_FAILED_TO_ANALYZE_IN_PYTHON";
            in_analysis(
                error,
                condition,
                "Failed to analyze the Python user defined table function",
            )
        })?;
        code.pickles.extend(pickles);
        serde_json::from_value(answer).map_err(|error| Error::internal(error.to_string()))
    }

    fn rearrange(
        &self,
        analysis: &Analysis,
        frame: &Frame,
        arrangement: &mut Arrangement,
        row: &mut Vec<Item>,
    ) -> Result<()> {
        let resolve = |text: &String| {
            let text = pb::expression::ExpressionString { expression: text.clone() };
            let text = pb::Expression { expr_type: Some(ExprType::ExpressionString(text)) };
            self.expression(&text, Names::of(frame))
        };
        if analysis.is_single || !analysis.keys.is_empty() {
            if arrangement.keys.is_some() {
                let message =
                    "The table function's `analyze` asks for partitions, and so does its call.";
                let condition = "TABLE_VALUED_FUNCTION_REQUIRED_METADATA_INCOMPATIBLE_WITH_CALL";
                return Err(Error::analysis(condition, message));
            }
            arrangement.keys = Some(analysis.keys.iter().map(resolve).try_collect()?);
            for (text, ascending, nulls_first) in &analysis.order {
                let key = SortKey::new(resolve(text)?, &Default::default())?;
                arrangement.order.push(SortKey {
                    ascending: *ascending,
                    nulls_first: *nulls_first,
                    ..key
                });
            }
        } else if !analysis.order.is_empty() {
            let message =
                "The table function's `analyze` asks for an order, but for no partitions.";
            return Err(Error::analysis(
                "TABLE_VALUED_FUNCTION_REQUIRED_METADATA_INVALID",
                message,
            ));
        }
        if !analysis.select.is_empty() {
            row.clear();
        }
        for (text, alias) in &analysis.select {
            let item = Item::from(resolve(text)?);
            row.push(if alias.is_empty() { item } else { item.renamed(alias) });
        }
        Ok(())
    }
}

fn argument_fields(args: &[Typed]) -> Vec<Field> {
    args.iter()
        .zip(0..)
        .map(|(arg, at)| Field::new(format!("_{at}"), arg.ty.clone(), true))
        .collect()
}
