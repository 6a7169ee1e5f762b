//! A string argument that has to be read before use: a pattern, a zone or a unit.

use std::borrow::Cow;

use crate::error::Result;
use crate::functions::Call;
use crate::spark::constant;
use crate::spark::value::Value;

type Read<T> = dyn Fn(&str) -> Result<T> + Send + Sync;

/// It is read once if it is a constant, and otherwise for each row.
pub struct Argument<T> {
    index: usize,
    read: Box<Read<T>>,
    pub constant: Option<T>,
}

impl<T: Clone> Argument<T> {
    /// A bad constant is left for execution, which may never reach it.
    pub fn new(
        call: &Call,
        index: usize,
        read: impl Fn(&str) -> Result<T> + Send + Sync + 'static,
    ) -> Self {
        let value = call.args.get(index).and_then(|arg| constant::evaluate(&arg.expr).ok()?);
        let constant = value.and_then(|value| read(value.str().ok()?).ok());
        Self { index, read: Box::new(read), constant }
    }

    pub fn get(&self, row: &[Value]) -> Result<Cow<'_, T>> {
        self.of(row[self.index].str()?)
    }

    /// What the argument means in a row where it holds this text.
    pub fn of(&self, text: &str) -> Result<Cow<'_, T>> {
        match &self.constant {
            Some(value) => Ok(Cow::Borrowed(value)),
            None => (self.read)(text).map(Cow::Owned),
        }
    }
}
