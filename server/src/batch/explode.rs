//! Repeats each row for the elements of its array. Unlike DataFusion's step, it can end a batch in
//! the middle of an array.

use arrow::array::{Array, AsArray, ListArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::error::Result;
use datafusion::physical_plan::unnest::UnnestExec;
use itertools::Itertools;

use super::size::{self, Width};

/// The position of the array, if the step is of the one kind that the resolver makes.
pub fn column(step: &UnnestExec) -> Option<usize> {
    let [list] = step.list_column_indices() else { return None };
    let (at, options) = (list.index_in_input_schema, step.options());
    let is_plain = list.depth == 1
        && step.struct_column_indices().is_empty()
        && !(options.preserve_nulls() || options.expand_empty_as_null())
        && matches!(step.input().schema().field(at).data_type(), DataType::List(_));
    is_plain.then_some(at)
}

pub struct Exploded {
    batch: RecordBatch,
    column: usize,
    lists: ListArray,
    schema: SchemaRef,
    batch_rows: usize,
    /// The next element, and the row that it is in or after.
    element: u32,
    row: usize,
}

impl Exploded {
    pub fn new(batch: RecordBatch, column: usize, schema: SchemaRef) -> Self {
        let mut repeated = batch.columns().to_vec();
        let lists = repeated.remove(column).as_list::<i32>().clone();
        let elements = lists.value_offsets()[lists.len()] - lists.value_offsets()[0];
        let element = Width { mean: size::of(&lists) / elements.max(1) as usize, widest: 0 };
        let batch_rows = (Width::of(&repeated) + element).rows();
        Self { batch, column, lists, schema, batch_rows, element: 0, row: 0 }
    }

    fn build(&self, rows: &UInt32Array, elements: &UInt32Array) -> Result<RecordBatch> {
        let first = elements.value(0) as usize;
        let has_gaps = elements.value(elements.len() - 1) as usize - first >= elements.len();
        let columns =
            self.batch.columns().iter().enumerate().map(|(at, column)| match at == self.column {
                true if has_gaps => take(self.lists.values(), elements, None),
                true => Ok(self.lists.values().slice(first, elements.len())),
                false => take(column, rows, None),
            });
        Ok(RecordBatch::try_new(self.schema.clone(), columns.try_collect()?)?)
    }
}

impl Iterator for Exploded {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let (mut rows, mut elements) = (Vec::new(), Vec::new());
        let offsets = self.lists.value_offsets();
        while self.row < self.lists.len() && rows.len() < self.batch_rows {
            let start = self.element.max(offsets[self.row] as u32);
            let end =
                if self.lists.is_null(self.row) { start } else { offsets[self.row + 1] as u32 };
            self.element = end.min(start + (self.batch_rows - rows.len()) as u32);
            elements.extend(start..self.element);
            rows.resize(elements.len(), self.row as u32);
            self.row += usize::from(self.element == end);
        }
        (!rows.is_empty()).then(|| self.build(&rows.into(), &elements.into()))
    }
}
