//! UNION, INTERSECT, EXCEPT and `dropDuplicates`.

use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{self as df, Expr, ExprFunctionExt, JoinType, LogicalPlan, lit};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::set_operation::SetOpType;

use super::aggregate::Grouping;
use super::block::Block;
use super::columns::already_exists;
use crate::error::{Error, Result};
use crate::plan::expression::{Item, names};
use crate::plan::frame::{Column, Frame, same};
use crate::plan::optimizer::project;
use crate::plan::resolver::Resolver;
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;
use crate::spark::{coercion, reorder};

/// What a set operation was made from. The next one of a chain starts from that, and so the plan
/// grows no deeper: `a UNION b UNION c` removes duplicates once, and `a EXCEPT b EXCEPT c` is
/// `a EXCEPT (b UNION ALL c)`.
pub struct Continuation {
    operation: (SetOpType, bool),
    result: DFSchemaRef,
    rows: Frame,
    removed: Option<Frame>,
}

impl Continuation {
    fn fits(&self, message: &pb::SetOperation, left: &Frame, right: &Frame) -> bool {
        let input = message.left_input.as_ref().and_then(|input| input.rel_type.as_ref());
        let types = |frame: &Frame| frame.columns.iter().map(|c| c.field.ty.clone()).collect_vec();
        matches!(input, Some(pb::relation::RelType::SetOp(_)))
            && Arc::ptr_eq(&self.result, left.plan.schema())
            && self.operation == (message.set_op_type(), message.is_all())
            && !message.by_name()
            && types(left) == types(right)
    }
}

