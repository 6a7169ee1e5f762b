//! `df.na`: fill, drop and replace.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::logical_expr::{Expr, cast, lit};
use itertools::Itertools;
use sparkgres_proto as pb;
use sparkgres_proto::expression::Literal;

use crate::error::{Error, Result};
use crate::plan::expression::{Item, literal};
use crate::plan::frame::{Column, Frame};
use crate::plan::resolver::{Resolver, required};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// Whether a value of one type is meant for columns of the other.
fn same_family(value: &Type, column: &Type) -> bool {
    value == column || value.is_numeric() && column.is_numeric()
}

/// Up to this many columns, `dropna` is a condition that PostgreSQL can be given.
const MOST_TESTS: usize = 256;

/// Whether this many of the values are not NULL.
fn at_least(least: i32, values: Vec<Typed>) -> Expr {
    let body = move |columns: &[ArrayRef]| -> Result<ArrayRef> {
        let mut present = vec![columns.len() as i32; columns.first().map_or(0, |c| c.len())];
        for nulls in columns.iter().filter_map(|column| column.logical_nulls()) {
            present.iter_mut().zip(&nulls).for_each(|(count, valid)| *count -= i32::from(!valid));
        }
        Ok(Arc::new(BooleanArray::from(present.iter().map(|n| *n >= least).collect_vec())))
    };
    Kernel::arrays("at_least_n_non_nulls", Type::Boolean, body).keyed(least).call(values).expr
}

impl Resolver<'_> {
    pub(super) fn fill_missing(&self, message: &pb::NaFill) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let values: Vec<_> =
            message.values.iter().map(|v| self.plain_literal(Some(v))).try_collect()?;
        let targets = self.subset(&frame, &message.cols)?;
        // One value fills the columns of its own kind. A value for each column is cast to it.
        let fills = match &values[..] {
            [value] => {
                let fitting = targets.iter().filter(|target| same_family(&value.ty, &target.ty));
                fitting.map(|target| (target, value)).collect_vec()
            }
            _ if values.len() == targets.len() => targets.iter().zip(&values).collect(),
            _ => return Err(Error::invalid("fillna needs one value, or one for each column.")),
        };
        let fills: HashMap<_, _> =
            fills.into_iter().rev().map(|(target, value)| (&target.expr, value)).collect();
        self.rewrite_columns(frame, |column| {
            let Some(value) = fills.get(&column.expr()) else { return Ok(None) };
            let value = self.cast((*value).clone(), &column.field.ty)?;
            self.invoke("coalesce", [self.nan_as_null(column.typed())?, value]).map(Some)
        })
    }

    pub(super) fn drop_missing(&self, message: &pb::NaDrop) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let present = self.subset(&frame, &message.cols)?.into_iter().map(|v| self.nan_as_null(v));
        if present.len() > MOST_TESTS {
            let least = message.min_non_nulls.unwrap_or(present.len() as i32);
            return frame.filter(at_least(least, present.try_collect()?));
        }
        let present: Vec<_> = present.map_ok(|value| value.expr.is_not_null()).try_collect()?;
        let condition = match message.min_non_nulls {
            None => present.into_iter().reduce(Expr::and).unwrap_or(lit(true)),
            Some(least) => {
                let count =
                    present.into_iter().fold(lit(0), |sum, one| sum + cast(one, Type::Int.arrow()));
                count.gt_eq(lit(least))
            }
        };
        frame.filter(condition)
    }

    pub(super) fn replace(&self, message: &pb::NaReplace) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let targets: HashSet<_> =
            self.subset(&frame, &message.cols)?.into_iter().map(|target| target.expr).collect();
        let pair = |r: &pb::na_replace::Replacement| {
            Ok((
                self.plain_literal(r.old_value.as_ref())?,
                self.plain_literal(r.new_value.as_ref())?,
            ))
        };
        let pairs: Vec<_> = message.replacements.iter().map(pair).collect::<Result<_>>()?;
        self.rewrite_columns(frame, |column| {
            let mut branches = Vec::new();
            if targets.contains(&column.expr()) {
                for (old, new) in
                    pairs.iter().filter(|(old, _)| same_family(&old.ty, &column.field.ty))
                {
                    branches.push(self.invoke("=", [column.typed(), old.clone()])?);
                    branches.push(self.cast(new.clone(), &column.field.ty)?);
                }
            }
            let changes = !branches.is_empty();
            branches.push(column.typed());
            changes.then(|| self.invoke("when", branches)).transpose()
        })
    }

    pub(super) fn plain_literal(&self, message: Option<&Literal>) -> Result<Typed> {
        let (value, ty) = literal::from_proto(required(message, "a value")?)?;
        self.literal(value, ty)
    }

    /// The named columns, or all of them when none is named.
    pub(super) fn subset(&self, frame: &Frame, names: &[String]) -> Result<Vec<Typed>> {
        match names {
            [] => Ok(frame.columns.iter().map(Column::typed).collect()),
            _ => names.iter().map(|name| self.column_named(frame, name)).collect(),
        }
    }

    pub(super) fn nan_as_null(&self, value: Typed) -> Result<Typed> {
        if !value.ty.is_floating() {
            return Ok(value);
        }
        let null = Typed::literal(Value::Null, value.ty.clone())?;
        self.invoke("nanvl", [value, null])
    }

    fn rewrite_columns(
        &self,
        frame: Frame,
        rewrite: impl Fn(&Column) -> Result<Option<Typed>>,
    ) -> Result<Frame> {
        let item = |column: &Column| {
            let rewritten = rewrite(column)?.map(|value| value.named(&column.field.name).into());
            Ok(rewritten.unwrap_or_else(|| Item::from(column)))
        };
        let items: Vec<_> = frame.columns.iter().map(item).collect::<Result<_>>()?;
        self.select(frame, items)
    }
}
