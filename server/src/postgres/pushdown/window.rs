//! The first rows of each key: a ranking over partitions, beneath a filter that bounds it.

use datafusion::common::DFSchema;

use super::expression::Risk;
use super::operand::Operand;
use super::order::sort_key;
use super::part::{Builder, Part, Pushed, SKIPS_FAILURES, require};
use crate::postgres::sql::{Derivation, Sql};
use crate::spark::ranking::Ranking;
use crate::spark::types::Type;

/// What PostgreSQL's sort in one process takes beyond its price, as [`Part::work`].
const SORTING: usize = 8;

impl Builder {
    /// The window's rows, with the columns of `schema`, for the filter to choose from.
    pub fn ranked(&self, first: &Ranking, schema: &DFSchema) -> Pushed<Part> {
        let input = &first.window.input;
        let mut part = self.plain(self.part(input)?);
        part.allowed("pushDownLimit", |options| options.push_limit)?;
        let (keys, order) = self.translate(&mut part, input.schema(), None, |on| {
            let keys = first.partition_by.iter().map(|key| Some(on.operand(key)?.group_key()?.sql));
            let order =
                first.order_by.iter().map(|it| Some(sort_key(&(on.operand(&it.expr)?, it))));
            Some((keys.collect::<Option<Vec<_>>>()?, order.collect::<Option<Vec<_>>>()?))
        })?;
        require(part.risk < Risk::Failure, SKIPS_FAILURES)?;
        // Spark gives the rows of a window with no keys in their order.
        require(!keys.is_empty(), "the window has no PARTITION BY")?;
        let rank = Sql::Over(Box::new(Sql::Call(first.function, Vec::new())), keys, order);
        let rank = Operand::computed(rank, &Type::Long, part.source.relation.server.utf8);
        part.columns.extend(rank.map(|it| Operand { not_null: true, bound: 2e9, ..it }));
        let picked = schema.columns().into_iter().map(|column| {
            part.columns.get(first.window.schema.maybe_index_of_column(&column)?).cloned()
        });
        part.columns = picked.collect::<Option<_>>().ok_or("the window lacks a column")?;
        part.work += if part.held { 0 } else { SORTING };
        Ok(Part { lost_order: false, ..self.nest(part, Derivation::Plain) })
    }
}
