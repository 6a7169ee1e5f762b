//! A Python function in an expression: of a row, of a batch, of a group or of a window's frame.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::logical_expr::Expr;
use futures::TryStreamExt;
use itertools::Itertools;
use serde_json::json;
use sparkgres_proto as pb;
use sparkgres_proto::common_inline_user_defined_function::Function as Language;
use sparkgres_proto::expression::ExprType;
use tokio_util::sync::CancellationToken;

use super::Code;
use crate::batch::{room, size};
use crate::budget;
use crate::error::{Error, Result};
use crate::functions::{self, Call, Kind};
use crate::plan::expression::{Names, kind, operand};
use crate::plan::resolver::{Resolver, required};
use crate::python::{Input, Task};
use crate::spark::kernel::{Captured, Kernel};
use crate::spark::typed::Typed;
use crate::spark::types::{Field, Type};
use crate::spark::value::{self, Value};

/// How a kernel's name starts, so that no function of a client's passes for one of ours.
pub const KERNEL: &str = "python ";

/// What PySpark's number for a kind of function says of how it is called.
#[derive(Clone, Copy, PartialEq)]
pub enum Takes {
    Rows,
    Batches,
    /// An iterator of all a partition's batches.
    Partitions,
    Groups,
}

impl Takes {
    fn of(eval_type: i32) -> Result<Self> {
        Ok(match eval_type {
            100 | 101 => Self::Rows,
            200 | 250 => Self::Batches,
            204 | 251 => Self::Partitions,
            202 | 203 | 217 | 252..=254 => Self::Groups,
            other => {
                let feature =
                    format_args!("a Python function of the kind {other} in an expression");
                return Err(Error::unsupported(feature));
            }
        })
    }
}

pub struct Function {
    pub name: String,
    pub task: Arc<Task>,
    pub takes: Takes,
    pub ty: Type,
    cancel: CancellationToken,
}

impl Function {
    /// The function that an expression calls, and its arguments.
    pub fn of(expr: &Expr) -> Option<(Arc<Self>, &[Expr])> {
        let (kernel, args) = Kernel::of(expr)?;
        let Captured::Foreign(function) = kernel.captured()? else { return None };
        Some((Arc::clone(function).downcast().ok()?, args))
    }

    /// For a call that can have no step of its own, as in a lambda or over a window's frame.
    fn call_and_wait(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        if rows == 0 {
            return Ok(arrow::array::new_empty_array(&self.ty.arrow()));
        }
        let call = async {
            let (mut parts, mut bytes) = (Vec::new(), 0);
            let mut results = Arc::clone(&self.task).call(0, Input { columns, rows }).await?;
            while let Some(part) = results.try_next().await? {
                bytes += size::of(&part);
                room::check(bytes)?;
                parts.push(part);
            }
            Ok(arrow::compute::concat(&parts.iter().map(|part| &**part).collect_vec())?)
        };
        let call = self.cancel.run_until_cancelled(call);
        let runtime = tokio::runtime::Handle::current();
        tokio::task::block_in_place(|| runtime.block_on(call)).ok_or_else(budget::cancelled)?
    }
}

pub fn is_python_aggregate(expr: &Expr) -> bool {
    Function::of(expr).is_some_and(|(function, _)| function.takes == Takes::Groups)
}

pub fn definition(message: &pb::CommonInlineUserDefinedFunction) -> Result<(&pb::PythonUdf, Code)> {
    let Language::PythonUdf(own) = required(message.function.as_ref(), "a function")? else {
        return Err(Error::unsupported("functions in Scala or Java"));
    };
    let (name, version) = (message.function_name.clone(), own.python_ver.clone());
    Ok((own, Code { name, version, pickles: vec![own.command.clone()] }))
}

/// An argument, without the keyword that it may be given under.
pub fn keyword_of(argument: &pb::Expression) -> Result<(Option<&str>, &pb::Expression)> {
    Ok(match kind(argument)? {
        ExprType::NamedArgumentExpression(named) => (Some(&named.key), operand(&named.value)?),
        _ => (None, argument),
    })
}

pub fn check_keywords(function: &str, keywords: &[Option<&str>]) -> Result<()> {
    if let Some(twice) = keywords.iter().flatten().duplicates().next() {
        let message = format!("The call of `{function}` names the parameter `{twice}` twice.");
        let condition = "DUPLICATE_ROUTINE_PARAMETER_ASSIGNMENT.DOUBLE_NAMED_ARGUMENT_REFERENCE";
        return Err(Error::analysis(condition, message));
    }
    if !keywords.is_sorted_by_key(Option::is_some) {
        let message =
            format!("The call of `{function}` has a positional argument after a named one.");
        return Err(Error::analysis("UNEXPECTED_POSITIONAL_ARGUMENT", message));
    }
    Ok(())
}

