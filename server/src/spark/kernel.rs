//! A DataFusion scalar function made from a closure. The resolver has already checked and cast
//! the arguments, so a kernel has no signature: only a name, a result type and a body.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::origin::{self, Origin};
use super::typed::Typed;
use super::types::Type;
use super::value::{Builder, Cursor, Value};
use crate::batch::{self, room, size};
use crate::error::Result;

const FEW_ARGUMENTS: usize = 3;

type Body = dyn Fn(&[ColumnarValue], usize) -> Result<ArrayRef> + Send + Sync;

pub struct Kernel {
    name: String,
    /// Kernels with equal names, types and keys are one function to the optimizer.
    key: String,
    by_member: bool,
    ty: Type,
    signature: Signature,
    arguments: Vec<Type>,
    body: Box<Body>,
    origin: Option<Origin>,
    /// How many nodes of expressions the body computes.
    hidden: usize,
    enclosed: Option<Arc<Expr>>,
    captured: Option<Captured>,
}

/// A part of a call that a plan shows, and that is no argument of the kernel.
pub enum Captured {
    /// The name of a struct's field.
    Field(String),
    /// The parameters and the body of each. They come `after` so many arguments.
    Lambdas { after: usize, lambdas: Vec<(Vec<String>, Expr)> },
    /// The function of another language that the kernel calls.
    Foreign(Arc<dyn std::any::Any + Send + Sync>),
}

impl Kernel {
    /// A kernel over whole arrays of equal length.
    pub fn arrays(
        name: &str,
        ty: Type,
        body: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self::columnar(name, ty, move |args, rows| in_parts(args, rows, &body))
    }

