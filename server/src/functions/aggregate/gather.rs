//! An aggregate defined by two closures over the rows of a group.

use std::fmt;
use std::sync::Arc;

use super::fold::{Fold, fold, rows_type};
use crate::error::Result;
use crate::functions::Call;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// The arguments' values in one row.
pub type Row = Vec<Value>;

/// `prune` drops the rows that can no longer affect the result. It runs from time to time, and
/// always just before `finish`. Rows stay in the order they came, unless it reorders them.
pub fn gather(
    call: &Call,
    ty: Type,
    prune: impl Fn(&mut Vec<Row>) + Send + Sync + 'static,
    finish: impl Fn(&[Row]) -> Result<Value> + Send + Sync + 'static,
) -> Typed {
    gather_keyed(call, (), ty, prune, finish)
}

/// [`gather`], for closures that capture what the call's name and arguments do not tell.
pub fn gather_keyed(
    call: &Call,
    captured: impl fmt::Debug,
    ty: Type,
    prune: impl Fn(&mut Vec<Row>) + Send + Sync + 'static,
    finish: impl Fn(&[Row]) -> Result<Value> + Send + Sync + 'static,
) -> Typed {
    let steps = Arc::new(Steps { prune: Box::new(prune), finish: Box::new(finish) });
    fold(call, captured, ty, rows_type(call), Gathered { steps, rows: Vec::new(), kept: 0 })
}

type Prune = dyn Fn(&mut Vec<Row>) + Send + Sync;
type Finish = dyn Fn(&[Row]) -> Result<Value> + Send + Sync;

struct Steps {
    prune: Box<Prune>,
    finish: Box<Finish>,
}

#[derive(Clone)]
struct Gathered {
    steps: Arc<Steps>,
    rows: Vec<Row>,
    /// How many rows the last pruning left.
    kept: usize,
}

impl Gathered {
    fn prune(&mut self) {
        (self.steps.prune)(&mut self.rows);
        self.kept = self.rows.len();
        self.rows.shrink_to(2 * self.kept + 2);
    }
}

impl Fold for Gathered {
    fn add(&mut self, row: &[Value]) -> Result<()> {
        self.rows.push(row.to_vec());
        // Waiting until the rows have doubled keeps the total work linear.
        if self.rows.len() > 2 * self.kept {
            self.prune();
        }
        Ok(())
    }

    fn merge(&mut self, saved: &Value) -> Result<()> {
        saved.list()?.iter().try_for_each(|row| self.add(row.fields()?))
    }

    fn save(&mut self) -> Value {
        self.prune();
        Value::List(std::mem::take(&mut self.rows).into_iter().map(Value::Struct).collect())
    }

    fn finish(&mut self) -> Result<Value> {
        self.prune();
        (self.steps.finish)(&self.rows)
    }

    /// It leaves out the text and lists that values own.
    fn heap_size(&self) -> usize {
        let row = size_of::<Row>() + self.rows.first().map_or(0, |row| size_of_val(&row[..]));
        self.rows.capacity() * row
    }
}
