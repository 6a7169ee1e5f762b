//! One use of a function: its arguments, and the means to check them and build a result.

use std::ops::RangeBounds;
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::logical_expr::{AggregateUDF, Expr};
use itertools::Itertools;

use crate::error::{Error, Result};
use crate::spark::cast::{Mode, cast};
use crate::spark::kernel::Kernel;
use crate::spark::settings::Settings;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;
use crate::spark::{coercion, constant, text};

/// A resolved lambda. Its body refers to each parameter as a column of that name.
pub struct Lambda {
    pub parameters: Vec<String>,
    pub body: Typed,
}

/// Resolves the lambda at an argument position, given each parameter's type and nullability. The
/// lambda may declare fewer parameters than it is offered. `None` means that the argument is no lambda.
pub type BindLambda<'a> = &'a dyn Fn(usize, &[(Type, bool)]) -> Result<Option<Lambda>>;

pub struct Call<'a> {
    /// In lower case, as the user spelled it.
    pub name: &'a str,
    /// A lambda's place holds a NULL.
    pub args: Vec<Typed>,
    pub settings: &'a Settings,
    pub distinct: bool,
    /// `IGNORE NULLS` or `RESPECT NULLS`. A function that honours it takes it.
    pub ignore_nulls: Option<bool>,
    /// `WITHIN GROUP (ORDER BY ...)`: key, ascending, NULLs first. A function that honours it
    /// takes it.
    pub within_group: Vec<(Typed, bool, bool)>,
    pub bind_lambda: Option<BindLambda<'a>>,
    column_name: Option<String>,
}

impl<'a> Call<'a> {
    pub fn new(name: &'a str, args: Vec<Typed>, settings: &'a Settings) -> Self {
        Self {
            name,
            args,
            settings,
            distinct: false,
            ignore_nulls: None,
            within_group: Vec::new(),
            bind_lambda: None,
            column_name: None,
        }
    }

    pub fn arg(&self, index: usize) -> Result<Typed> {
        self.args.get(index).cloned().ok_or_else(|| self.wrong_count(&format!("> {index}")))
    }

    /// An absent argument has the type of NULL.
    pub fn ty(&self, index: usize) -> Type {
        self.args.get(index).map_or(Type::Null, |arg| arg.ty.clone())
    }

    /// Supplies the argument at `index` if the call stops just short of it. Like Spark, it then
    /// shows in the column name.
    pub fn default(
        &mut self,
        index: usize,
        value: impl Into<Value>,
        ty: Type,
    ) -> Result<&mut Self> {
        if self.args.len() == index {
            let value = value.into();
            let name = text::literal_name(&value, &ty, self.settings.zone)?;
            self.args.push(Typed::literal(value, ty)?.named(name));
        }
        Ok(self)
    }

    /// Casts the arguments implicitly to these types. The last type serves all further arguments.
    pub fn expect(&mut self, types: &[Type]) -> Result<&mut Self> {
        let expected = types.iter().chain(types.last().into_iter().cycle());
        for (index, ty) in expected.take(self.args.len()).enumerate() {
            self.expect_at(index, ty)?;
        }
        Ok(self)
    }

    /// Casts one argument implicitly, if it is present.
    pub fn expect_at(&mut self, index: usize, ty: &Type) -> Result<&mut Self> {
        match self.args.get(index) {
            Some(arg) if !coercion::implicit(&arg.ty, ty, self.settings) => {
                Err(self.mismatch(index, &format!("\"{}\"", ty.sql())))
            }
            _ => self.cast_at(index, ty),
        }
    }

    /// Casts one argument as CAST would, if it is present.
    pub fn cast_at(&mut self, index: usize, ty: &Type) -> Result<&mut Self> {
        if let Some(arg) = self.args.get_mut(index) {
            *arg = cast(arg.clone(), ty, Mode::of(self.settings), self.settings)?;
        }
        Ok(self)
    }

    /// Casts some of the arguments to their widest type, and returns it.
    pub fn unify(&mut self, positions: impl RangeBounds<usize>) -> Result<Type> {
        let positions = (0..self.args.len()).filter(|i| positions.contains(i)).collect_vec();
        let types = positions.iter().map(|&index| self.ty(index)).collect_vec();
        let Some(widest) = coercion::widest(&types, self.settings) else {
            let types = types.iter().map(|ty| format!("\"{}\"", ty.sql())).join(", ");
            let detail = format!("Its inputs should all be the same type, but they are [{types}].");
            return Err(self.type_error("DATATYPE_MISMATCH.DATA_DIFF_TYPES", &detail));
        };
        for index in positions {
            self.cast_at(index, &widest)?;
        }
        Ok(widest)
    }

    /// The value of an argument that must be the same for every row.
    pub fn constant(&self, index: usize) -> Result<Value> {
        let arg = self.arg(index)?;
        constant::evaluate(&arg.expr)?.ok_or_else(|| {
            let detail = format!("The input \"{}\" should be a constant.", arg.name);
            self.type_error("DATATYPE_MISMATCH.NON_FOLDABLE_INPUT", &detail)
        })
    }

