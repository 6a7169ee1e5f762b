//! A lambda's body, computed for many elements at once.
//!
//! What the body reads from its row (a column, an aggregate, an outer lambda's parameter) is
//! captured: it becomes an argument of the kernel, where the planner can see it, and is repeated
//! for each element. All else stays inside, so that it is computed only for elements that exist.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array,
    new_empty_array,
};
use arrow::compute::take;
use arrow::datatypes::{Field, Int64Type, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_expr::PhysicalExpr;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::batch::{self, size::Width};
use crate::error::{Error, Result};
use crate::functions::{Call, Lambda};
use crate::spark::kernel::{Captured, Kernel};
use crate::spark::position::{ROW_BITS, is_position};
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::{constant, nesting};

/// The arguments of a higher-order function's kernel: the call's own, then the captures.
pub struct Arguments {
    values: Vec<Typed>,
    /// How many of the values are the call's own.
    own: usize,
    /// The parameters and the body of each.
    lambdas: Vec<(Vec<String>, Expr)>,
}

impl Arguments {
    /// Starts with the first `count` arguments of the call.
    pub fn of(call: &Call, count: usize) -> Self {
        let values = call.args.iter().take(count).cloned().collect();
        Self { values, own: count, lambdas: Vec::new() }
    }

    pub fn capture(&mut self, Lambda { parameters, body }: Lambda) -> Result<Body> {
        let (first, mut captured) = (self.values.len(), Vec::new());
        let expr = body.expr.transform_down(|node| {
            if !belongs_to_row(&node, &parameters) {
                return Ok(Transformed::no(node));
            }
            let index = captured.iter().position(|known| *known == node).unwrap_or_else(|| {
                captured.push(node);
                captured.len() - 1
            });
            Ok(Transformed::new(ident(capture_name(first + index)), true, TreeNodeRecursion::Jump))
        });
        let expr = expr?.data;
        let position = captured.iter().position(is_position).map(|at| parameters.len() + at);
        let positions = position.map(|column| Positions { column, used: Mutex::default() });
        self.values.extend(captured.into_iter().map(|expr| Typed::new(expr, Type::Null, false)));
        self.lambdas.push((parameters.clone(), expr.clone()));
        let captures = first..self.values.len();
        Ok(Body { expr, ty: body.ty, parameters, captures, positions, compiled: OnceLock::new() })
    }

    /// The result may be NULL when one of the call's own arguments may.
    pub fn run(
        self,
        call: &Call,
        ty: Type,
        compute: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Typed {
        // A kernel prints only its name, so the text of a body does not identify it.
        let mut hasher = DefaultHasher::new();
        let bodies = || self.lambdas.iter().map(|(_, body)| body);
        bodies().collect_vec().hash(&mut hasher);
        let kernel = Kernel::arrays(call.name, ty, compute).keyed(hasher.finish());
        let kernel = kernel.hiding(bodies().map(nesting::size).fold(0, usize::saturating_add));
        let varies = bodies().any(Expr::is_volatile);
        let kernel = kernel.showing(Captured::Lambdas { after: self.own, lambdas: self.lambdas });
        if varies { kernel.volatile() } else { kernel }.call(self.values)
    }
}

fn belongs_to_row(node: &Expr, parameters: &[String]) -> bool {
    match node {
        Expr::Column(column) => !parameters.contains(&column.name),
        _ => is_position(node) || constant::reads_row(node),
    }
}

fn capture_name(index: usize) -> String {
    format!("#capture{index}")
}

/// Gives each element a position of its own in its row's partition, so that `rand()` draws anew
/// for each.
struct Positions {
    /// Which of the body's columns holds the row's position.
    column: usize,
    used: Mutex<HashMap<i64, i64>>,
}

impl Positions {
    fn renumber(&self, columns: &mut [ArrayRef]) {
        let mut used = self.used.lock();
        let next = |position: &i64| {
            let partition = position >> ROW_BITS;
            let next = used.entry(partition).or_insert(partition << ROW_BITS);
            std::mem::replace(next, *next + 1)
        };
        let positions = columns[self.column].as_primitive::<Int64Type>().values();
        columns[self.column] = Arc::new(Int64Array::from_iter_values(positions.iter().map(next)));
    }
}

pub struct Body {
    expr: Expr,
    ty: Type,
    parameters: Vec<String>,
    /// Where its captures lie among the kernel's arguments.
    captures: Range<usize>,
    positions: Option<Positions>,
    /// The types of the captures are known only once the first batch arrives.
    compiled: OnceLock<Result<(SchemaRef, Arc<dyn PhysicalExpr>)>>,
}

impl Body {
    /// `offered` has a column for each parameter that the lambda could declare, and `rows` says
    /// which row of `args` each element belongs to.
    pub fn evaluate(
        &self,
        offered: &[ArrayRef],
        rows: &UInt32Array,
        args: &[ArrayRef],
    ) -> Result<ArrayRef> {
        if rows.is_empty() {
            return Ok(new_empty_array(&self.ty.arrow()));
        }
        // What is captured is copied for each element.
        let at_once = match rows.len() {
            1 => 1,
            _ => Width::even(Width::of(&args[self.captures.clone()]).widest).rows(),
        };
        batch::by_parts(rows.len(), at_once, |start, length| {
            let (rows, own) =
                (rows.slice(start, length), offered.iter().take(self.parameters.len()));
            let captured = args[self.captures.clone()].iter().map(|arg| take(arg, &rows, None));
            let columns = own.map(|column| Ok(column.slice(start, length))).chain(captured);
            self.evaluate_batch(columns.try_collect()?, length)
        })
    }

    fn evaluate_batch(&self, mut columns: Vec<ArrayRef>, length: usize) -> Result<ArrayRef> {
        if let Some(positions) = &self.positions {
            positions.renumber(&mut columns);
        }
        let compiled = self.compiled.get_or_init(|| {
            let names =
                self.parameters.iter().cloned().chain(self.captures.clone().map(capture_name));
            let fields =
                names.zip(&columns).map(|(name, c)| Field::new(name, c.data_type().clone(), true));
            let schema = Arc::new(Schema::new(fields.collect_vec()));
            let compiled =
                constant::compile(self.expr.clone(), Arc::new(schema.clone().try_into()?))?;
            Ok((schema, compiled))
        });
        let (schema, compiled) = compiled.as_ref().map_err(Error::clone)?;
        let options = RecordBatchOptions::new().with_row_count(Some(length));
        let elements = RecordBatch::try_new_with_options(schema.clone(), columns, &options)?;
        batch::whole_column(compiled, &elements)
    }
}
