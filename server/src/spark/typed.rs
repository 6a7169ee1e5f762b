//! A resolved expression: what DataFusion evaluates, beside what Spark knows about it.

use datafusion::logical_expr::Expr;

use super::types::Type;
use super::value::Value;
use crate::error::Result;

/// A name holds those of its operands, and so doubles wherever one is used twice.
const MOST_NAME_BYTES: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Typed {
    /// Its Arrow type is always `ty.arrow()`.
    pub expr: Expr,
    pub ty: Type,
    pub nullable: bool,
    /// The column name that Spark gives it when it has no alias.
    pub name: String,
}

impl Typed {
    pub fn new(expr: Expr, ty: Type, nullable: bool) -> Self {
        Self { expr, ty, nullable, name: String::new() }
    }

    pub fn literal(value: impl Into<Value>, ty: Type) -> Result<Self> {
        let value = value.into();
        Ok(Self::new(Expr::Literal(value.to_scalar(&ty)?, None), ty, value.is_null()))
    }

    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    /// Cuts a name that was made from other names.
    pub fn with_short_name(mut self) -> Self {
        if self.name.len() > MOST_NAME_BYTES {
            self.name.replace_range(self.name.floor_char_boundary(MOST_NAME_BYTES - 3).., "...");
        }
        self
    }

    pub fn nullable(self, nullable: bool) -> Self {
        Self { nullable, ..self }
    }
}
