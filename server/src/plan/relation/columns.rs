//! Relations that choose, add, rename and drop columns.

use std::sync::Arc;

use itertools::Itertools;
use sparkgres_proto as pb;

use crate::error::{Error, Result};
use crate::plan::expression::{Item, Names, names};
use crate::plan::frame::{Column, Frame};
use crate::plan::resolver::Resolver;
use crate::spark::typed::Typed;

impl Resolver<'_> {
    pub(super) fn project(&self, message: &pb::Project) -> Result<Frame> {
        let frame =
            if message.input.is_some() { self.input(&message.input)? } else { Frame::unit() };
        let items = self.items(&message.expressions, Names::of(&frame))?;
        self.select(frame, items)
    }

    pub(super) fn with_columns(&self, message: &pb::WithColumns) -> Result<Frame> {
        if let Some(frame) = self.long_chain(message)? {
            return Ok(frame);
        }
        let frame = self.input(&message.input)?;
        let added = self.added_items(message, &frame)?;
        self.add_items(frame, added)
    }

    pub(super) fn added_items(
        &self,
        message: &pb::WithColumns,
        frame: &Frame,
    ) -> Result<Vec<Item>> {
        let (mut items, mut aliases) = (Vec::new(), Vec::<Typed>::new());
        for alias in &message.aliases {
            let names = Names { aliases: &aliases, ..Names::of(frame) };
            for mut item in self.aliased(alias, names)? {
                item.metadata = item.metadata.filter(|_| alias.metadata.is_some());
                if aliases
                    .iter()
                    .any(|earlier| self.settings.same_name(&earlier.name, &item.value.name))
                {
                    return Err(already_exists(&item.value.name));
                }
                aliases.push(item.value.clone());
                items.push(item);
            }
        }
        Ok(items)
    }

    /// The positions of the columns that an added item replaces.
    pub(super) fn replaced_by(&self, item: &Item, frame: &Frame) -> Vec<usize> {
        let same = |old: &Column| self.settings.same_name(&old.field.name, &item.value.name);
        frame.columns.iter().positions(same).collect()
    }

    pub(super) fn add_items(&self, frame: Frame, added: Vec<Item>) -> Result<Frame> {
        let mut items = frame.columns.iter().map(Item::from).collect_vec();
        for item in added {
            let replaced = self.replaced_by(&item, &frame);
            replaced.iter().for_each(|&position| items[position] = item.clone());
            items.extend(replaced.is_empty().then_some(item));
        }
        self.select(frame, items)
    }

    pub(super) fn with_columns_renamed(&self, message: &pb::WithColumnsRenamed) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let mut items = frame.columns.iter().map(Item::from).collect_vec();
        let listed = message.renames.iter().map(|rename| (&rename.col_name, &rename.new_col_name));
        let mapped = message.rename_columns_map.iter().filter(|_| message.renames.is_empty());
        for (old, new) in listed.chain(mapped) {
            for item in items.iter_mut().filter(|i| self.settings.same_name(&i.value.name, old)) {
                *item = item.clone().renamed(new);
            }
        }
        self.select(frame, items)
    }

    pub(super) fn to_df(&self, message: &pb::ToDf) -> Result<Frame> {
        self.rename(self.input(&message.input)?, &message.column_names)
    }

    /// Gives every column a new name.
    pub fn rename(&self, frame: Frame, names: &[String]) -> Result<Frame> {
        if names.len() != frame.columns.len() {
            let (columns, given) = (frame.columns.len(), names.len());
            let message = format!("There are {columns} columns, but {given} names: {names:?}.");
            return Err(Error::analysis("ASSIGNMENT_ARITY_MISMATCH", message));
        }
        let items = frame.columns.iter().zip(names);
        let items = items.map(|(column, name)| Item::from(column).renamed(name)).collect_vec();
        self.select(frame, items)
    }

    /// A name that matches nothing is no error.
    pub(super) fn drop(&self, message: &pb::Drop) -> Result<Frame> {
        let frame = self.input(&message.input)?;
        let mut kept = frame.columns.clone();
        for name in &message.column_names {
            kept.retain(|column| !self.settings.same_name(&column.field.name, name));
        }
        let is_unknown = |error: &Error| {
            error.condition().is_some_and(|condition| {
                condition.starts_with("UNRESOLVED_COLUMN")
                    || condition.starts_with("CANNOT_RESOLVE")
            })
        };
        for column in &message.columns {
            match self.expression(column, Names::of(&frame)) {
                Ok(value) => kept.retain(|column| column.expr() != value.expr),
                Err(error) if is_unknown(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(frame.showing(kept))
    }

    pub(super) fn alias(&self, message: &pb::SubqueryAlias) -> Result<Frame> {
        let qualifier = message.qualifier.iter().chain([&message.alias]).cloned().collect();
        Ok(self.input(&message.input)?.qualified(qualifier))
    }
}

impl Frame {
    /// Lets the columns be named through this qualifier, and no other.
    pub fn qualified(mut self, qualifier: Arc<[String]>) -> Self {
        self.columns.iter_mut().for_each(|column| column.qualifier = qualifier.clone());
        Self { hidden: Vec::new(), ..self }
    }
}

pub fn already_exists(name: &str) -> Error {
    let name = names::quote([name]);
    let message = format!("The column {name} already exists. Choose another name or rename it.");
    Error::analysis("COLUMN_ALREADY_EXISTS", message).with_parameter("columnName", name)
}