impl Resolver<'_> {
    pub(super) fn set_operation(&self, message: &pb::SetOperation) -> Result<Frame> {
        let (left, last) = (self.input(&message.left_input)?, self.last_set.take());
        let mut sides = (left, self.input(&message.right_input)?);
        if let Some(last) = last.filter(|last| last.fits(message, &sides.0, &sides.1)) {
            sides.0 = Frame { lineage: sides.0.lineage, ..last.rows };
            if let Some(removed) = last.removed {
                sides.1 = self.union(removed, sides.1)?;
            }
        }
        let remember = |result: Frame, rows, removed| {
            let operation = (message.set_op_type(), message.is_all());
            let schema = result.plan.schema().clone();
            self.last_set.replace(Some(Continuation { operation, result: schema, rows, removed }));
            result
        };
        if message.by_name() {
            sides = self.align_by_name(sides.0, sides.1, message.allow_missing_columns())?;
        }
        let kind = match message.set_op_type() {
            SetOpType::Union => {
                let all = self.union(sides.0, sides.1)?;
                if message.is_all() {
                    return Ok(all);
                }
                return Ok(remember(self.distinct(all.clone())?, all, None));
            }
            SetOpType::Intersect => JoinType::LeftSemi,
            SetOpType::Except => JoinType::LeftAnti,
            SetOpType::Unspecified => return Err(Error::invalid("A set operation has no kind.")),
        };
        let (mut left, mut right) = self.widen(sides.0, sides.1)?;
        reject_maps(&left.columns)?;
        let (columns, rows, removed) = (left.columns.clone(), left.clone(), right.clone());
        if message.is_all() {
            (left, right) = (self.number_copies(left)?, self.number_copies(right)?);
        }
        let pairs = left.columns.iter().zip(&right.columns);
        let condition = pairs.map(|(a, b)| same(a.expr(), b.expr())).reduce(Expr::and);
        let lineage = left.lineage.clone();
        let kept = Frame { lineage, ..left.join(right, kind, condition)?.showing(columns) };
        let kept = if message.is_all() { kept } else { self.distinct(kept)? };
        Ok(if kind == JoinType::LeftAnti { remember(kept, rows, Some(removed)) } else { kept })
    }

    /// All the rows of both, under the left side's names.
    pub fn union(&self, left: Frame, right: Frame) -> Result<Frame> {
        let (left, right) = self.widen(left, right)?;
        let mut columns = left.columns.clone();
        for (position, other) in right.columns.iter().enumerate() {
            // One column that stands twice on the left may meet two on the right.
            if columns[..position].iter().any(|earlier| earlier.id == columns[position].id) {
                columns[position] = self.column(columns[position].field.clone());
            }
            columns[position].field.nullable |= other.field.nullable;
        }
        let side = |frame: &Frame| -> Result<Arc<LogicalPlan>> {
            let exprs = columns.iter().zip(&frame.columns).map(|(to, from)| to.define(from.expr()));
            Ok(Arc::new(project(exprs.collect(), Arc::new(frame.plan.clone()))?))
        };
        let mut union = df::Union::try_new_with_loose_types(vec![side(&left)?, side(&right)?])?;
        // A chain of unions is one node.
        if let LogicalPlan::Union(earlier) = &left.plan
            && earlier
                .schema
                .fields()
                .iter()
                .map(|f| &**f.name())
                .eq(columns.iter().map(|c| &*c.id))
        {
            union.inputs.splice(..1, earlier.inputs.iter().cloned());
        }
        let plan = LogicalPlan::Union(union);
        Ok(Frame { plan, ..left.showing(columns) })
    }

    /// Casts each pair of columns to its wider type.
    fn widen(&self, left: Frame, right: Frame) -> Result<(Frame, Frame)> {
        if left.columns.len() != right.columns.len() {
            let (first, second) = (left.columns.len(), right.columns.len());
            let message = format!(
                "A set operation needs inputs with the same number of columns, but the first has \
                 {first} and the second has {second}."
            );
            return Err(Error::analysis("NUM_COLUMNS_MISMATCH", message));
        }
        let wider = |(a, b): (&Column, &Column)| {
            let (name, a, b) = (&a.field.name, &a.field.ty, &b.field.ty);
            let b = if a.is_nested() { coercion::with_names_of(b, a) } else { b.clone() };
            coercion::wider(a, &b, self.settings).ok_or_else(|| {
                let (a, b) = (a.sql(), b.sql());
                let message = format!(
                    "The column `{name}` is \"{a}\" in one input and \"{b}\" in the other."
                );
                Error::analysis("INCOMPATIBLE_COLUMN_TYPE", message)
            })
        };
        let types: Vec<_> = left.columns.iter().zip(&right.columns).map(wider).try_collect()?;
        let convert = |frame: Frame| {
            let item = |(column, ty): (&Column, &Type)| match column.field.ty == *ty {
                true => Ok(Item::from(column)),
                false => self
                    .cast(column.typed(), ty)
                    .map(|value| Typed { ty: ty.clone(), ..value }.into()),
            };
            let items: Vec<_> = frame.columns.iter().zip(&types).map(item).try_collect()?;
            self.select(frame, items)
        };
        Ok((convert(left)?, convert(right)?))
    }

    fn align_by_name(&self, left: Frame, right: Frame, fill: bool) -> Result<(Frame, Frame)> {
        let same_name =
            |a: &Column, b: &Column| self.settings.same_name(&a.field.name, &b.field.name);
        for side in [&left, &right] {
            if let Some([_, twice]) =
                side.columns.iter().array_combinations().find(|[a, b]| same_name(a, b))
            {
                return Err(already_exists(&twice.field.name));
            }
        }
        let null = |like: &Column| {
            Ok::<_, Error>(
                Typed::literal(Value::Null, like.field.ty.clone())?.named(&like.field.name).into(),
            )
        };
        let (mut lefts, mut rights): (Vec<Item>, Vec<Item>) = (Vec::new(), Vec::new());
        for column in &left.columns {
            let Some(other) = right.columns.iter().find(|other| same_name(column, other)) else {
                if !fill {
                    let known = right.columns.iter().map(|c| &c.field.name).join(", ");
                    let message = format!(
                        "Cannot resolve column name \"{}\" among ({known}).",
                        column.field.name
                    );
                    return Err(Error::analysis("UNRESOLVED_COLUMN_AMONG_FIELD_NAMES", message));
                }
                lefts.push(column.into());
                rights.push(null(column)?);
                continue;
            };
            let shape = match fill {
                true => reorder::merged(&column.field.ty, &other.field.ty, self.settings),
                false => column.field.ty.clone(),
            };
            for (items, own) in [(&mut lefts, column), (&mut rights, other)] {
                let value = reorder::by_name(own.typed(), &shape, fill, self.settings)?;
                items.push(if value.expr == own.expr() { own.into() } else { value.into() });
            }
        }
        for extra in
            right.columns.iter().filter(|c| !left.columns.iter().any(|own| same_name(own, c)))
        {
            lefts.extend(fill.then(|| null(extra)).transpose()?);
            rights.push(extra.into());
        }
        Ok((self.select(left, lefts)?, self.select(right, rights)?))
    }

    /// Adds a column that counts the copies of each row, which turns a bag into a set.
    fn number_copies(&self, frame: Frame) -> Result<Frame> {
        let keys = frame.columns.iter().map(Column::expr).unique().collect();
        let number = Typed::new(row_number().partition_by(keys).build()?, Type::Long, false);
        let items = frame.columns.iter().map(Item::from).chain([number.into()]).collect_vec();
        self.select(frame, items)
    }

    /// Keeps the first row of each key.
    pub(super) fn deduplicate(&self, message: &pb::Deduplicate) -> Result<Frame> {
        if message.within_watermark() {
            return Err(Error::unsupported("streaming"));
        }
        let frame = self.input(&message.input)?;
        if message.all_columns_as_keys() {
            reject_maps(&frame.columns)?;
            return self.distinct(frame);
        }
        let mut keys = Vec::new();
        for name in &message.column_names {
            let matching =
                frame.columns.iter().filter(|c| self.settings.same_name(&c.field.name, name));
            let matching = matching.cloned().collect_vec();
            if matching.is_empty() {
                return Err(names::unresolved(std::slice::from_ref(name), &frame.columns));
            }
            keys.extend(matching);
        }
        reject_maps(&keys)?;
        let item = |column: &Column| match keys.iter().any(|key| key.id == column.id) {
            true => Ok(Item::from(column)),
            false => self.invoke("first", [column.typed()]).map(|first| {
                let Field { name, nullable, .. } = &column.field;
                Item { value: first.named(name).nullable(*nullable), ..column.into() }
            }),
        };
        let items = frame.columns.iter().map(item).try_collect()?;
        let constant = Typed::new(lit(1), Type::Int, false);
        let keys = keys.iter().map(Column::typed).pad_using(1, |_| constant.clone());
        self.block(frame, Block { items, grouping: Some(Grouping::by(keys)), ..Block::default() })
    }
}

pub(super) fn reject_variants(columns: &[Column]) -> Result<()> {
    let holds_variant = |it: &&Column| it.field.ty.contains(&|ty| *ty == Type::Variant);
    let Some(column) = columns.iter().find(holds_variant) else {
        return Ok(());
    };
    let message =
        format!("The column `{}` holds a VARIANT, which cannot be compared.", column.field.name);
    Err(Error::analysis("UNSUPPORTED_FEATURE.SET_OPERATION_ON_VARIANT_TYPE", message))
}

fn reject_maps(columns: &[Column]) -> Result<()> {
    reject_variants(columns)?;
    match columns.iter().find(|column| column.field.ty.contains(&|ty| matches!(ty, Type::Map(..))))
    {
        None => Ok(()),
        Some(column) => {
            let message = format!(
                "The column `{}` holds a MAP, which cannot be compared.",
                column.field.name
            );
            Err(Error::analysis("UNSUPPORTED_FEATURE.SET_OPERATION_ON_MAP_TYPE", message))
        }
    }
}
