//! The relations that only SQL text makes: SELECT blocks, VALUES, LATERAL VIEW and LIMIT.

use datafusion::logical_expr::Expr;
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;
use sparkgres_proto::expression::literal::LiteralType;

use super::aggregate::{Grouping, is_aggregate};
use super::block::{Block, is_window};
use super::order::{NOT_BOOLEAN, row_count};
use crate::error::{Error, Result};
use crate::functions;
use crate::plan::expression::{self, Item, Names, SortKey, operand};
use crate::plan::frame::{Frame, contains};
use crate::plan::resolver::{Resolver, required};
use crate::spark::switch::Switch;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::{coercion, constant};

impl Resolver<'_> {
    pub(super) fn select_block(&self, message: &pb::Select) -> Result<Frame> {
        let mut frame =
            if message.from.is_some() { self.input(&message.from)? } else { Frame::unit() };
        if let Some(condition) = &message.condition {
            let condition = self.expression(condition, Names::of(&frame))?;
            frame = self.keep(frame, condition)?;
        }
        let variables = &self.grouped_windows(message, &frame)?;
        let items = self.items(&message.items, Names { variables, ..Names::of(&frame) })?;
        let outputs = items.iter().map(|item| item.value.clone()).collect_vec();
        // WHERE, GROUP BY and QUALIFY prefer the input's names, and HAVING and ORDER BY the output's.
        let input_first = Names { aliases: &outputs, ..Names::of(&frame) };
        let grouping =
            message.grouping.as_ref().map(|g| self.grouping(g, input_first)).transpose()?;
        let input_first = Names { variables, ..input_first };
        let output_first = Names { outputs: &outputs, ..input_first };
        let having = |clause| self.having(clause, grouping.as_ref(), output_first);
        let mut having = message.having.as_ref().map(having).transpose()?;
        let qualify = |clause| self.predicate(self.expression(clause, input_first)?, NOT_BOOLEAN);
        let mut qualify = message.qualify.as_ref().map(qualify).transpose()?;
        // It then filters the finished rows, as QUALIFY does.
        if grouping.is_none() && self.settings.switches.has(Switch::HavingAsWhere) {
            qualify = having.take().into_iter().chain(qualify).reduce(|a, b| a.and(b));
        }
        let order = self.order_by(message, output_first)?;
        let grouping = grouping.or_else(|| having.is_some().then(Grouping::default));
        let (distinct, within_partitions) = (message.distinct, !message.is_global_order);
        self.block(
            frame,
            Block { items, grouping, having, qualify, distinct, order, within_partitions },
        )
    }

    fn having(
        &self,
        clause: &pb::Expression,
        grouping: Option<&Grouping>,
        names: Names,
    ) -> Result<Expr> {
        let hides_column = |output: &Typed| {
            let mut columns = names.frame.columns.iter();
            columns.any(|column| {
                self.settings.same_name(&column.field.name, &output.name)
                    && column.expr() != output.expr
            })
        };
        let keys = grouping.filter(|_| names.outputs.iter().any(hides_column));
        let keys = Some(keys.map(Grouping::keys).unwrap_or_default());
        let condition = self.expression(clause, Names { keys, ..names })?;
        Ok(self.cast(condition, &Type::Boolean)?.expr)
    }

    fn grouping(&self, message: &pb::select::Grouping, names: Names) -> Result<Grouping> {
        let switches = self.settings.switches;
        if matches!(&message.sets[..], [only] if only.grouping_set.is_empty()) {
            switches.refuse(Switch::NoGrandTotalOfNothing, "GROUPING SETS (())")?;
        }
        let has_ordinals = !switches.has(Switch::NoGroupByOrdinal);
        // Of several aliases with one name, the first counts.
        let spelling = |alias: &&Typed| match self.settings.case_sensitive {
            true => alias.name.clone(),
            false => alias.name.to_lowercase(),
        };
        let aliases = &names.aliases.iter().unique_by(spelling).cloned().collect_vec();
        let key = |key: &pb::Expression| match ordinal(key).filter(|_| has_ordinals) {
            Some(position) => match at(names.aliases, position, "GROUP_BY_POS_OUT_OF_RANGE")? {
                item if contains(&item.expr, is_aggregate) => {
                    let message =
                        format!("GROUP BY {position} refers to the aggregate {}.", item.name);
                    Err(Error::analysis("GROUP_BY_POS_AGGREGATE", message))
                }
                item => Ok(item),
            },
            None if switches.has(Switch::NoGroupByAliases) => {
                self.expression(key, Names { aliases: &[], ..names })
            }
            None => self.expression(key, Names { aliases, ..names }),
        };
        if let [only] = &message.keys[..]
            && self.means_all(only, names)
        {
            let plain =
                |item: &&Typed| !contains(&item.expr, |node| is_aggregate(node) || is_window(node));
            return Ok(Grouping::by(names.aliases.iter().filter(plain).cloned()));
        }
        let mut grouping = Grouping::by(message.keys.iter().map(key).collect::<Result<Vec<_>>>()?);
        for set in &message.sets {
            grouping.add_set(set.grouping_set.iter().map(key).try_collect()?);
        }
        Ok(grouping)
    }

    fn order_by(&self, message: &pb::Select, names: Names) -> Result<Vec<SortKey>> {
        let (mut keys, has_ordinals) =
            (Vec::new(), !self.settings.switches.has(Switch::NoOrderByOrdinal));
        for order in &message.order {
            let key = operand(&order.child)?;
            let values = match ordinal(key).filter(|_| has_ordinals) {
                Some(position) => vec![at(names.outputs, position, "ORDER_BY_POS_OUT_OF_RANGE")?],
                None if message.order.len() == 1 && self.means_all(key, names) => {
                    names.outputs.to_vec()
                }
                None => vec![self.expression(key, names)?],
            };
            for value in values {
                keys.push(SortKey::new(value, order)?);
            }
        }
        Ok(keys)
    }

    /// Whether the key is the word ALL, and this query has no column of that name.
    fn means_all(&self, key: &pb::Expression, names: Names) -> bool {
        let columns = names.frame.columns.iter().map(|column| &column.field.name);
        let mut known = columns.chain(names.aliases.iter().map(|alias| &alias.name));
        matches!(&key.expr_type, Some(ExprType::UnresolvedAttribute(name))
            if name.unparsed_identifier.eq_ignore_ascii_case("all") && !known.any(|own| self.settings.same_name(own, &name.unparsed_identifier)))
    }

    pub(super) fn inline_table(&self, message: &pb::InlineTable) -> Result<Frame> {
        let invalid = |condition, message: String| Err(Error::analysis(condition, message));
        let unit = Frame::unit();
        let row = |row: &pb::inline_table::Row| -> Result<Vec<Item>> {
            let cells = row.cells.iter().map(|cell| self.expression(cell, Names::of(&unit)));
            cells.map_ok(Item::from).collect()
        };
        let rows: Vec<_> = message.rows.iter().map(row).try_collect()?;
        let Ok(width) = rows.iter().map(Vec::len).all_equal_value() else {
            let message = "The rows of VALUES differ in their number of columns.";
            return invalid("INVALID_INLINE_TABLE.NUM_COLUMNS_MISMATCH", message.into());
        };
        let mut fields = Vec::new();
        for index in 0..width {
            let cells = || rows.iter().map(|row| &row[index].value);
            let name = format!("col{}", index + 1);
            let Some(ty) = coercion::widest(cells().map(|cell| &cell.ty), self.settings) else {
                let message = format!("The column `{name}` of VALUES holds incompatible types.");
                return invalid("INVALID_INLINE_TABLE.INCOMPATIBLE_TYPES_IN_INLINE_TABLE", message);
            };
            fields.push(Field::new(name, ty, cells().any(|cell| cell.nullable)));
        }
        let value = |(cell, field): (Item, &Field)| {
            let cell = self.cast(cell.value, &field.ty)?;
            constant::evaluate(&cell.expr)?.ok_or_else(|| {
                let message = format!("VALUES cannot evaluate \"{}\".", cell.name);
                Error::analysis(
                    "INVALID_INLINE_TABLE.CANNOT_EVALUATE_EXPRESSION_IN_INLINE_TABLE",
                    message,
                )
            })
        };
        let rows = rows.into_iter().map(|row| row.into_iter().zip(&fields).map(value).collect());
        let rows: Vec<_> = rows.collect::<Result<_>>()?;
        self.rows(fields, &rows)
    }

    pub(super) fn lateral_view(&self, message: &pb::LateralView) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let call = required(message.generator.as_ref(), "a generator")?;
        let mut added = self.generator(call, message.outer, Names::of(&frame))?;
        if !message.columns.is_empty() {
            added = expression::rename_all(added, &message.columns)?;
        }
        let own = frame.columns.len();
        let items = frame.columns.iter().map(Item::from).chain(added).collect_vec();
        let mut frame = self.select(frame, items)?;
        for column in &mut frame.columns[own..] {
            column.qualifier = message.alias.iter().cloned().collect();
        }
        Ok(frame)
    }

    pub(super) fn slice(&self, message: &pb::Slice) -> Result<Frame> {
        let count = |clause: &str, count: &Option<pb::Expression>| {
            let Some(count) = count else { return Ok(None) };
            let count = self.expression(count, Names::of(&Frame::unit()))?;
            let condition = match constant::evaluate(&count.expr)? {
                Some(Value::Int(rows)) if count.ty.is_integral() => {
                    return row_count(clause, rows).map(Some);
                }
                Some(Value::Null) => "INVALID_LIMIT_LIKE_EXPRESSION.IS_NULL",
                Some(_) => "INVALID_LIMIT_LIKE_EXPRESSION.DATA_TYPE",
                None => "INVALID_LIMIT_LIKE_EXPRESSION.IS_UNFOLDABLE",
            };
            let message =
                format!("The {clause} must be a constant integer, but is \"{}\".", count.name);
            Err(Error::analysis(condition, message))
        };
        let offset = count("offset", &message.offset)?.unwrap_or(0);
        let limit = count("limit", &message.limit)?;
        let wanted = limit.map(|rows| rows.saturating_add(offset) as usize);
        self.first_rows(wanted, || self.input(&message.input))?.slice(offset, limit)
    }

    /// A function in FROM, or `spark.tvf`.
    pub(super) fn table_function(
        &self,
        message: &pb::UnresolvedTableValuedFunction,
    ) -> Result<Frame> {
        let unit = Frame::unit();
        if let Some(function) = self.session.registry.tables.get(&message.function_name) {
            return self.python_table(&function, &message.arguments);
        }
        if message.function_name.eq_ignore_ascii_case("range") {
            return self.range_function(&message.arguments, Names::of(&unit));
        }
        if message.function_name.eq_ignore_ascii_case("sql_keywords") {
            return self.keywords(message.arguments.len());
        }
        let call = ExprType::CallFunction(pb::CallFunction {
            function_name: message.function_name.clone(),
            arguments: message.arguments.clone(),
        });
        let items =
            self.generator(&pb::Expression { expr_type: Some(call) }, false, Names::of(&unit));
        let function = functions::find(&message.function_name.to_lowercase());
        let is_generator = function
            .is_ok_and(|function| matches!(function.kind, functions::Kind::Generator { .. }));
        let items = items.map_err(|error| match error.condition() {
            Some("UNRESOLVED_ROUTINE" | "UNSUPPORTED_GENERATOR.NOT_GENERATOR") if !is_generator => {
                let message =
                    format!("`{}` is not a table-valued function.", message.function_name);
                Error::analysis("UNRESOLVABLE_TABLE_VALUED_FUNCTION", message)
            }
            _ => error,
        })?;
        self.select(unit, items)
    }

    fn range_function(&self, arguments: &[pb::Expression], names: Names) -> Result<Frame> {
        let number = |argument| {
            let value = self.cast(self.expression(argument, names)?, &Type::Long)?;
            match self.constant(&value, "An argument of range")? {
                Value::Int(number) => Ok(number),
                _ => Err(Error::invalid("An argument of range cannot be NULL.")),
            }
        };
        let numbers: Vec<_> = arguments.iter().map(number).try_collect()?;
        let (start, end, step, parts) = match numbers[..] {
            [end] => (0, end, 1, 1),
            [start, end] => (start, end, 1, 1),
            [start, end, step] => (start, end, step, 1),
            [start, end, step, parts] => (start, end, step, parts.try_into().unwrap_or(0)),
            _ => {
                let message = "The `range` requires 1 to 4 parameters.";
                return Err(Error::analysis("WRONG_NUM_ARGS.WITHOUT_SUGGESTION", message));
            }
        };
        self.range(&pb::Range { start: Some(start), end, step, num_partitions: Some(parts) })
    }
}

pub fn ordinal(key: &pb::Expression) -> Option<i32> {
    match key.expr_type.as_ref()? {
        ExprType::Literal(pb::expression::Literal {
            literal_type: Some(LiteralType::Integer(n)),
            ..
        }) => Some(*n),
        _ => None,
    }
}

pub fn at(items: &[Typed], position: i32, condition: &'static str) -> Result<Typed> {
    let item = usize::try_from(position).ok().and_then(|n| items.get(n.checked_sub(1)?));
    item.cloned().ok_or_else(|| {
        let message =
            format!("Position {position} is not in the select list, 1 to {}.", items.len());
        Error::analysis(condition, message)
    })
}
