//! Computes expressions over as many rows at a time as there is room for.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use futures::{Stream, TryStreamExt, stream};

use super::room::{self, Outcome};
use super::{size, target_bytes};

/// After a refusal, the next try has this many times fewer rows.
const RETREAT: usize = 8;

struct Slices {
    input: SendableRecordBatchStream,
    exprs: Vec<PhysicalExprRef>,
    rest: Option<RecordBatch>,
    /// How many rows to try next, and at most.
    rows: usize,
    most_rows: usize,
}

/// Each slice of the input, with the expressions' values for it.
pub fn evaluate(
    input: SendableRecordBatchStream,
    exprs: Vec<PhysicalExprRef>,
) -> impl Stream<Item = Result<(RecordBatch, Vec<ArrayRef>)>> + Send {
    let most_rows = rows_for_constants(&exprs);
    let slices = Slices { input, exprs, rest: None, rows: most_rows, most_rows };
    stream::try_unfold(slices, |mut slices| async move {
        while slices.rest.is_none() {
            let Some(batch) = slices.input.try_next().await? else { return Ok(None) };
            slices.rest = Some(batch).filter(|batch| batch.num_rows() > 0);
        }
        let next = slices.rest.take().map(|batch| slices.front(&batch)).transpose()?;
        Ok(next.map(|next| (next, slices)))
    })
}

/// DataFusion's own expressions, such as CASE, repeat a constant for each row without asking.
fn rows_for_constants(exprs: &[PhysicalExprRef]) -> usize {
    let (mut bytes, mut pending) = (0, Vec::from_iter(exprs));
    while let Some(expr) = pending.pop() {
        let own = expr.downcast_ref::<Literal>().map(|literal| size::of_scalar(literal.value()));
        bytes += own.unwrap_or(0);
        let asks = expr.is::<ScalarFunctionExpr>();
        pending.extend(expr.children().into_iter().filter(|arg| !(asks && arg.is::<Literal>())));
    }
    (2 * target_bytes()).checked_div(bytes).unwrap_or(usize::MAX).max(1)
}

impl Slices {
    /// Computes the first rows of a batch, and keeps the others.
    fn front(&mut self, batch: &RecordBatch) -> Result<(RecordBatch, Vec<ArrayRef>)> {
        loop {
            let rows = self.rows.min(batch.num_rows());
            let others = batch.num_rows() - rows;
            let slice = if others == 0 { batch.clone() } else { batch.slice(0, rows) };
            let compute = || self.exprs.iter().map(|expr| column(expr, &slice)).collect();
            match room::attempt(rows, compute) {
                Outcome::Done(columns, peak) => {
                    let fitting = (rows * 2 * target_bytes()).checked_div(peak);
                    let most = self.rows.saturating_mul(2).min(self.most_rows);
                    self.rows = fitting.unwrap_or(most).clamp(1, most);
                    self.rest = (others > 0).then(|| batch.slice(rows, others));
                    return Ok((slice, columns?));
                }
                Outcome::Refused(error) if rows == 1 => return Err(error.into()),
                Outcome::Refused(_) => self.rows = rows.div_ceil(RETREAT),
            }
        }
    }
}

/// Makes one array from parts, each given by its start and length. A part that is refused room is
/// not tried again: the step that asked for the whole takes fewer rows.
pub fn by_parts(
    rows: usize,
    at_once: usize,
    mut part: impl FnMut(usize, usize) -> crate::error::Result<ArrayRef>,
) -> crate::error::Result<ArrayRef> {
    if rows <= at_once.max(1) {
        return part(0, rows);
    }
    let (mut parts, mut bytes, at_once) = (Vec::new(), 0, at_once.max(1));
    for start in (0..rows).step_by(at_once) {
        let next = part(start, at_once.min(rows - start))?;
        bytes += if size::varies(next.data_type()) { size::of(&next) } else { 0 };
        room::check(bytes)?;
        parts.push(next);
    }
    Ok(concat(&Vec::from_iter(parts.iter().map(ArrayRef::as_ref)))?)
}

/// An expression's values as one array, as for the elements of a lambda. What it computes on the
/// way may be much larger than they are, so it too takes fewer rows when it is refused.
pub fn whole_column(expr: &PhysicalExprRef, batch: &RecordBatch) -> crate::error::Result<ArrayRef> {
    let rows = batch.num_rows();
    if rows > 1 {
        let mut at_once = rows_for_constants(std::slice::from_ref(expr));
        if rows <= at_once {
            match room::attempt(rows, || column(expr, batch)) {
                Outcome::Done(values, _) => return values,
                Outcome::Refused(_) => at_once = rows.div_ceil(RETREAT),
            }
        }
        return by_parts(rows, at_once, |start, rows| {
            whole_column(expr, &batch.slice(start, rows))
        });
    }
    column(expr, batch)
}

/// An expression's value for each row.
fn column(expr: &PhysicalExprRef, batch: &RecordBatch) -> crate::error::Result<ArrayRef> {
    match expr.evaluate(batch)? {
        ColumnarValue::Array(array) => Ok(array),
        ColumnarValue::Scalar(scalar) => {
            room::check(size::of_scalar(&scalar).saturating_mul(batch.num_rows()))?;
            let repeated = scalar.to_array_of_size(batch.num_rows())?;
            room::hold(&repeated)?;
            Ok(repeated)
        }
    }
}
