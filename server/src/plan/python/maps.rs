//! `mapInPandas`, `applyInPandas`, `cogroup` and their Arrow forms.

use itertools::Itertools;
use serde_json::json;
use sparkgres_proto as pb;

use super::call::definition;
use super::stream::apply;
use super::{Code, row_type, types};
use crate::error::{Error, Result};
use crate::plan::expression::{Names, SortKey};
use crate::plan::frame::{Column, Frame};
use crate::plan::resolver::{Resolver, required};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::Value;

/// A function, PySpark's number for its kind, and the columns that it gives.
struct Mapper(Code, i32, Vec<Field>);

impl Resolver<'_> {
    fn mapper(&self, function: &Option<pb::CommonInlineUserDefinedFunction>) -> Result<Mapper> {
        let (own, code) = definition(required(function.as_ref(), "a function")?)?;
        let ty = self.declared_type(required(own.output_type.as_ref(), "a function's type")?)?;
        Ok(Mapper(code, own.eval_type, row_type(ty)?))
    }

    pub fn map_partitions(&self, message: &pb::MapPartitions) -> Result<Frame> {
        let (frame, Mapper(code, kind, fields)) =
            (self.input(&message.input)?, self.mapper(&message.func)?);
        let details = json!({ "kind": kind });
        let task = self.python_task(&code, details, &frame.fields(), types(&fields))?;
        let step = self.stream(&code.name, task, &frame.columns, fields);
        apply(frame, step)
    }

    pub fn group_map(&self, message: &pb::GroupMap) -> Result<Frame> {
        if message.transform_with_state_info.is_some() {
            return Err(Error::unsupported("transformWithState"));
        }
        let frame = self.input(&message.input)?;
        let keys = self.group_keys(&message.grouping_expressions, &frame)?;
        let sides = [frame.fields()];
        let (frame, keys) = self.in_groups(frame, keys, Vec::new())?;
        let values = frame.columns.clone();
        self.map_groups(frame, &values, &keys, &sides, self.mapper(&message.func)?)
    }

    /// The two sides become one frame, in which each row has NULL for the other side's columns.
    pub fn cogroup_map(&self, message: &pb::CoGroupMap) -> Result<Frame> {
        let (left, right) = (self.input(&message.input)?, self.input(&message.other)?);
        let left_keys = self.group_keys(&message.input_grouping_expressions, &left)?;
        let right_keys = self.group_keys(&message.other_grouping_expressions, &right)?;
        if left_keys.len() != right_keys.len() {
            let (left, right) = (left_keys.len(), right_keys.len());
            return Err(Error::invalid(format!(
                "Cogroup keys must have same size: {left} != {right}"
            )));
        }
        let sides = [left.fields(), right.fields()];
        let padded = |frame: Frame, is_right: bool, keys: Vec<Typed>| {
            let nulls = sides[usize::from(!is_right)].iter();
            let nulls = nulls.map(|it| Typed::literal(Value::Null, it.ty.clone())).try_collect()?;
            let mut both = [frame.columns.iter().map(Column::typed).collect_vec(), nulls];
            both.rotate_left(is_right.into());
            let side = vec![Typed::literal(is_right, Type::Boolean)?];
            self.values(frame, [both.concat(), side, keys].concat())
        };
        let both = self.union(padded(left, false, left_keys)?, padded(right, true, right_keys)?)?;
        let width = sides[0].len() + sides[1].len();
        let keys = both.columns[width + 1..].iter().map(Column::typed).collect();
        let side = SortKey::new(both.columns[width].typed(), &Default::default())?;
        let (frame, keys) = self.in_groups(both, keys, vec![side])?;
        let values = frame.columns[..=width].to_vec();
        self.map_groups(frame, &values, &keys, &sides, self.mapper(&message.func)?)
    }

    fn group_keys(&self, keys: &[pb::Expression], frame: &Frame) -> Result<Vec<Typed>> {
        Ok(self.items(keys, Names::of(frame))?.into_iter().map(|item| item.value).collect())
    }

    /// The process gets each side's columns, then which side a row is of if there are two, then the keys.
    fn map_groups(
        &self,
        frame: Frame,
        values: &[Column],
        keys: &[Column],
        sides: &[Vec<Field>],
        Mapper(code, kind, fields): Mapper,
    ) -> Result<Frame> {
        let sent = [values, keys].concat();
        let mut inputs = sides.concat();
        inputs.extend(sent[inputs.len()..].iter().map(|column| column.field.clone()));
        let widths = sides.iter().map(Vec::len).collect_vec();
        let details = json!({ "kind": kind, "widths": widths, "keys": keys.len() });
        let task = self.python_task(&code, details, &inputs, types(&fields))?;
        let (stream, columns) = self.stream(&code.name, task, &sent, fields);
        apply(frame, (stream.grouped(Some(keys)), columns))
    }
}
