//! Brings the rows of each group together, for a function that takes whole groups.

use itertools::Itertools;

use crate::error::{Error, Result};
use crate::functions::one_zero;
use crate::plan::expression::{Item, SortKey};
use crate::plan::frame::{Column, Frame};
use crate::plan::operator::{Coalesce, SortWithin};
use crate::plan::resolver::Resolver;
use crate::spark::typed::Typed;
use crate::spark::types::Type;

impl Resolver<'_> {
    /// Computes these values, each as a column of its own.
    pub(super) fn values(&self, frame: Frame, values: Vec<Typed>) -> Result<Frame> {
        self.select(frame, values.into_iter().map(Item::from))
    }

    /// Returns the frame, with the same columns, and the columns of the keys. Within a group, rows
    /// that `order` does not tell apart stay in the order in which they came.
    pub(super) fn in_groups(
        &self,
        frame: Frame,
        keys: Vec<Typed>,
        order: Vec<SortKey>,
    ) -> Result<(Frame, Vec<Column>)> {
        let (shown, count) = (frame.columns.len(), keys.len());
        let keys = keys.into_iter().map(|key| SortKey::new(key, &Default::default()));
        let order = [keys.try_collect()?, order].concat();
        let computed = order.iter().map(|key| one_zero(key.value.clone()).into());
        let items = frame.columns.iter().map(Item::from).chain(computed).collect_vec();
        let mut frame = self.select(frame, items)?;
        let mut columns = frame.columns.split_off(shown);
        let (mut frame, position) = self.number_rows(frame)?;
        let sort = columns.iter().zip(&order);
        let sort = sort.map(|(column, key)| column.expr().sort(key.ascending, key.nulls_first));
        let sort = SortWithin::by(&sort.chain([position.expr().sort(true, true)]).collect_vec());
        let sort = sort.ok_or_else(|| Error::internal("A group's key is no column."))?;
        columns.truncate(count);
        let partitions = self.state().config().target_partitions();
        if partitions == 1 || columns.is_empty() {
            frame = frame.with_operator(Coalesce(1))?;
        } else {
            let hash = self.invoke("hash", columns.iter().map(Column::typed).collect_vec())?;
            let (target, hash) = (self.scratch("hash"), self.cast(hash, &Type::Long)?);
            frame = frame.extend([(target.clone(), hash.expr)])?;
            frame = self.shuffle(frame, Some(target), partitions)?;
        }
        Ok((frame.with_operator(sort)?, columns))
    }
}
