//! Hides an expression in a kernel, whose arguments are what the expression reads from its row.
//! The planner then neither walks nor copies it. It is compiled when the first rows arrive.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{ColumnarValue, Expr, ident};
use datafusion::physical_expr::PhysicalExpr;
use itertools::Itertools;
use parking_lot::Mutex;

use super::kernel::Kernel;
use super::position::{FILE_NAME, is_position};
use super::typed::Typed;
use super::types::Type;
use super::{constant, nesting};
use crate::budget;
use crate::error::Result;

pub type Compile = fn(Expr, Arc<DFSchema>) -> Result<Arc<dyn PhysicalExpr>>;

/// Whether the resolver must be able to find this node, to give it its value.
pub fn is_input(node: &Expr) -> bool {
    constant::reads_row(node)
        || is_position(node)
        || matches!(node, Expr::ScalarFunction(call) if [FILE_NAME, "grouping"].contains(&call.name()))
}

/// Replaces each outermost part for which `replacement` has something.
pub fn replace(expr: Expr, mut replacement: impl FnMut(&Expr) -> Option<Expr>) -> Result<Expr> {
    let replaced = expr.transform_down(|node| {
        Ok(match replacement(&node) {
            Some(other) => Transformed::new(other, true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    });
    Ok(replaced?.data)
}

pub fn fingerprint(expr: &Expr) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(expr)
}

fn parameter(index: usize) -> String {
    format!("#input{index}")
}

/// The `parts` become arguments too, so each is computed once, for every row.
pub fn enclose(body: Expr, ty: &Type, parts: &[Expr], compile: Compile) -> Result<Expr> {
    let mut inputs = HashMap::new();
    let body = replace(body, |node| {
        let next = inputs.len();
        let is_taken = is_input(node) || parts.contains(node);
        is_taken.then(|| ident(parameter(*inputs.entry(node.clone()).or_insert(next))))
    })?;
    let (body, output) = (Arc::new(body), ty.arrow());
    let (own, compiled) = (Arc::clone(&body), Mutex::new(None));
    let kernel = Kernel::columnar("nested", ty.clone(), move |args: &[ColumnarValue], rows| {
        let columns: Vec<ArrayRef> = args.iter().map(|arg| arg.to_array(rows)).try_collect()?;
        let (schema, expr) = prepared(&mut compiled.lock(), &own, &columns, compile)?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(schema, columns, &options)?;
        Ok(arrow::compute::cast(&expr.evaluate(&batch)?.into_array(rows)?, &output)?)
    });
    let kernel = kernel.keyed(fingerprint(&body)).hiding(nesting::size(&body).max(nesting::LARGE));
    let kernel = if body.is_volatile() { kernel.volatile() } else { kernel };
    let inputs = inputs.into_iter().sorted_by_key(|(_, index)| *index);
    let args = inputs.map(|(input, _)| Typed::new(input, Type::Null, true));
    Ok(kernel.enclosing(body).call(args).expr)
}

type Prepared = (SchemaRef, Arc<dyn PhysicalExpr>);

/// The types may differ between calls: the optimizer tries a predicate on NULLs of no type.
fn prepared(
    last: &mut Option<Prepared>,
    body: &Expr,
    columns: &[ArrayRef],
    compile: Compile,
) -> Result<Prepared> {
    let types = || columns.iter().map(|column| column.data_type());
    let fits = |known: &&Prepared| known.0.fields().iter().map(|f| f.data_type()).eq(types());
    if let Some(known) = last.as_ref().filter(fits) {
        return Ok(known.clone());
    }
    let fields = types().enumerate().map(|(at, ty)| Field::new(parameter(at), ty.clone(), true));
    let schema = Arc::new(Schema::new(fields.collect_vec()));
    let expr = compile(body.clone(), Arc::new(schema.clone().try_into()?))?;
    Ok(last.insert((schema, expr)).clone())
}

/// Makes the grouping keys that lie hidden in an expression arguments, where they can be found.
#[recursive::recursive]
pub fn expose(expr: Expr, keys: &[Expr]) -> Result<Expr> {
    budget::check()?;
    if keys.contains(&expr) || is_input(&expr) && !matches!(expr, Expr::WindowFunction(_)) {
        return Ok(expr);
    }
    let expr = expr.map_children(|child| Ok(Transformed::yes(expose(child, keys)?)))?.data;
    let Some((kernel, args)) = Kernel::of(&expr) else { return Ok(expr) };
    let Some(body) = kernel.enclosed() else { return Ok(expr) };
    // Other arguments keep their stand-ins until the end, since they may be used many times.
    let stand_in = |arg: &Expr| match arg {
        Expr::Column(_) => arg.clone(),
        _ => ident(format!("#shared{}", fingerprint(arg))),
    };
    let inward: HashMap<_, _> =
        args.iter().enumerate().map(|(at, arg)| (ident(parameter(at)), stand_in(arg))).collect();
    let outward: HashMap<_, _> = args.iter().map(|arg| (stand_in(arg), arg.clone())).collect();
    let through = |names: &HashMap<Expr, Expr>, expr| {
        replace(expr, |node| node.try_as_col().and_then(|_| names.get(node).cloned()))
    };
    let open = expose(through(&inward, body.clone())?, keys)?;
    if !open.exists(|node| Ok(keys.contains(node)))? {
        return Ok(expr);
    }
    through(&outward, enclose(open, kernel.result_type(), keys, constant::compile)?)
}