impl Resolver<'_> {
    pub fn python_kind(&self, message: &pb::CommonInlineUserDefinedFunction) -> Option<Kind> {
        let takes = Takes::of(definition(message).ok()?.0.eval_type).ok()?;
        Some(if takes == Takes::Groups { Kind::Aggregate } else { Kind::Scalar })
    }

    pub fn python_call(
        &self,
        message: &pb::CommonInlineUserDefinedFunction,
        arguments: &[pb::Expression],
        names: Names,
        is_over_window: bool,
    ) -> Result<Typed> {
        let (own, code) = definition(message)?;
        let takes = Takes::of(own.eval_type)?;
        let ty = self.declared_type(required(own.output_type.as_ref(), "a function's type")?)?;
        let (mut keywords, mut args, mut spelled) = (Vec::new(), Vec::new(), Vec::new());
        for argument in arguments {
            let (keyword, argument) = keyword_of(argument)?;
            for value in self.arguments(&code.name, std::slice::from_ref(argument), names)? {
                let start = keyword.map(|keyword| format!("{keyword} => ")).unwrap_or_default();
                spelled.push(start + &value.name);
                keywords.push(keyword);
                args.push(value);
            }
        }
        check_keywords(&code.name, &keywords)?;
        let column_name = format!("{}({})", code.name, spelled.join(", "));
        let field = |(at, arg): (usize, &Typed)| Field::new(format!("_{at}"), arg.ty.clone(), true);
        let mut inputs = args.iter().enumerate().map(field).collect_vec();
        if takes == Takes::Groups {
            if args.is_empty() {
                return Err(Error::unsupported("a Python aggregate with no argument"));
            }
            inputs = vec![Field::new("groups", Type::array(Type::record(inputs), true), true)];
        }
        let details = json!({ "kind": own.eval_type, "keywords": keywords });
        let task = self.python_task(&code, details, &inputs, vec![ty.clone()])?;
        let pickle = BuildHasherDefault::<DefaultHasher>::default().hash_one(&own.command);
        let draw = (!message.deterministic).then(rand::random::<u64>);
        let key = format!("{:?}", (pickle, draw, own.eval_type, &keywords, &inputs));
        let (name, cancel) = (code.name, self.job.cancel.clone());
        let function = Arc::new(Function { name, task, takes, ty, cancel });
        let value = match takes {
            Takes::Groups if is_over_window => self.over_frames(function, args, &key),
            Takes::Groups => {
                let rows = self.invoke("collect_list", [self.invoke("struct", args)?])?;
                kernel(function, &key).call([rows])
            }
            _ => kernel(function, &key).call(args),
        };
        Ok(value.nullable(true).named(column_name))
    }

    /// Each frame is a call of its own, since a list of its rows beside every row could be vast.
    fn over_frames(&self, function: Arc<Function>, args: Vec<Typed>, key: &str) -> Typed {
        let name = format!("{KERNEL}{}", function.name);
        let call = Call::new(&name, args, self.settings);
        let (ty, list) = (function.ty.clone(), functions::rows_type(&call));
        let finish = move |rows: &[Vec<Value>]| {
            let rows = Value::List(rows.iter().cloned().map(Value::Struct).collect());
            Value::read(&function.call_and_wait(vec![value::build(&list, [&rows])?], 1)?, 0)
        };
        functions::gather_keyed(&call, key, ty, |_| {}, finish)
    }

    /// A function's type may be DDL text.
    pub(super) fn declared_type(&self, message: &pb::DataType) -> Result<Type> {
        match &message.kind {
            Some(pb::data_type::Kind::Unparsed(text)) => {
                crate::sql::parse_json_or_ddl(&text.data_type_string, self.settings.switches)
            }
            _ => Type::from_proto(message),
        }
    }
}

/// It is volatile, so that the optimizer neither calls nor copies it.
fn kernel(function: Arc<Function>, key: &str) -> Kernel {
    let (name, own) = (format!("{KERNEL}{}", function.name), Arc::clone(&function));
    let kernel = Kernel::columnar(&name, function.ty.clone(), move |args, rows| {
        own.call_and_wait(args.iter().map(|arg| arg.to_array(rows)).try_collect()?, rows)
    });
    kernel.keyed(key).volatile().showing(Captured::Foreign(function))
}