    /// Any other argument serves as a lambda that ignores its `least` parameters.
    pub fn lambda(
        &mut self,
        index: usize,
        offered: &[(Type, bool)],
        least: usize,
    ) -> Result<Lambda> {
        let bind = self.bind_lambda.ok_or_else(|| self.mismatch(index, "lambda function"))?;
        let lambda = match bind(index, offered)? {
            Some(lambda) => lambda,
            None => {
                let parameters = (0..least).map(|at| format!("#unused{at}")).collect();
                Lambda { parameters, body: self.arg(index)? }
            }
        };
        if let Some(arg) = self.args.get_mut(index) {
            let variables = ", namedlambdavariable()".repeat(lambda.parameters.len());
            arg.name = format!("lambdafunction({}{variables})", lambda.body.name);
        }
        Ok(lambda)
    }

    /// Calls another function. Its column name is dropped in favour of this call's.
    pub fn invoke(&self, name: &str, args: Vec<Typed>) -> Result<Typed> {
        super::invoke(name, args, self.settings)
    }

    /// Runs a kernel on all the arguments. The kernel may capture anything that follows from the
    /// call's name, argument types, constant arguments and settings: it is keyed on those.
    #[track_caller]
    pub fn run(&self, kernel: Kernel) -> Typed {
        let types = self.args.iter().map(|arg| &arg.ty).collect_vec();
        let place = std::panic::Location::caller();
        kernel.keyed((types, place.file(), place.line(), place.column())).call(self.args.clone())
    }

    /// Computes a row at a time, and gives NULL when any argument is NULL.
    #[track_caller]
    pub fn strict(
        &self,
        ty: Type,
        body: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
    ) -> Result<Typed> {
        Ok(self.run(Kernel::strict(self.name, ty, body)))
    }

    /// Computes a row at a time, NULLs included.
    #[track_caller]
    pub fn rows(
        &self,
        ty: Type,
        body: impl Fn(&[Value]) -> Result<Value> + Send + Sync + 'static,
    ) -> Result<Typed> {
        Ok(self.run(Kernel::rows(self.name, ty, body)))
    }

    /// Computes whole arrays.
    #[track_caller]
    pub fn arrays(
        &self,
        ty: Type,
        body: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<Typed> {
        Ok(self.run(Kernel::arrays(self.name, ty, body)))
    }

    /// Hands all the arguments to a DataFusion aggregate whose result has the Arrow form of `ty`.
    pub fn aggregate(&self, function: Arc<AggregateUDF>, ty: Type) -> Result<Typed> {
        Ok(Typed::new(function.call(self.exprs()), ty, true))
    }

    pub fn exprs(&self) -> Vec<Expr> {
        self.args.iter().map(|arg| arg.expr.clone()).collect()
    }

    pub fn any_nullable(&self) -> bool {
        self.args.iter().any(|arg| arg.nullable)
    }

    /// Replaces the usual column name, `name(arguments)`.
    pub fn named(&mut self, column_name: impl Into<String>) -> &mut Self {
        self.column_name = Some(column_name.into());
        self
    }

    /// Names the column after a synonym, with the arguments as they now stand.
    pub fn named_as(&mut self, function: &str) -> &mut Self {
        self.named(self.spelled(function))
    }

    pub fn column_name(&self) -> String {
        self.column_name.clone().unwrap_or_else(|| self.spelled(self.name))
    }

    fn spelled(&self, function: &str) -> String {
        let distinct = if self.distinct { "DISTINCT " } else { "" };
        format!("{function}({distinct}{})", self.args.iter().map(|arg| &arg.name).join(", "))
    }

    /// The argument at `index` is not of the `expected` type.
    pub fn mismatch(&self, index: usize, expected: &str) -> Error {
        let name = self.args.get(index).map_or("", |arg| &arg.name);
        let (position, ty) = (index + 1, self.ty(index).sql());
        let detail = format!(
            "Parameter {position} requires the {expected} type, however \"{name}\" has the type \
             \"{ty}\"."
        );
        self.type_error("DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", &detail)
    }

    /// An error with one of the `DATATYPE_MISMATCH` conditions.
    pub fn type_error(&self, condition: &'static str, detail: &str) -> Error {
        let call = format!("\"{}\"", self.column_name());
        let message = format!("Cannot resolve {call} due to data type mismatch: {detail}");
        Error::analysis(condition, message).with_parameter("sqlExpr", call)
    }

    pub fn wrong_count(&self, expected: &str) -> Error {
        let (name, actual) = (self.name, self.args.len());
        let message = format!(
            "The `{name}` requires {expected} parameters but the actual number is {actual}."
        );
        Error::analysis("WRONG_NUM_ARGS.WITHOUT_SUGGESTION", message)
    }
}
