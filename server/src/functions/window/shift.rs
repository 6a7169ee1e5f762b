//! `lag` and `lead`.

use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::compute::interleave;
use arrow::datatypes::{DataType, FieldRef};

use crate::error::Result;
use crate::functions::Call;
use crate::memory::WindowTask;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

pub fn shift(call: &mut Call) -> Result<Typed> {
    call.default(1, 1, Type::Int)?.default(2, Value::Null, Type::Null)?;
    let offset = call.expect_at(1, &Type::Int)?.constant(1)?;
    let offset = offset.int().map_err(|_| call.mismatch(1, "\"INT\""))?;
    let (skip_nulls, value) = (call.ignore_nulls.take() == Some(true), call.arg(0)?);
    let ty = if value.ty.is_nested() { value.ty.as_nullable() } else { value.ty };
    let default = call.expect_at(2, &ty)?.arg(2)?;
    let task = Shift { offset: if call.name == "lag" { -offset } else { offset }, skip_nulls };
    Ok(Typed::new(
        task.call(vec![value.expr, default.expr], &call.column_name()),
        ty,
        call.any_nullable(),
    ))
}

/// Takes the values, and the defaults for the rows whose offset leads out of the partition.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Shift {
    offset: i64,
    skip_nulls: bool,
}

impl WindowTask for Shift {
    fn name(&self) -> &str {
        "shift"
    }

    fn result_type(&self, args: &[FieldRef]) -> Result<DataType> {
        Ok(args[0].data_type().clone())
    }

    fn compute(&self, args: &[ArrayRef], partitions: &[Range<usize>]) -> Result<ArrayRef> {
        let nulls = args[0].logical_nulls().filter(|_| self.skip_nulls && self.offset != 0);
        let counts = |row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
        let (mut sources, mut counted) = (Vec::with_capacity(args[0].len()), Vec::new());
        for rows in partitions {
            counted.clear();
            counted.extend(rows.clone().filter(counts));
            let mut before = 0;
            sources.extend(rows.clone().map(|row| {
                let own = i64::from(counts(&row));
                let place = before + self.offset + if self.offset > 0 { own - 1 } else { 0 };
                before += own;
                let found = usize::try_from(place).ok().and_then(|place| counted.get(place));
                found.map_or((1, row), |found| (0, *found))
            }));
        }
        Ok(interleave(&[&args[0], &args[1]], &sources)?)
    }
}
