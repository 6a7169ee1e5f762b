//! The calls that read parts of a JSON document, and which parts those are.

use datafusion::logical_expr::{Expr, ScalarUDFImpl};
use itertools::Itertools;

use crate::postgres::pushdown::operand::Constant;
use crate::spark::kernel::Kernel;
use crate::spark::types::Type;

/// A struct, each field of which is made from one member of an object and from nothing else.
pub struct Record<'a> {
    pub document: &'a Expr,
    /// The member's name for each field.
    pub names: Vec<&'a str>,
}

impl<'a> Record<'a> {
    /// `from_json`, or the one row of `json_tuple`.
    pub fn of(expr: &'a Expr) -> Option<Self> {
        let (kernel, args) = Kernel::of(expr)?;
        let record = match (kernel.name(), args) {
            ("from_json", [document]) if kernel.reads_by_member() => {
                Self { document, names: field_names(kernel.result_type())? }
            }
            ("element", [rows, _]) => {
                let (kernel, args) = Kernel::of(rows)?;
                let (document, names) =
                    args.split_first().filter(|_| kernel.name() == "json_tuple")?;
                let names = names.iter().map(|name| match Constant::of(name)? {
                    Constant::Text(name) => Some(name),
                    _ => None,
                });
                Self { document, names: names.collect::<Option<_>>()? }
            }
            _ => return None,
        };
        Some(record).filter(|it| it.names.iter().all(|name| !name.contains('\0')))
    }
}

/// Of two fields with one name, only one would be filled.
fn field_names(ty: &Type) -> Option<Vec<&str>> {
    let Type::Struct(fields) = ty else { return None };
    let names = fields.iter().map(|field| field.name.as_str()).collect_vec();
    names.iter().all_unique().then_some(names)
}

/// The struct and the position, if the expression is one of a struct's fields.
pub fn field_of(expr: &Expr) -> Option<(&Expr, usize)> {
    match Kernel::of(expr)? {
        (kernel, [record]) if kernel.name() == "field" => {
            Some((record, kernel.key().parse().ok()?))
        }
        _ => None,
    }
}

/// The document and the names that lead to it, if the expression is a field of a [`Record`], at
/// any depth.
pub fn nested_field(expr: &Expr) -> Option<(&Expr, Vec<&str>)> {
    let (outer, position) = field_of(expr)?;
    if let Some(record) = Record::of(outer) {
        return Some((record.document, vec![*record.names.get(position)?]));
    }
    let name = *field_names(Kernel::of(outer)?.0.result_type())?.get(position)?;
    let (document, mut names) = nested_field(outer).filter(|_| !name.contains('\0'))?;
    names.push(name);
    Some((document, names))
}