    /// A kernel that sees which arguments are constant, and is told the number of rows.
    pub fn columnar(
        name: &str,
        ty: Type,
        body: impl Fn(&[ColumnarValue], usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let signature = Signature::user_defined(Volatility::Immutable);
        Self {
            name: name.to_owned(),
            key: String::new(),
            by_member: false,
            ty,
            signature,
            arguments: Vec::new(),
            body: Box::new(body),
            origin: None,
            hidden: 0,
            enclosed: None,
            captured: None,
        }
    }

    /// A kernel over one row at a time, NULLs included.
    pub fn rows(
        name: &str,
        ty: Type,
        body: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
    ) -> Self {
        let varies = size::varies(&ty.arrow());
        Self::columnar(name, ty.clone(), move |args, rows| {
            let constant = |arg: &ColumnarValue| match arg {
                ColumnarValue::Scalar(scalar) => Value::from_scalar(scalar),
                ColumnarValue::Array(_) => Ok(Value::Null),
            };
            let mut cells = args.iter().map(constant).collect::<Result<Vec<_>>>()?;
            let columns = args.iter().enumerate().filter_map(|(at, arg)| match arg {
                ColumnarValue::Array(array) => Some((at, Cursor::new(&**array))),
                ColumnarValue::Scalar(_) => None,
            });
            let columns: Vec<_> = columns.collect();
            let (mut results, mut bytes) = (Builder::new(&ty), 0);
            for row in 0..rows {
                for (at, column) in &columns {
                    column.read(row, &mut cells[*at])?;
                }
                let result = body(&cells)?;
                if varies {
                    bytes += result.bytes_held();
                    room::check(bytes)?;
                }
                results.push(result)?;
            }
            results.finish()
        })
    }

    /// A kernel over one row at a time that gives NULL when any argument is NULL.
    pub fn strict(
        name: &str,
        ty: Type,
        body: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
    ) -> Self {
        Self::rows(name, ty, move |row| match row.iter().any(Value::is_null) {
            true => Ok(Value::Null),
            false => body(row),
        })
    }

    /// States what the body captured. Two kernels that could differ on equal arguments must differ
    /// in name or key, or the optimizer will compute one and use it for both.
    pub fn keyed(self, captured: impl fmt::Debug) -> Self {
        Self { key: format!("{}{captured:?}", self.key), ..self }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// States whether each field of the result depends only on the member of that name in the JSON
    /// object that is the argument.
    pub fn by_member(self, by_member: bool) -> Self {
        Self { by_member, ..self }
    }

    pub fn reads_by_member(&self) -> bool {
        self.by_member
    }

    /// Marks a kernel that may give another result each time it is called.
    pub fn volatile(self) -> Self {
        Self { signature: Signature::user_defined(Volatility::Volatile), ..self }
    }

    /// States the size of the expressions that the body computes, as a lambda's does.
    pub fn hiding(self, hidden: usize) -> Self {
        Self { hidden, ..self }
    }

    pub fn hidden(&self) -> usize {
        self.hidden
    }

    /// Marks a kernel that does nothing but compute this expression. See [`super::closure`].
    pub fn enclosing(self, body: Arc<Expr>) -> Self {
        Self { enclosed: Some(body), ..self }
    }

    pub fn enclosed(&self) -> Option<&Expr> {
        self.enclosed.as_deref()
    }

    pub fn showing(self, captured: Captured) -> Self {
        Self { captured: Some(captured), ..self }
    }

    pub fn captured(&self) -> Option<&Captured> {
        self.captured.as_ref()
    }

    /// The result may be NULL when an argument may.
    pub fn call(mut self, args: impl IntoIterator<Item = Typed>) -> Typed {
        let (exprs, nullable): (Vec<_>, Vec<_>);
        (exprs, nullable, self.arguments) =
            args.into_iter().map(|arg| (arg.expr, arg.nullable, arg.ty)).collect();
        self.origin = origin::origin(self.identity());
        let ty = self.ty.clone();
        Typed::new(ScalarUDF::new_from_impl(self).call(exprs), ty, nullable.contains(&true))
    }

    /// The kernel that an expression calls, and its arguments.
    pub fn of(expr: &Expr) -> Option<(&Self, &[Expr])> {
        let Expr::ScalarFunction(call) = expr else { return None };
        let function: &dyn std::any::Any = &**call.func.inner();
        Some((function.downcast_ref()?, &call.args))
    }

    pub fn result_type(&self) -> &Type {
        &self.ty
    }

    pub fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref()
    }

    fn identity(&self) -> (&str, &str, &Type) {
        (&self.name, &self.key, &self.ty)
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> datafusion::error::Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        // The optimizer asks this all the time, so even one long rule can be interrupted.
        crate::budget::check()?;
        Ok(self.ty.arrow())
    }

    fn invoke_with_args(
        &self,
        mut call: ScalarFunctionArgs,
    ) -> datafusion::error::Result<ColumnarValue> {
        // The optimizer tries a predicate on a NULL of no type, to see whether it rejects NULLs.
        for (arg, ty) in call.args.iter_mut().zip(&self.arguments) {
            if arg.data_type().is_null() {
                *arg = ScalarValue::try_new_null(&ty.arrow())?.into();
            }
        }
        let constant = self.signature.volatility == Volatility::Immutable
            && call.number_rows > 0
            && call.args.iter().all(|arg| matches!(arg, ColumnarValue::Scalar(_)));
        let rows = if constant { 1 } else { call.number_rows };
        let columns = call.args.iter().filter(|arg| matches!(arg, ColumnarValue::Array(_)));
        let input = || columns.map(|arg| bytes_of(arg, rows)).sum();
        let result = room::once(input, || {
            // A result that puts many arguments together is as large as they all are.
            if call.args.len() > FEW_ARGUMENTS && size::varies(call.return_field.data_type()) {
                room::check(call.args.iter().map(|arg| bytes_of(arg, rows)).sum())?;
            }
            let result = (self.body)(&call.args, rows)?;
            room::hold(&result).map(|()| result)
        })?;
        Ok(match constant {
            true => ScalarValue::try_from_array(&result, 0)?.into(),
            false => result.into(),
        })
    }
}

/// The bytes that an argument adds for each row if it is a constant and is made an array.
pub fn constant_bytes(arg: &ColumnarValue) -> usize {
    if matches!(arg, ColumnarValue::Scalar(_)) { bytes_of(arg, 1) } else { 0 }
}

fn bytes_of(arg: &ColumnarValue, rows: usize) -> usize {
    match arg {
        ColumnarValue::Array(array) => size::of(array),
        ColumnarValue::Scalar(scalar) => size::of_scalar(scalar) * rows,
    }
}

/// Gives `body` its constants as arrays too. Wide ones are repeated for a few rows at a time.
fn in_parts(
    args: &[ColumnarValue],
    rows: usize,
    body: &dyn Fn(&[ArrayRef]) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    let width: usize = args.iter().map(constant_bytes).sum();
    let at_once = batch::target_bytes().checked_div(width).unwrap_or(rows);
    batch::by_parts(rows, at_once, |start, length| {
        let arrays = args.iter().map(|arg| match arg {
            ColumnarValue::Array(array) if length < rows => Ok(array.slice(start, length)),
            _ => arg.to_array(length),
        });
        body(&arrays.collect::<Result<Vec<_>, _>>()?)
    })
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
