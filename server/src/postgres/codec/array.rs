//! Arrays: a header with the length of each dimension, then the elements in row-major order.
//! Lower bounds are dropped, as Spark drops them.

use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray};
use arrow::datatypes::Field;

use super::bytes::Offsets;
use super::field::{Decoder, Fault, Nulls, take, take_field};

struct Array {
    elements: Box<dyn Decoder>,
    outer: Offsets,
    /// The further dimensions, from the outside in.
    inner: Vec<Offsets>,
    nulls: Nulls,
}

pub fn decoder(elements: Box<dyn Decoder>, depth: usize) -> Box<dyn Decoder> {
    let inner = (1..depth).map(|_| Offsets::new()).collect();
    Box::new(Array { elements, outer: Offsets::new(), inner, nulls: Nulls::default() })
}

impl Array {
    /// Records one array's shape, and adds a cursor for each of its elements.
    fn split<'a>(
        &mut self,
        mut bytes: &'a [u8],
        elements: &mut Vec<&'a [u8]>,
    ) -> Result<(), Fault> {
        let [0, 0, 0, dimensions, ..] = take::<12>(&mut bytes)? else {
            return Err(Fault::Malformed);
        };
        if dimensions == 0 {
            return self.outer.push(self.outer.end());
        }
        if usize::from(dimensions) != 1 + self.inner.len() {
            return Err(Fault::Dimensions(dimensions));
        }
        let mut count = 1_usize;
        for offsets in std::iter::once(&mut self.outer).chain(&mut self.inner) {
            let length = u32::from_be_bytes(take(&mut bytes)?) as usize;
            take::<4>(&mut bytes)?;
            let total = count.checked_mul(length).filter(|total| *total <= bytes.len());
            let total = total.ok_or(Fault::Malformed)?;
            (0..count).try_for_each(|_| offsets.push(offsets.end() + length))?;
            count = total;
        }
        for _ in 0..count {
            elements.push(bytes);
            take_field(&mut bytes)?;
        }
        if bytes.is_empty() { Ok(()) } else { Err(Fault::Malformed) }
    }
}

impl Decoder for Array {
    fn decode(&mut self, cursors: &mut [&[u8]]) -> Result<(), Fault> {
        let mut elements = Vec::new();
        for cursor in cursors {
            match take_field(cursor)? {
                Some(bytes) => self.split(bytes, &mut elements)?,
                None => {
                    self.nulls.mark(self.outer.count());
                    self.outer.push(self.outer.end())?;
                }
            }
        }
        self.elements.decode(&mut elements)
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        let list = |values: ArrayRef, offsets: &mut Offsets, nulls| {
            let field = Arc::new(Field::new_list_field(values.data_type().clone(), true));
            let list = ListArray::try_new(field, offsets.finish(), values, nulls);
            list.map(|list| Arc::new(list) as ArrayRef).map_err(|_| Fault::Malformed)
        };
        let mut values = self.elements.finish()?;
        for offsets in self.inner.iter_mut().rev() {
            values = list(values, offsets, None)?;
        }
        let nulls = self.nulls.finish(self.outer.count());
        list(values, &mut self.outer, nulls)
    }
}
