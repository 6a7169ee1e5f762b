//! Reading into `jsonb`. Spark prints fractions and nested values otherwise than PostgreSQL, so the
//! engine has the last word: `narrow` fetches the members that a plan reads in place of whole
//! documents, and a `filter` drops only the rows that surely fail.

mod filter;
mod narrow;
mod reader;
mod usage;

use std::sync::LazyLock;

use datafusion::logical_expr::{Expr, lit};

pub use self::narrow::fetch_members;
use super::aggregate::unaliased;
use super::expression::Translator;
use super::operand::{Constant, Form, Operand};
use crate::postgres::catalog::{Column, Kind};
use crate::postgres::sql::{Literal, Op, Sql};
use crate::spark::json::{Document, Leniency, MAX_DEPTH, Path, Step};
use crate::spark::kernel::Kernel;
use crate::spark::typed::Typed;
use crate::spark::types::Type;
use crate::spark::value::Value;

/// The kernel that gives the JSON text at a path with no `[*]`.
pub const MEMBER: &str = "json_member";

/// A document that is stored in fewer bytes is within Spark's limit of depth. Each level has a
/// length of its own, which no compression takes below two bytes.
const SHALLOW_BYTES: i128 = 2 * MAX_DEPTH as i128;

/// A test in PostgreSQL's path language that Spark's parser gives up on the document `@`.
static TOO_DEEP: LazyLock<String> = LazyLock::new(|| {
    format!(r#"exists(@.**{{{MAX_DEPTH}}} ? (@.type() == "object" || @.type() == "array"))"#)
});

fn is_jsonb(column: &Column) -> bool {
    column.pg.kind == Kind::Jsonb && !column.pg.is_array && column.ty == Type::String
}

/// A call of [`MEMBER`]. The engine runs it only if PostgreSQL turns the statement down.
fn member(document: Expr, path: &str) -> Expr {
    let steps = Path::parse(path);
    let kernel = Kernel::strict(MEMBER, Type::String, move |row| {
        let mut document = Document::default();
        let root = document.parse(row[0].str()?, Leniency::default()).ok().flatten();
        let found = root.zip(steps.as_ref()).and_then(|((root, _), path)| path.member(root));
        Ok(found.map_or(Value::Null, |node| node.raw().to_owned().into()))
    });
    kernel.call([document, lit(path)].map(|arg| Typed::new(arg, Type::String, true))).expr
}

pub fn is_member(expr: &Expr) -> bool {
    matches!(unaliased(expr), Expr::ScalarFunction(call) if call.name() == MEMBER)
}

fn path_of(expr: &Expr) -> Option<Path> {
    let Constant::Text(text) = Constant::of(expr)? else { return None };
    Path::parse(text).filter(|_| !text.contains('\0'))
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The names of the steps, if they are all fields.
fn names(steps: &[Step]) -> Option<Vec<&str>> {
    let names = steps.iter().map(|step| match step {
        Step::Field(name) => Some(name.as_str()),
        _ => None,
    });
    names.collect()
}

/// `document -> 'a' -> 'b'`, with `last` as its last operator.
fn arrows(document: Sql, names: &[&str], last: Op) -> Sql {
    names.iter().enumerate().fold(document, |sql, (at, name)| {
        sql.op(if at + 1 == names.len() { last } else { Op::Member }, Literal::text(*name))
    })
}

fn is_shallow(document: Sql) -> Sql {
    Sql::Call("pg_column_size", vec![document]).op(Op::Lt, Literal::Integer(SHALLOW_BYTES))
}

impl Translator<'_> {
    /// A `jsonb` value that may be looked into.
    fn document(&self, expr: &Expr) -> Option<Operand> {
        let fits = |it: &Operand| it.form == Form::Text && it.utf8 && is_jsonb(&it.column);
        self.operand(expr).filter(|it| fits(it) && matches!(expr, Expr::Column(_)))
    }

    /// The exact form of [`MEMBER`]. Each way reads a compressed document only once.
    pub fn json_member(&self, document: &Expr, path: &Expr) -> Option<Operand> {
        let (document, path) = (self.document(document)?, path_of(path)?);
        let steps = path.steps().iter().map(|step| match step {
            Step::Field(name) => Some(format!(".{}", quoted(name))),
            Step::Index(index) => i32::try_from(*index).ok().map(|index| format!("[{index}]")),
            Step::Every => None,
        });
        let steps = steps.collect::<Option<Vec<_>>>()?.concat();
        let query = format!("strict $ ? (!{}){steps}", *TOO_DEEP);
        let options = [Literal::Text(query), Literal::text("{}"), Literal::Bool(true)];
        let args = [document.stored()].into_iter().chain(options.map(Sql::from)).collect();
        let checked = Sql::Call("jsonb_path_query_first", args);
        let sql = match names(path.steps()) {
            Some(names) => {
                let quick = arrows(document.stored(), &names, Op::Member);
                Sql::choice(is_shallow(document.stored()), quick, checked)
            }
            // `-> 0` would take a scalar for an array of one.
            None => checked,
        };
        Some(Operand { not_null: false, ..document.moved(sql) })
    }
}
