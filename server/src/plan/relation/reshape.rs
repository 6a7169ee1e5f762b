//! Turns rows into columns and back: pivot, unpivot, transpose; and `DataFrame.to`.

use datafusion::logical_expr::{Case, Expr, lit};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::ExprType;

use super::aggregate::{Grouping, is_aggregate};
use super::block::{Block, unnest};
use crate::error::{Error, Result};
use crate::plan::config::{PIVOT_VALUES, TRANSPOSE_VALUES};
use crate::plan::expression::{Item, Names, SortKey, literal, names};
use crate::plan::frame::{Column, Frame, contains};
use crate::plan::resolver::{Resolver, required};
use crate::spark::cast::Mode;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::{coercion, reorder, text};

impl Resolver<'_> {
    pub(super) fn pivot(&self, message: &pb::Aggregate) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let (names, pivot) = (Names::of(&frame), required(message.pivot.as_ref(), "a pivot")?);
        let column = self.expression(required(pivot.col.as_ref(), "a pivot column")?, names)?;
        let values: Vec<_> = match &pivot.values[..] {
            [] => self
                .distinct_values(frame.clone(), &column)?
                .into_iter()
                .map(|v| (v, column.ty.clone()))
                .collect(),
            stated => stated.iter().map(literal::from_proto).try_collect()?,
        };
        let values = values.into_iter().map(|(value, ty)| self.heading(value, ty)).try_collect()?;
        let keys = self.items(&message.grouping_expressions, names)?;
        let aggregates = self.items(&message.aggregate_expressions, names)?;
        self.spread(frame, keys, column, values, aggregates)
    }

    /// SQL's PIVOT groups by every column that it does not otherwise use.
    pub(super) fn pivot_clause(&self, message: &pb::PivotClause) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let names = Names::of(&frame);
        let column =
            self.expression(required(message.column.as_ref(), "a pivot column")?, names)?;
        let aggregates = self.items(&message.aggregates, names)?;
        let mut values = Vec::new();
        for stated in &message.values {
            for Item { value, .. } in self.item(stated, names)? {
                values.push(match stated.expr_type {
                    Some(ExprType::Alias(_)) => value,
                    _ => self.heading(self.constant(&value, "A pivot value")?, value.ty)?,
                });
            }
        }
        let used =
            aggregates.iter().map(|item| &item.value.expr).chain([&column.expr]).collect_vec();
        let is_used =
            |c: &&Column| used.iter().any(|expr| contains(expr, |node| *node == c.expr()));
        let keys = frame.columns.iter().filter(|c| !is_used(c)).map(Item::from).collect();
        self.spread(frame, keys, column, values, aggregates)
    }

    /// A pivot value, named as its column will be.
    fn heading(&self, value: Value, ty: Type) -> Result<Typed> {
        let name = if value.is_null() {
            "null".into()
        } else {
            text::format(&value, &ty, self.settings.zone)?
        };
        Ok(Typed::literal(value, ty)?.named(name))
    }

    pub(super) fn distinct_values(&self, frame: Frame, column: &Typed) -> Result<Vec<Value>> {
        let order = vec![SortKey { value: column.clone(), ascending: true, nulls_first: true }];
        let block =
            Block { items: vec![column.clone().into()], distinct: true, order, ..Block::default() };
        let most = self.session.config().limit(PIVOT_VALUES);
        let rows = self.collect(self.block(frame, block)?.slice(0, Some(most as i64 + 1))?)?;
        if rows.len() > most {
            let message = format!(
                "The column {} has more than {most} distinct values to pivot on. See {PIVOT_VALUES}.",
                column.name
            );
            return Err(Error::plain(crate::error::Class::Analysis, message));
        }
        Ok(rows.into_iter().flatten().collect())
    }

    pub(super) fn spread(
        &self,
        mut frame: Frame,
        mut keys: Vec<Item>,
        mut column: Typed,
        values: Vec<Typed>,
        aggregates: Vec<Item>,
    ) -> Result<Frame> {
        let mut aggregates = aggregates.into_iter().map(|item| item.value).collect_vec();
        if let Some(plain) = aggregates.iter().find(|value| !contains(&value.expr, is_aggregate)) {
            let message = format!("A pivot needs an aggregate expression, but got {}.", plain.name);
            return Err(Error::plain(crate::error::Class::Analysis, message));
        }
        let by = |keys: &[Item]| Some(Grouping::by(keys.iter().map(|key| key.value.clone())));
        // Numbers are computed once for each key and value, then spread. As in Spark, a pair with
        // no rows then gives NULL, even for a count.
        if aggregates.iter().all(|value| value.ty.is_numeric() || value.ty == Type::Boolean) {
            let (count, mut items) = (keys.len(), keys);
            items.push(column.into());
            let grouping = by(&items);
            items.extend(aggregates.into_iter().map(Item::from));
            frame = self.block(frame, Block { items, grouping, ..Block::default() })?;
            keys = frame.columns[..count].iter().map(Item::from).collect();
            column = frame.columns[count].typed();
            let only =
                |c: &Column| self.invoke("max", [c.typed()]).map(|max| max.named(&c.field.name));
            aggregates = frame.columns[count + 1..].iter().map(only).try_collect()?;
        }
        let (grouping, mut items) = (by(&keys), keys);
        for value in values {
            let heading = value.name.clone();
            let matches = self.invoke("<=>", [column.clone(), self.cast(value, &column.ty)?])?;
            for aggregate in &aggregates {
                let name = if aggregates.len() == 1 {
                    heading.clone()
                } else {
                    format!("{heading}_{}", aggregate.name)
                };
                items.push(
                    self.restrict(aggregate.clone(), false, Some(matches.clone()))?
                        .named(name)
                        .into(),
                );
            }
        }
        self.block(frame, Block { items, grouping, ..Block::default() })
    }

    pub(super) fn unpivot(&self, message: &pb::Unpivot) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let others = |taken: &[Item]| {
            let free = |c: &&Column| !taken.iter().any(|item| item.value.expr == c.expr());
            frame.columns.iter().filter(free).map(Item::from).collect_vec()
        };
        let mut ids = self.items(&message.ids, Names::of(&frame))?;
        let values = match &message.values {
            Some(stated) => self.items(&stated.values, Names::of(&frame))?,
            None => others(&ids),
        };
        if values.is_empty() {
            let message = "UNPIVOT needs at least one value column.";
            return Err(Error::analysis("UNPIVOT_REQUIRES_VALUE_COLUMNS", message));
        }
        let types = || values.iter().map(|item| &item.value.ty);
        let mixes_text = types().contains(&Type::String)
            && types().any(|ty| !matches!(ty, Type::String | Type::Null));
        let Some(ty) = coercion::widest(types(), self.settings).filter(|_| !mixes_text) else {
            let types = types().map(Type::sql).unique().join(", ");
            let message = format!("The value columns of UNPIVOT have no common type: {types}.");
            return Err(Error::analysis("UNPIVOT_VALUE_DATA_TYPE_MISMATCH", message));
        };
        let turn = self.scratch("unpivot");
        let choose = |choices: Vec<Expr>| {
            let arms =
                (0_i32..).zip(choices).map(|(n, choice)| (Box::new(lit(n)), Box::new(choice)));
            Expr::Case(Case::new(Some(Box::new(turn.expr())), arms.collect(), None))
        };
        let label = choose(values.iter().map(|item| lit(&item.value.name)).collect());
        let cells: Vec<_> =
            values.iter().map(|item| self.cast(item.value.clone(), &ty)).try_collect()?;
        let nullable = cells.iter().any(|cell| cell.nullable);
        let cell = choose(cells.into_iter().map(|cell| cell.expr).collect());
        ids.push(
            Typed::new(label, Type::String, false).named(&message.variable_column_name).into(),
        );
        ids.push(Typed::new(cell, ty, nullable).named(&message.value_column_name).into());
        let turns = (0..values.len() as i64).map(Value::Int).collect_vec();
        let turns = Typed::literal(turns, Type::array(Type::Int, false))?;
        self.select(unnest(frame, &turn, turns.expr)?, ids)
    }

    pub(super) fn transpose(&self, message: &pb::Transpose) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let index = match (message.index_columns.first(), frame.columns.first()) {
            (Some(stated), _) => self.expression(stated, Names::of(&frame))?,
            (None, Some(first)) => first.typed(),
            (None, None) => {
                return Err(Error::invalid(
                    "A DataFrame with no columns cannot be transposed. See {TRANSPOSE_VALUES}.",
                ));
            }
        };
        let rest = frame.columns.iter().filter(|c| c.expr() != index.expr).cloned().collect_vec();
        let Some(ty) = coercion::widest(rest.iter().map(|c| &c.field.ty), self.settings) else {
            let message = "The columns to transpose have no common type.";
            return Err(Error::analysis("TRANSPOSE_NO_LEAST_COMMON_TYPE", message));
        };
        let mut items = vec![Item::from(self.cast(index.clone(), &Type::String)?)];
        for column in &rest {
            items.push(self.cast(column.typed(), &ty)?.into());
        }
        let frame = frame.filter(index.expr.clone().is_not_null())?;
        let order = vec![SortKey { value: index, ascending: true, nulls_first: true }];
        let sorted = self.block(frame, Block { items, order, ..Block::default() })?;
        let most = self.session.config().limit(TRANSPOSE_VALUES);
        let rows = self.collect(sorted.slice(0, Some(most as i64 + 1))?)?;
        if rows.len() > most {
            let message = format!("More than {most} rows cannot be transposed.");
            return Err(Error::analysis("TRANSPOSE_EXCEED_ROW_LIMIT", message));
        }
        let mut fields = vec![Field::new("key", Type::String, false)];
        for row in &rows {
            fields.push(Field::new(row[0].str()?, ty.clone(), true));
        }
        let turned = rest.iter().zip(1..).map(|(column, n)| {
            let cells = rows.iter().map(|row| row[n].clone());
            [column.field.name.as_str().into()].into_iter().chain(cells).collect()
        });
        self.rows(fields, &turned.collect_vec())
    }

    pub(super) fn to_schema(&self, message: &pb::ToSchema) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let Type::Struct(fields) =
            Type::from_proto(required(message.schema.as_ref(), "a schema")?)?
        else {
            return Err(Error::invalid("`to` needs a struct type."));
        };
        let item = |field: &Field| {
            let name = std::slice::from_ref(&field.name);
            let (value, own_metadata) = match self.find(&frame.columns, &[], name)? {
                Some((column, _)) => (column.typed(), column.field.metadata),
                None if field.nullable => (Typed::literal(Value::Null, field.ty.clone())?, None),
                None => return Err(names::unresolved(name, &frame.columns)),
            };
            if value.nullable && !field.nullable {
                let message = format!("The column `{}` is nullable, but must not be.", field.name);
                return Err(Error::analysis("NULLABLE_COLUMN_OR_FIELD", message));
            }
            if value.ty == Type::String && field.ty != Type::String {
                let message = format!(
                    "The column `{}` is \"STRING\", not \"{}\".",
                    field.name,
                    field.ty.sql()
                );
                return Err(Error::analysis("INVALID_COLUMN_OR_FIELD_DATA_TYPE", message));
            }
            let value = reorder::by_name(value, &field.ty, true, self.settings)?;
            let value = crate::spark::cast::cast(value, &field.ty, Mode::Ansi, self.settings)?;
            Ok(Item {
                metadata: field.metadata.clone().or(own_metadata),
                ..value.named(&field.name).into()
            })
        };
        let items: Vec<_> = fields.iter().map(item).try_collect()?;
        self.select(frame, items)
    }
}
